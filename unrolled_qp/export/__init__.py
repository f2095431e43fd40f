"""Writing a problem and a solver as a C project. `unrolled-qp export` is its public face."""

from unrolled_qp.export.project import export

__all__ = ["export"]
