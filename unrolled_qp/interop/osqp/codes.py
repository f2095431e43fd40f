"""OSQP's statuses, errors and constants, with the values that they have in version 1."""

import enum
import math

INFINITY = 1e30


class SolverStatus(enum.IntEnum):
    """The values of `info.status_val`. No result is ever called inaccurate."""

    OSQP_SOLVED = 1
    OSQP_SOLVED_INACCURATE = 2
    OSQP_PRIMAL_INFEASIBLE = 3
    OSQP_PRIMAL_INFEASIBLE_INACCURATE = 4
    OSQP_DUAL_INFEASIBLE = 5
    OSQP_DUAL_INFEASIBLE_INACCURATE = 6
    OSQP_MAX_ITER_REACHED = 7
    OSQP_TIME_LIMIT_REACHED = 8
    OSQP_NON_CVX = 9
    OSQP_SIGINT = 10
    OSQP_UNSOLVED = 11


class SolverError(enum.IntEnum):
    """The codes of an `OSQPException` from any method but `solve`."""

    OSQP_NO_ERROR = 0
    OSQP_DATA_VALIDATION_ERROR = 1
    OSQP_SETTINGS_VALIDATION_ERROR = 2
    OSQP_LINSYS_SOLVER_INIT_ERROR = 3
    OSQP_NONCVX_ERROR = 4
    OSQP_MEM_ALLOC_ERROR = 5
    OSQP_WORKSPACE_NOT_INIT_ERROR = 6
    OSQP_ALGEBRA_LOAD_ERROR = 7
    OSQP_CODEGEN_DEFINES_ERROR = 9
    OSQP_DATA_NOT_INITIALIZED = 10
    OSQP_FUNC_NOT_IMPLEMENTED = 11


class LinearSolver(enum.IntEnum):
    OSQP_DIRECT_SOLVER = 1
    OSQP_INDIRECT_SOLVER = 2


class Preconditioner(enum.IntEnum):
    OSQP_NO_PRECONDITIONER = 0
    OSQP_DIAGONAL_PRECONDITIONER = 1


class Capability(enum.IntFlag):
    OSQP_CAPABILITY_DIRECT_SOLVER = 1
    OSQP_CAPABILITY_INDIRECT_SOLVER = 2
    OSQP_CAPABILITY_CODEGEN = 4
    OSQP_CAPABILITY_UPDATE_MATRICES = 8
    OSQP_CAPABILITY_DERIVATIVES = 16


class OSQPException(ValueError):
    """As in OSQP, it equals its code, which is `args[0]`. Its text says what is wrong."""

    def __init__(self, code: int | None = None, message: str = "") -> None:
        super().__init__(code, message)

    def __str__(self) -> str:
        return self.args[1] or str(self.args[0])

    def __eq__(self, other: object) -> bool:
        return other is self or self.args[0] == other

    def __hash__(self) -> int:
        return hash(self.args[0])


_CONSTANTS = {
    **{"OSQP_INFTY": INFINITY, "OSQP_NAN": math.nan, "OSQP_USE_FLOAT": 0, "OSQP_USE_LONG": 0},
    **{code.name: code for codes in (SolverStatus, LinearSolver, Preconditioner) for code in codes},
}


def constant(which: str, algebra: str | None = None) -> float:
    """One of OSQP's constants by its name, such as `OSQP_INFTY` or `OSQP_SOLVED`."""
    if which not in _CONSTANTS:
        raise ValueError(f"There is no constant {which}. There are {', '.join(_CONSTANTS)}.")
    return _CONSTANTS[which]


def default_algebra() -> str:
    """Always "builtin"."""
    return "builtin"


def algebras_available() -> list[str]:
    """Only "builtin"."""
    return [default_algebra()]


def algebra_available(algebra: str) -> bool:
    """Whether it is "builtin"."""
    return algebra in algebras_available()
