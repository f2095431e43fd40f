"""How a solve can end, and the stages in which the fallback finds that out."""

import enum


class Status(enum.IntEnum):
    """The outcome of a solve, decided from the data. The values never change.

    Attributes:
        SOLVED: The residuals and the duality gap are within the tolerances.
        RELAXED: The l1 problem of the given `penalty` is solved, and some row is violated.
        INFEASIBLE: The certificate proves that no point meets the hard constraints. `x` violates
            them least.
        UNBOUNDED: `x` is feasible, and the cost falls without end along the certificate's ray.
        MAX_ITER: No claim: the steps ran out. `x` is the primary solver's last iterate if that
            was still running, and else the best finite one.
        NUMERICAL_ERROR: No claim: every attempt stalled. `x` is the best finite iterate.
        INVALID: The data is bad, and could not raise an error: under `jit`, or in a batch.
        TIME_LIMIT: No claim: the time ran out. `x` is chosen as for `MAX_ITER`.
    """

    SOLVED = 1
    RELAXED = 2
    INFEASIBLE = 3
    UNBOUNDED = 4
    MAX_ITER = 5
    NUMERICAL_ERROR = 6
    INVALID = 7
    TIME_LIMIT = 8


class Stage(enum.IntEnum):
    """What the fallback solves, in this order, until one answer determines the status."""

    HANDED_OVER = 0  # takes no step, as the primary solver's point may be close, or a certificate
    ORIGINAL = 1  # the problem itself, until the iterates diverge
    FEASIBILITY = 2  # gives a feasible point, or a Farkas certificate
    RAY = 3  # gives a direction of descent with little curvature
    PERSISTENT = 4  # the problem itself again, whose solution may just be far away
    LEAST_VIOLATION = 5  # of an infeasible problem, in the caller's units
    LEAST_COST = 6  # among the points of that violation
    PENALISED = 7  # the l1 problem, with a penalty weight that rises until it is exact
    DONE = 8
