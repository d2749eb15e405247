"""Run the notebooks, or the ones named, and store their outputs in them."""

import sys
from pathlib import Path
from shutil import copytree
from tempfile import TemporaryDirectory

import nbformat
from nbclient import NotebookClient

FOLDER = Path(__file__).parents[1] / "notebooks"


def run(path: Path) -> None:
    notebook = nbformat.read(path, as_version=4)
    with TemporaryDirectory() as folder:
        copytree(path.parent, folder, dirs_exist_ok=True)  # With any data that were put beside it.
        place = {"metadata": {"path": folder}}
        NotebookClient(notebook, record_timing=False, resources=place).execute()
    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.outputs = list(filter(is_result, cell.outputs))
    nbformat.write(notebook, path)


def is_result(output: nbformat.NotebookNode) -> bool:
    """Log lines and other packages' warnings name this computer's paths."""
    return output.get("name") != "stderr" and sys.prefix not in str(output)


if __name__ == "__main__":
    for path in map(Path, sys.argv[1:] or sorted(FOLDER.glob("*.ipynb"))):
        run(path)
