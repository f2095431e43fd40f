"""The points that a solver visits on one problem, as a loss sees them."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from unrolled_qp.engine.status.termination import penalty_cost
from unrolled_qp.methods.base import Problem
from unrolled_qp.problem.residuals import Iterate, dual_residual, gap_terms, primal_residual
from unrolled_qp.problem.standard import Point


class Quantities(NamedTuple):
    x: Array
    multipliers: Array
    residual: Array
    gap: Array
    slack: Array


class NoReference(ValueError):
    pass


class Path(eqx.Module):
    """The initial point and each iterate, along the first axis and in the caller's units.

    In `train`, a loss that never reads `x_star` or `multipliers_star` needs no reference solutions.

    Attributes:
        x: The variables.
        multipliers: The multipliers of the rows of G, of the rows of A, and of the bounds.
        residual: The dual residual, and then each row's primal residual. A soft row whose
            multiplier is at its penalty weight counts as zero.
        gap: The duality gap.
        slack: For each multiplier, how far its constraint is from the bound that it pushes against.
            It is zero for a zero multiplier, and beyond that bound.
    """

    x: Float[Array, "points n"]
    multipliers: Float[Array, "points m+n"]
    residual: Float[Array, "points n+m"]
    gap: Float[Array, " points"]
    slack: Float[Array, "points m+n"]
    _solution: tuple[Array, Array] | None
    _to_equilibrated: Quantities
    _end: Any = None  # from which `unroll` goes on

    @property
    def x_star(self) -> Float[Array, " n"]:
        """The variables of the reference solution."""
        return self._reference[0]

    @property
    def multipliers_star(self) -> Float[Array, " m+n"]:
        """The multipliers of the reference solution."""
        return self._reference[1]

    def against(self, solution: Any) -> "Path":
        """The same path, with this `Solution` of its problem as the reference."""
        if not hasattr(solution, "z_box"):
            raise TypeError(f"against takes a Solution, not a {type(solution).__name__}.")
        reference = solution.x, jnp.concatenate([solution.z, solution.y, solution.z_box], axis=-1)
        shapes = [np.shape(part) for part in reference]
        if shapes != [factor.shape for factor in self._to_equilibrated[:2]]:
            raise ValueError(
                f"The solution has x and multipliers of the shapes {shapes}, which are not the "
                "path's. Give a solution of the same problem."
            )
        return dataclasses.replace(self, _solution=reference)

    def equilibrated(self) -> "Path":
        """The same path in the units in which the problem's data is of order one."""
        factors = self._to_equilibrated
        own = Quantities(self.x, self.multipliers, self.residual, self.gap, self.slack)
        points = jax.tree.map(lambda array, factor: array * factor[None], own, factors)
        solution = self._solution and jax.tree.map(jnp.multiply, self._solution, factors[:2])
        return path_from(points, solution, jax.tree.map(jnp.ones_like, factors), self._end)

    @property
    def _reference(self) -> tuple[Array, Array]:
        if self._solution is None:
            raise NoReference(
                "This loss needs a reference solution. Give it path.against(uq.solve(qp))."
            )
        return self._solution


def path_through(
    problem: Problem, start: Iterate, steps: Iterate, reference: Point | None, end: Any = None
) -> Path:
    """From equilibrated iterates, and a reference in the caller's units."""
    scaling = problem.scaling
    factors = scaling.apply(jax.tree.map(jnp.ones_like, start.point))
    of_residual = jnp.append(scaling.cost * scaling.D, scaling.E)
    of_slack = jnp.append(scaling.E, factors.x)
    to_equilibrated = Quantities(*_flat(factors), of_residual, scaling.cost, of_slack)

    def measure(iterate: Iterate) -> Quantities:
        primal = primal_residual(problem, iterate)
        gap: Any = sum(term.sum() for term in gap_terms(problem, iterate))
        if problem.penalty is not None:
            is_violated, cost = penalty_cost(problem, iterate.point.v, primal)
            primal, gap = jnp.where(is_violated, 0, primal), gap + cost
        residual = jnp.append(dual_residual(problem, iterate), primal)
        found = Quantities(*_flat(iterate.point), residual, gap, _slack(problem, iterate))
        return jax.tree.map(jnp.divide, found, to_equilibrated)

    points = jax.tree.map(lambda first, rest: jnp.vstack([first, rest]), start, steps)
    solution = None if reference is None else _flat(reference)
    return path_from(jax.vmap(measure)(points), solution, to_equilibrated, end)


def path_from(points: Quantities, solution: Any, factors: Quantities, end: Any = None) -> Path:
    return Path(*points, solution, factors, end)


def _flat(point: Point) -> tuple[Array, Array]:
    return point.x, jnp.append(point.v, point.z_box)


def _slack(problem: Problem, iterate: Iterate) -> Array:
    x, multipliers = _flat(iterate.point)
    bounds = jnp.append(problem.rows.at(iterate.point.v), problem.box.at(iterate.point.z_box))
    return jnp.maximum(jnp.sign(multipliers) * (bounds - jnp.append(iterate.products.Cx, x)), 0)
