"""Run the notebooks, or those named, and store their output without the spent progress bars."""

import sys
from pathlib import Path

import nbclient
import nbformat


def is_progress_bar(output):
    data = output.get("data", {})
    if output.output_type != "display_data":
        return False
    text = data.get("text/plain", "").strip()
    return "application/vnd.jupyter.widget-view+json" in data or not text or text.startswith("No such comm")


for path in sys.argv[1:] or sorted(Path(__file__).parent.glob("*.ipynb")):
    notebook = nbformat.read(path, 4)
    nbclient.execute(notebook, cwd=Path(path).parent, record_timing=False)
    notebook.metadata.pop("widgets", None)
    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.outputs = [each for each in cell.outputs if not is_progress_bar(each)]
    nbformat.write(notebook, path)
    print(path)
