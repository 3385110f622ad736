"""`make notebooks`: executes both notebooks, with `DATA_DIR` filled in, and saves their figures."""

import base64
import os
import tempfile
from pathlib import Path
from typing import Any

import nbformat
from nbclient import NotebookClient

OUT = Path("runs", "notebooks")


def execute(path: Path) -> None:
    notebook: Any = nbformat.read(path, as_version=4)
    data_dir = os.path.abspath(given) if (given := os.environ.get("DATA_DIR")) else ""
    for cell in notebook.cells:
        cell.source = cell.source.replace('DATA_DIR = ""', f"DATA_DIR = {data_dir!r}")
    with tempfile.TemporaryDirectory() as folder:
        NotebookClient(notebook, timeout=3600, resources={"metadata": {"path": folder}}).execute()
    nbformat.write(notebook, OUT / path.name)
    shown = [out.get("data", {}) for cell in notebook.cells for out in cell.get("outputs", [])]
    figures = [data["image/png"] for data in shown if "image/png" in data]
    for number, figure in enumerate(figures, start=1):
        (OUT / f"{path.stem}_{number}.png").write_bytes(base64.b64decode(figure))
    print(f"{OUT / path.name}: {len(figures)} figures")


if __name__ == "__main__":
    OUT.mkdir(parents=True, exist_ok=True)
    for source in sorted(Path(__file__).parent.glob("*.ipynb")):
        execute(source)
