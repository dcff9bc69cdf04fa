"""Runs the notebooks, and stores their results without progress bars and times."""

from pathlib import Path

import nbformat
from nbclient import NotebookClient

FOLDER = Path(__file__).parents[1] / "notebooks"


def _is_bar(output: dict) -> bool:
    text = output.get("text", "")
    return output.get("name") == "stderr" and (text.startswith("\r") or not text.strip())


for path in sorted(FOLDER.glob("*.ipynb")):
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(
        notebook, record_timing=False, resources={"metadata": {"path": FOLDER}}
    ).execute()
    for cell in notebook.cells:
        cell.metadata.pop("execution", None)
        if cell.cell_type == "code":
            cell.outputs = [own for own in cell.outputs if not _is_bar(own)]
    nbformat.write(notebook, path)
