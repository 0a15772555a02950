"""Executes the notebooks and stores their outputs in them, with small pictures."""

import base64
import io
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from PIL import Image

NOTEBOOKS = Path(__file__).parent.parent / "colab"
_COLOURS = 48


def with_fewer_colours(png: str) -> str:
    """A base64 PNG with a palette, which takes about a third of the space."""
    picture, file = Image.open(io.BytesIO(base64.b64decode(png))).convert("RGB"), io.BytesIO()
    palette = picture.quantize(_COLOURS, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
    palette.save(file, "PNG", optimize=True)
    return base64.b64encode(file.getvalue()).decode()


def store(path: Path) -> None:
    notebook = nbformat.read(path, nbformat.NO_CONVERT)
    kernel = notebook.metadata.kernelspec
    NotebookClient(notebook, timeout=300, record_timing=False).execute()
    # The rest of the metadata, and any warning, describes the machine.
    notebook.metadata = {"kernelspec": kernel}
    for cell in (cell for cell in notebook.cells if cell.cell_type == "code"):
        cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
        for data in (output.get("data", {}) for output in cell.outputs):
            if "image/png" in data:
                data["image/png"] = with_fewer_colours(data["image/png"])
    nbformat.write(notebook, path)


def main() -> None:
    for path in sorted(NOTEBOOKS.glob("*.ipynb")):
        store(path)


if __name__ == "__main__":
    main()
