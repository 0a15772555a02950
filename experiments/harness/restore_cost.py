"""The benchmark's rows for `restore`: its time beside scikit-learn's coder, and its memory."""

import warnings

import numpy as np
from sklearn.decomposition import sparse_encode

import itl_jax as itl
from experiments.harness import everyday, inputs, patches
from experiments.harness.damage import damage_photograph
from experiments.harness.reports import markdown
from experiments.harness.runs import Run
from experiments.harness.scaling import in_fresh_processes, megabytes_beyond
from experiments.harness.timing import seconds

SHAPES = {
    "1 megapixel": (1000, 1000),
    "12 megapixels": (3000, 4000),
    "1 minute at 8 kHz": (480_000,),
    "10 minutes at 8 kHz": (4_800_000,),
}


def damaged_camera() -> np.ndarray:
    rng = np.random.default_rng(0)
    return damage_photograph(rng, inputs.photograph("camera"), "10% random-valued")[0]


def race(run: Run) -> None:
    """scikit-learn codes each patch once, with 8 atoms, on one core or all, whichever is faster."""
    picture = damaged_camera()[:: run.pick(32, 4, 1), :: run.pick(32, 4, 1)]
    rows, atoms = patches.extract_patches(picture), patches.dct_dictionary().T

    def theirs(jobs: int) -> float:
        with warnings.catch_warnings(action="ignore"):
            return seconds(
                lambda: sparse_encode(rows, atoms, algorithm="omp", n_nonzero_coefs=8, n_jobs=jobs)
            )

    first, again = (seconds(lambda: itl.restore(picture, progress=False)) for _ in range(2))
    best = min(map(theirs, run.pick([1], [1], [1, -1])))
    row = {"pixels": "{} × {}".format(*picture.shape), "first call, s": first, "again, s": again}
    run.write("restore_time", [row | {"sparse_encode, s": best}])


def overhead(shape: tuple[int, ...]) -> float:
    """In MB, on a damaged picture or pulse train that is repeated to fill `shape`."""
    if len(shape) == 2:
        piece = np.float32(damaged_camera())
    else:
        piece = np.float32(
            everyday.damage_series(np.random.default_rng(0), everyday.pulses(), "clicks")[0]
        )
    signal = np.pad(piece, [(0, n - k) for n, k in zip(shape, piece.shape, strict=True)], "wrap")
    return megabytes_beyond(signal, itl.restore(signal, progress=False))


def measure_memory(run: Run) -> None:
    names = list(SHAPES)[: run.pick(0, 1, None)]
    peaks = in_fresh_processes(overhead, [SHAPES[name] for name in names])
    if names:
        rows = zip(names, peaks, strict=True)
        run.write(
            "restore_memory", [{"signal": a, "MB beyond input and result": b} for a, b in rows]
        )


def tables(run: Run) -> dict[str, str]:
    names = [
        name for name in ("restore_time", "restore_memory") if (run.folder / f"{name}.csv").exists()
    ]
    return {name: markdown((rows := run.read(name)).set_index(rows.columns[0])) for name in names}
