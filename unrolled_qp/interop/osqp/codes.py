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


class OSQPException(ValueError):
    """As in OSQP, it equals its code, which is `args[0]`. Its text says what is wrong."""

    def __init__(self, code: int, message: str) -> None:
        super().__init__(code, message)

    def __str__(self) -> str:
        return self.args[1]

    def __eq__(self, other: object) -> bool:
        return other is self or self.args[0] == other

    def __hash__(self) -> int:
        return hash(self.args[0])


def constant(which: str, algebra: str | None = None) -> float:
    """`OSQP_INFTY`, `OSQP_NAN`, or the value of a status by its name."""
    known = {"OSQP_INFTY": INFINITY, "OSQP_NAN": math.nan, **SolverStatus.__members__}
    if which not in known:
        raise ValueError(f"There is no constant {which}. There are {', '.join(known)}.")
    return known[which]
