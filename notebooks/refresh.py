"""Runs the given notebooks, or all, and stores their output with a digest of that run."""

import hashlib
import json
import sys
from pathlib import Path
from typing import Any

DIGEST_KEY = "run_digest"


def run_digest(notebook: dict[str, Any]) -> str:
    """A hash of the code cells' source and outputs, from the notebook's JSON as it is stored."""
    cells = (cell for cell in notebook["cells"] if cell["cell_type"] == "code")
    content = [(cell["source"], cell["outputs"]) for cell in cells]
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def refresh(path: Path) -> None:
    # The tests import this module without the `notebooks` extra.
    import nbclient
    import nbformat

    notebook = nbformat.read(path, as_version=4)
    notebook = nbclient.execute(notebook, record_timing=False, coalesce_streams=True)
    # Writing splits text into lines, so the digest is taken of the written form.
    notebook.metadata[DIGEST_KEY] = run_digest(json.loads(nbformat.writes(notebook)))
    nbformat.write(notebook, path)


if __name__ == "__main__":
    for name in sys.argv[1:] or sorted(Path(__file__).parent.glob("*.ipynb")):
        refresh(Path(name))
