"""Run notebooks and store their results, small and free of the machine: `python .ci/refresh_notebooks.py FILE ...`."""

import base64
import io
import os
import re
import sys

import nbclient
import nbformat
from PIL import Image


def shrunk(png):
    buffer = io.BytesIO()
    Image.open(io.BytesIO(base64.b64decode(png))).convert("RGB").quantize(128).save(buffer, "png", optimize=True)
    return base64.b64encode(buffer.getvalue()).decode()


def kept(output):
    """Progress bars go. A warning stays, without the path before it."""
    if output.get("name") == "stderr":
        output.text = "".join(re.findall(r"\w*Warning: .*\n", output.text))
    if "image/png" in output.get("data", {}):
        output.data["image/png"] = shrunk(output.data["image/png"])
    return output.get("text") != ""


os.environ.pop("MPLBACKEND", None)
for path in sys.argv[1:]:
    notebook = nbformat.read(path, 4)
    metadata = notebook.metadata.copy()
    nbclient.NotebookClient(notebook, timeout=900, record_timing=False).execute()
    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.outputs = list(filter(kept, cell.outputs))
    notebook.metadata = metadata
    nbformat.write(notebook, path)
