"""The files of an exported project."""

import re
from pathlib import Path
from typing import Any

from unrolled_qp.export.folder import write_folder
from unrolled_qp.export.model import model_fields
from unrolled_qp.export.sources import kernel_sources
from unrolled_qp.problem.qp import QP
from unrolled_qp.solvers.catalogue import SolverLike

_TEMPLATES = Path(__file__).with_name("templates")
_HEADER = "c/unrolled_qp.h"


def export(
    qp: QP,
    solver: SolverLike,
    folder: Path,
    name: str = "qp",
    is_maximised: bool = False,
    **options: Any,
) -> None:
    """`options` are those of a `Workspace`. `name` is the only text of the user's in any file."""
    if not re.fullmatch(r"[a-z][a-z0-9_]{0,47}", name) or name == "uq":
        raise ValueError(
            f"The name {name!r} cannot start C's identifiers. Give a lower-case letter and up to "
            "47 more letters, digits or underscores, but not uq."
        )
    sources = {f"src/{path}": content for path, content in kernel_sources().items()}
    fields = model_fields(qp, solver, name, **options) | {
        "name": name,
        "NAME": name.upper(),
        "is_maximised": str(int(is_maximised)),
        "sources": "\n    ".join(path for path in sources if path.endswith(".cc")),
    }
    templates = {
        "CMakeLists.txt": "CMakeLists.txt",
        "README.md": "README.md",
        "example.c": "example.c",
        f"include/{name}_model.h": "model.h",
        f"src/{name}_model.c": "model.c",
    }
    files = {path: _filled(template, fields) for path, template in templates.items()}
    files["include/unrolled_qp.h"] = sources.pop(f"src/{_HEADER}")
    write_folder(folder, files | sources)


def _filled(template: str, fields: dict[str, str]) -> bytes:
    text = (_TEMPLATES / template).read_text()
    return re.sub(r"@(\w+)@", lambda match: fields[match[1]], text).encode()
