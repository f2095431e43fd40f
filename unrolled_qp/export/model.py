"""A problem and a solver as the constants of a `uq_model`. Follows kernel/c/unrolled_qp.h."""

from typing import Any

import numpy as np

from unrolled_qp.definitions.constants import TABLES_VERSION
from unrolled_qp.engine.workspace import Workspace
from unrolled_qp.engine.workspace.form import NAMES, Form, set_up
from unrolled_qp.engine.workspace.session import tables_for
from unrolled_qp.export.literals import definition, literal
from unrolled_qp.kkt.native import library
from unrolled_qp.problem.qp import QP
from unrolled_qp.problem.shapes import MATRICES
from unrolled_qp.problem.sparse import Pattern
from unrolled_qp.solvers.catalogue import SolverLike
from unrolled_qp.solvers.fused import FusedSolver, fused_solver


def model_fields(
    qp: QP, solver: SolverLike, name: str, penalty: Any = None, **options: Any
) -> dict[str, str]:
    """What the templates model.h and model.c leave open."""
    fused = _exportable(solver)
    form, flat = set_up(qp, penalty)
    tables = tables_for(form, flat, fused)
    if tables is None:
        raise ValueError(
            "This problem's factor would be too large, and an export cannot use conjugate "
            "gradients. Solve it with uq.Workspace."
        )
    workspace = Workspace(qp, solver, penalty=penalty, **options)  # which checks all numbers

    data = {array: flat[array] for array in NAMES if array in flat and flat[array].size}
    patterns = {}
    for matrix, pattern in form.patterns.items():
        order, starts = _by_columns(pattern)
        patterns[f"{name}_{matrix}_column_starts"] = starts.astype(np.int32)
        patterns[f"{name}_{matrix}_row_indices"] = pattern.rows[order].astype(np.int32)
        if matrix in data:
            data[matrix] = data[matrix][order]
    constants = {"tables": sealed(tables)} | data | {k: w.ravel() for k, w in fused.weights.items()}
    packed = fused.packed_start(form.layout(flat), "penalty" in flat)
    start: dict[str, Any] = {"indices": "NULL"}
    for part, array in zip(("indices", "weights"), packed, strict=False):
        if array.size:
            constants[f"start_{part}"] = array
            start |= {part: f"start_{part}", f"{part}_length": array.size}
    definitions = [
        *(definition(*array) for array in patterns.items()),
        *(f"static {definition(*array)}" for array in constants.items()),
    ]
    sizes = {"n": form.sizes["n"], "g": form.sizes["m"], "p": form.sizes["p"]}
    model = {
        "tables": "tables",
        "tables_length": constants["tables"].size,
        **sizes,
        **{m: {"values": flat[m].size, "is_sparse": m in form.patterns} for m in MATRICES},
        "data": {array: array if array in data else "NULL" for array in NAMES},
        "weights": {"hidden_units": np.size(fused.weights.get("output", ()))}
        | {weight: weight for weight in fused.weights},
        "start": start,
    }
    return {
        "definitions": "\n\n".join(definitions),
        "model": literal(model | _settings_and_plan(fused, workspace)),
        "arrays": ", ".join(data),
        "matrices": "\n\n".join(_declarations(name, matrix, form) for matrix in MATRICES),
        **{letter: str(size) for letter, size in sizes.items()},
    }


def sealed(tables: np.ndarray) -> np.ndarray:
    """After their version and checksum. Follows `read_checked` in kernel/c/table_check.cc."""
    odd = np.arange(1, 2 * tables.size, 2, dtype=np.uint32)
    checksum = np.sum(tables.view(np.uint32) * odd, dtype=np.uint32)
    return np.concatenate([np.array([TABLES_VERSION, checksum], np.uint32).view(np.int32), tables])


def _exportable(solver: SolverLike) -> FusedSolver:
    if (fused := fused_solver(solver)) is None:
        raise ValueError(
            "The C++ kernel does not implement this solver, so it cannot be exported. Give "
            "default, interior-point, a fast/ solver, or one trained from default that is not "
            "stochastic, has no start of your own and names no back end."
        )
    if not library.is_available():
        raise ValueError(f"An export needs the kernel, but {library.why_unavailable()}")
    return fused


def _settings_and_plan(solver: FusedSolver, workspace: Workspace) -> dict[str, Any]:
    plan = solver.settings(workspace.eps_abs, workspace.eps_rel, None, workspace.fallback)._asdict()
    del plan["counts_active_set_steps"]  # which follows from the settings
    settings = {
        "eps_abs": plan.pop("eps_abs"),
        "eps_rel": plan.pop("eps_rel"),
        "max_iter": "UQ_AUTOMATIC" if workspace.max_iter is None else workspace.max_iter,
        "time_limit": np.inf if workspace.time_limit is None else workspace.time_limit,
    }
    plan["automatic_max_iter"] = plan.pop("max_iter")
    return {"settings": settings, "plan": plan}


def _by_columns(pattern: Pattern) -> tuple[np.ndarray, np.ndarray]:
    """The stored values' positions, column by column, and where each column starts among them."""
    order = np.argsort(pattern.columns, kind="stable")
    return order, np.searchsorted(pattern.columns[order], np.arange(pattern.shape[1] + 1))


def _declarations(name: str, matrix: str, form: Form) -> str:
    (rows, columns), pattern = form.shape_of(matrix), form.patterns.get(matrix)
    own, size = f"{name}_{matrix}", f"{matrix} is {rows} by {columns}"
    values = f"#define {own.upper()}_VALUES {rows * columns if pattern is None else pattern.size}"
    if pattern is None:
        return f"/* {size} and dense. Its values go row by row. */\n{values}"
    return (
        f"/* {size} and sparse. Its values go column by column: value k is in row\n"
        " * row_indices[k], and in the column j with column_starts[j] <= k < column_starts[j + 1]."
        f" */\n{values}\n"
        f"extern const int32_t {own}_column_starts[{columns + 1}];\n"
        f"extern const int32_t {own}_row_indices[{max(pattern.size, 1)}];"
    )
