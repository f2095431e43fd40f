"""The points that a solver visits on one problem, as a loss sees them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from unrolled_qp.engine.arguments import starting_point
from unrolled_qp.engine.core.backends import is_large
from unrolled_qp.engine.core.preparation import prepare
from unrolled_qp.engine.status.termination import penalty_cost
from unrolled_qp.engine.unroll import iterates, own_guess
from unrolled_qp.learn.data.dataset import Examples
from unrolled_qp.problem.qp import QP
from unrolled_qp.problem.residuals import Iterate, dual_residual, gap_terms, primal_residual
from unrolled_qp.problem.standard import Point
from unrolled_qp.solvers.solver import Solver


class _Quantities(NamedTuple):
    x: Array
    multipliers: Array
    residual: Array
    gap: Array


class _NoReference(Exception):
    pass


class Path(eqx.Module):
    """The initial point and each iterate, along the first axis and in the caller's units.

    A loss that never reads `x_star` or `multipliers_star` trains without reference solutions.

    Attributes:
        x: The variables.
        multipliers: The multipliers of the rows of G, of the rows of A, and of the bounds.
        residual: The dual residual, and then each row's primal residual. A soft row whose
            multiplier is at its penalty weight counts as zero.
        gap: The duality gap.
    """

    x: Float[Array, "points n"]
    multipliers: Float[Array, "points m+n"]
    residual: Float[Array, "points n+m"]
    gap: Float[Array, " points"]
    _solution: tuple[Array, Array] | None
    _to_equilibrated: _Quantities

    @property
    def x_star(self) -> Float[Array, " n"]:
        """The variables of the reference solution."""
        return self._reference[0]

    @property
    def multipliers_star(self) -> Float[Array, " m+n"]:
        """The multipliers of the reference solution."""
        return self._reference[1]

    def equilibrated(self) -> "Path":
        """The same path in the units in which the problem's data is of order one."""
        factors = self._to_equilibrated
        own = _Quantities(self.x, self.multipliers, self.residual, self.gap)
        points = jax.tree.map(lambda array, factor: array * factor[None], own, factors)
        solution = self._solution and jax.tree.map(jnp.multiply, self._solution, factors[:2])
        return _path(points, solution, jax.tree.map(jnp.ones_like, factors))

    @property
    def _reference(self) -> tuple[Array, Array]:
        if self._solution is None:
            raise _NoReference
        return self._solution


def path_of(solver: Solver, example: Examples, depth: int) -> Path:
    qp, reference, penalty, warm_start = example
    if warm_start is None and (guess := own_guess(solver, qp)) is not None:
        warm_start = starting_point(qp, guess)
    problem, start = prepared = prepare(qp, penalty, warm_start, solver.backend)
    scaling = problem.scaling
    factors = scaling.apply(jax.tree.map(jnp.ones_like, start.point))
    of_residual = jnp.append(scaling.cost * scaling.D, scaling.E)
    to_equilibrated = _Quantities(*_flat(factors), of_residual, scaling.cost)

    def measure(iterate: Iterate) -> _Quantities:
        primal = primal_residual(problem, iterate)
        gap: Any = sum(term.sum() for term in gap_terms(problem, iterate))
        if problem.penalty is not None:
            is_violated, cost = penalty_cost(problem, iterate.point.v, primal)
            primal, gap = jnp.where(is_violated, 0, primal), gap + cost
        residual = jnp.append(dual_residual(problem, iterate), primal)
        found = _Quantities(*_flat(iterate.point), residual, gap)
        return jax.tree.map(jnp.divide, found, to_equilibrated)

    steps = iterates(solver, prepared, depth, is_large(qp))
    points = jax.tree.map(lambda first, rest: jnp.vstack([first, rest]), start, steps)
    solution = None if reference is None else _flat(reference)
    return _path(jax.vmap(measure)(points), solution, to_equilibrated)


def needs_reference(loss: Callable[[Path], Array], qp: QP, depth: int) -> bool:
    """Whether the loss reads the reference solution. Raises unless it returns one number."""
    n, m = qp.q.shape[-1], qp.h.shape[-1] + qp.b.shape[-1]
    shapes = (n,), (m + n,), (n + m,), ()
    point: Any = _Quantities._make(jax.ShapeDtypeStruct(shape, qp.q.dtype) for shape in shapes)
    points = jax.tree.map(lambda kind: kind.update(shape=(depth + 1, *kind.shape)), point)
    result = jax.eval_shape(loss, _path(points, point[:2], point))
    if getattr(result, "shape", None) != ():
        raise ValueError(f"The loss gave {result}. It must give one number for a problem.")
    try:
        jax.eval_shape(loss, _path(points, None, point))
    except _NoReference:
        return True
    return False


def _flat(point: Point) -> tuple[Array, Array]:
    return point.x, jnp.append(point.v, point.z_box)


def _path(points: _Quantities, solution: Any, to_equilibrated: _Quantities) -> Path:
    return Path(*points, solution, to_equilibrated)
