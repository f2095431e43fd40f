"""`Workspace`, which solves one problem after another with NumPy in and out."""

from unrolled_qp.engine.workspace.solution import WorkspaceSolution
from unrolled_qp.engine.workspace.workspace import Workspace

__all__ = ["Workspace", "WorkspaceSolution"]
