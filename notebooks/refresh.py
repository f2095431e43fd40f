"""Runs each notebook and stores its output, without the timestamps of `jupyter execute`."""

from pathlib import Path

import nbclient
import nbformat

for path in sorted(Path(__file__).parent.glob("*.ipynb")):
    notebook = nbformat.read(path, as_version=4)
    nbformat.write(nbclient.execute(notebook, record_timing=False, coalesce_streams=True), path)
