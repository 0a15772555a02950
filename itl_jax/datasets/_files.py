"""One view of the files in a folder or a zip. Nothing is ever extracted to disk."""

import contextlib
import dataclasses
import functools
import os
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path, PurePosixPath
from typing import IO

MAX_ENTRIES = 200_000
MAX_ARCHIVE_BYTES = 64 * 2**30
_UTF8_FLAG = 0x800


@dataclasses.dataclass(frozen=True)
class File:
    """A file in a folder or a zip.

    Attributes:
      path: Where it is, counting from the current directory, with a zip taken for a folder.
      open: Returns a stream of its bytes.
      size: Returns how many there are, without reading them.
    """

    path: PurePosixPath
    open: Callable[[], IO[bytes]]
    size: Callable[[], int]


@contextlib.contextmanager
def naming(path: os.PathLike[str]) -> Iterator[None]:
    """Turns any failure to read a file into a `ValueError` with its name."""
    try:
        yield
    except ImportError:
        raise
    except Exception as error:  # Decoders raise errors of every type for damaged data.
        cause = str(error) or type(error).__name__
        raise ValueError(f"Cannot read {path}: {cause}. Replace or remove it.") from error


def existing_path(path: str | os.PathLike[str]) -> Path:
    """Expands `~`, and checks that something is there."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"`path` must be a string or a pathlib.Path, but it is {path!r}.")
    expanded = Path(path).expanduser()
    if not expanded.exists():
        raise FileNotFoundError(
            f"`path` {expanded} does not exist. Point it to your own copy: nothing is downloaded."
        )
    return expanded


@contextlib.contextmanager
def list_files(path: Path) -> Iterator[list[File]]:
    """Gives the files at any depth of a folder or a zip, without the hidden ones."""
    if path.is_dir():
        yield list(_folder_files(path))
        return
    try:
        archive = zipfile.ZipFile(path)
    except (zipfile.BadZipFile, NotImplementedError, ValueError, OverflowError) as error:
        raise ValueError(
            f"`path` {path} is neither a folder nor a whole zip ({error}). "
            "Unpack other kinds of archive first, and replace a truncated one."
        ) from error
    with archive:
        yield list(_archive_files(path, archive))


def _is_hidden(name: str) -> bool:
    return name.startswith(".") or name.upper() == "__MACOSX"


def _check_entries(path: Path, count: int) -> None:
    if count > MAX_ENTRIES:
        raise ValueError(
            f"`path` {path} holds more than the limit of {MAX_ENTRIES:,} files and folders. "
            "Point it to the data set alone."
        )


def _folder_files(root: Path) -> Iterator[File]:
    # Data sets are often linked into place, so links are followed, but each folder only once.
    visited: set[Path] = set()
    count = 0
    for folder, subfolders, names in os.walk(root, followlinks=True, onerror=_raise):
        target = Path(folder).resolve()
        if target in visited:
            subfolders.clear()
            continue
        visited.add(target)
        count += len(subfolders) + len(names)
        _check_entries(root, count)
        subfolders[:] = sorted(name for name in subfolders if not _is_hidden(name))
        for name in sorted(names):
            if not _is_hidden(name):
                path = Path(folder, name)
                size = functools.partial(os.path.getsize, path)
                yield File(
                    PurePosixPath(path.as_posix()), functools.partial(_open_file, path), size
                )


def _raise(error: OSError) -> None:
    # By default os.walk skips a folder that it cannot read, which would silently drop a class.
    raise error


def _open_file(path: Path) -> IO[bytes]:
    if not path.is_file():  # Opening a pipe would wait for ever.
        raise OSError("it is not a regular file")
    return path.open("rb")


def _archive_files(path: Path, archive: zipfile.ZipFile) -> Iterator[File]:
    members = archive.infolist()
    _check_entries(path, len(members))
    # The declared sizes can be trusted, because zipfile never returns more than they say.
    unpacked = sum(member.file_size for member in members)
    if unpacked > MAX_ARCHIVE_BYTES:
        raise ValueError(
            f"`path` {path} unpacks to {unpacked:,} bytes, above the limit of "
            f"{MAX_ARCHIVE_BYTES:,}. Give a zip of the data set alone."
        )
    for member in members:
        # Some Windows programs write backslashes.
        name = _member_name(member).replace("\\", "/")
        parts = PurePosixPath(name.lstrip("/")).parts
        if not name.endswith("/") and not any(map(_is_hidden, parts)):
            opener = functools.partial(_open_member, archive, member)
            size = functools.partial(int, member.file_size)
            yield File(PurePosixPath(path.as_posix(), *parts), opener, size)


def _member_name(member: zipfile.ZipInfo) -> str:
    """macOS writes UTF-8 without the flag for it. Other text is hardly ever valid UTF-8."""
    if not member.flag_bits & _UTF8_FLAG:
        with contextlib.suppress(UnicodeError):
            return member.filename.encode("cp437").decode("utf-8")
    return member.filename


def _open_member(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> IO[bytes]:
    # zipfile bounds its memory only for these two methods.
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise OSError("only stored and deflated zips are read, so unpack this one first")
    return archive.open(member)
