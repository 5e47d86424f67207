"""Runs a notebook and stores its output; turns a stored one into a page."""

import base64
import io
from pathlib import Path

import nbformat
from nbclient import NotebookClient

from docs.manual.examples import small_png


def run_notebook(path: Path) -> None:
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=1800, record_timing=False, resources={"metadata": {"path": path.parent}}).execute()
    notebook.metadata.pop("language_info", None)
    for cell in notebook.cells:
        if cell.cell_type == "code":  # progress depends on the machine, and a table's HTML repeats its text
            cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
            for data in (output.data for output in cell.outputs if "data" in output):
                data.pop("text/html", None)
                if "image/png" in data:
                    picture = small_png(io.BytesIO(base64.b64decode(data["image/png"])))
                    data["image/png"] = base64.b64encode(picture).decode()
    nbformat.write(notebook, path)


def _output(output: nbformat.NotebookNode) -> str:
    data = output.get("data", {})
    if "image/png" in data:
        return f"![The figure that this code draws](data:image/png;base64,{data['image/png']})"
    return f'```text title="Output"\n{(output.get("text") or data["text/plain"]).rstrip()}\n```'


def as_markdown(path: Path) -> str:
    parts = []
    for cell in nbformat.read(path, as_version=4).cells:
        is_code = cell.cell_type == "code"
        parts += [f"```python\n{cell.source}\n```", *map(_output, cell.outputs)] if is_code else [cell.source]
    return "\n\n".join([*parts, f"[Download the notebook]({path.name})\n"])
