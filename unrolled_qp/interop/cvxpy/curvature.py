"""Solving with a P that is convex by CVXPY's absolute tolerance, but not by our test.

Its negative curvature is either noise, or that of a variable in small units. Only the feasible set
can tell which, so P is shifted until it is convex, and the answer stands unless a search far from
it finds a lower cost.
"""

import contextlib
import time
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np

from unrolled_qp.definitions.constants import CONVEXITY_TOLERANCE
from unrolled_qp.engine.arguments import seconds_allowed, tolerances
from unrolled_qp.interop.common import replaced
from unrolled_qp.problem.solution import Solution, Status
from unrolled_qp.problem.sparse import Pattern
from unrolled_qp.problem.validation import NotConvexError

# CVXPY tests a matrix before it is weighted. The weight may be this, or as large as P's entries.
_WEIGHT = 1e3
# The shares of the largest shift to try. The least that is enough changes the answer least.
_SHARES = np.logspace(-9, 0, 10)
# How far from the answer the search looks.
_DISTANCES = 0, 1e3, -1e3, 1e6, -1e6, 1e9, -1e9, 1e12, -1e12

Arrays = dict[str, Any]


class _RefusedError(cp.SolverError, ValueError):
    """Callers of either package can catch it."""


def solve_nearly_convex(
    arrays: Arrays, solve: Callable[..., Solution], options: dict[str, Any], refusal: NotConvexError
) -> Solution:
    """`solve` has refused the problem. `options` are those that it uses."""
    q, deadline = arrays["q"], time.perf_counter() + seconds_allowed(options.get("time_limit"))

    def solve_in_time(arrays: Arrays) -> Solution:
        return solve(arrays, is_warm=False, time_limit=max(deadline - time.perf_counter(), 0.0))

    convex, shift, found = _shifted(arrays, solve_in_time, refusal)

    def around(centre: Any) -> Solution:
        """Adds `shift @ (x - centre)**2 / 2` to the cost, but reports the true objective."""
        own = solve_in_time(convex | {"q": q - shift * centre})
        return replaced(own, objective=own.objective + (shift * own.x) @ (centre - own.x / 2))

    if found.status in (Status.SOLVED, Status.MAX_ITER):
        found = around(found.x)  # takes the shift out of the multipliers
    if found.status == Status.SOLVED:
        x, cost = np.asarray(found.x), float(found.objective)
        eps_abs, eps_rel = tolerances(q.dtype, options.get("eps_abs"), options.get("eps_rel"))
        direction = np.random.default_rng(0).normal(size=len(x))
        for far in (around(x + distance * direction) for distance in _DISTANCES):
            if far.status == Status.TIME_LIMIT:
                return replaced(found, status=far.status)
            # A fall beyond what the shift explains is only the inaccuracy of the two solves.
            fall = min(cost - far.objective, shift @ (far.x - x) ** 2 / 2)
            if far.status == Status.SOLVED and fall > eps_abs + eps_rel * abs(cost):
                raise _RefusedError(
                    "P is not positive semidefinite. Its negative eigenvalue is small, but the "
                    f"variables range so widely that it lowers the cost by {fall:.3g} or more. "
                    "Only convex problems can be solved. Add a multiple of the identity to P."
                )
    return found


def _shifted(
    arrays: Arrays, solve: Callable[[Arrays], Solution], refusal: NotConvexError
) -> tuple[Arrays, np.ndarray, Solution]:
    """The convex problem, what was added to its diagonal, and its solution."""
    P = arrays["P"]
    diagonal, (n, _) = np.asarray(P.diagonal()), P.pattern.shape
    P = P.on(Pattern.of_any((n, n), [P.pattern.keys, np.arange(n) * (n + 1)]))
    rows, is_diagonal = P.pattern.rows, P.pattern.rows == P.pattern.columns
    is_coupled = np.bincount(rows[~is_diagonal & (P.values != 0)], minlength=n) > 0
    # P is twice the matrix of a quadratic form.
    most = 2 * cp.settings.EIGVAL_TOL * max(_WEIGHT, np.abs(P.values).max())
    for size in most * _SHARES:
        # The test itself allows as much to a variable with enough curvature of its own.
        of_coupled = size - CONVEXITY_TOLERANCE.float64 * np.maximum(diagonal, 0)
        shift = np.where(is_coupled, of_coupled, -diagonal).clip(0, most)
        convex = arrays | {"P": P.with_values(P.values + is_diagonal * shift[rows])}
        with contextlib.suppress(NotConvexError):
            return convex, shift, solve(convex)
    raise _RefusedError(str(refusal)) from None
