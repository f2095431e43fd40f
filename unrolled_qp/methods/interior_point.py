"""A regularised primal-dual interior-point method with Mehrotra's predictor and corrector."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from unrolled_qp.definitions.constants import BLOCKED_PREDICTOR, START_EQUALITY_WEIGHT, START_SHIFT
from unrolled_qp.methods.base import Method, Problem
from unrolled_qp.methods.primal_dual import (
    SIGNS,
    Newton,
    Regularisation,
    Sides,
    Variables,
    negligible,
)
from unrolled_qp.problem.residuals import Iterate, evaluate


class Parameters(eqx.Module):
    step_fraction: Float[Array, ""]  # how much of the way to the boundary a step may go


class InteriorPointState(eqx.Module):
    iterate: Iterate
    variables: Variables
    regularisation: Float[Array, ""]


class InteriorPoint(Method):
    """A primal-dual interior-point method, with Mehrotra's predictor and corrector.

    It is the other methods' fallback, and picks its own starting point. A policy returns
    `InteriorPoint.Parameters(step_fraction)`: how much of the way to the boundary a step may go.
    """

    default_max_iter: ClassVar[int] = 1000
    patience: ClassVar[int] = 25
    needs_fallback: ClassVar[bool] = False

    def init(self, problem: Problem, start: Iterate) -> InteriorPointState:
        """Starts well inside the cone, from a least-squares point. `start` is not used."""
        sides, n = Sides.of(problem), problem.q.size
        delta = jnp.asarray(Regularisation.of(problem.q.dtype).first, problem.q.dtype)
        # Each t is pulled to the point of its range nearest zero, and an equality much harder.
        anchor = jnp.clip(0, sides.bounds[1], sides.bounds[0])
        weight = (
            jnp.where(sides.exists[:2].any(axis=0), 1.0, 0.0)
            + START_EQUALITY_WEIGHT * sides.is_equality
        )
        weight = weight.astype(problem.q.dtype) + delta
        factor = problem.kkt.factor(weight[:n], 1 / weight[n:])
        x, v = factor.solve(weight[:n] * anchor[:n] - problem.q, anchor[n:])

        t = jnp.append(x, anchor[n:] + v / weight[n:])
        margin = jnp.where(sides.exists[:2], SIGNS * (sides.bounds - t[None]), 0)
        # Too small a shift leaves short steps for long, when the solution lies at distant bounds.
        roots = jnp.sqrt(lax.stop_gradient(jnp.clip(margin, 0, 1 / delta)))
        typical_margin = (roots.sum() / jnp.maximum(sides.exists[:2].sum(), 1)) ** 2
        shift = 1 + START_SHIFT * jnp.maximum(-margin, 0).max() + typical_margin
        s = jnp.maximum(margin, 0) + shift
        z = jnp.minimum(shift * shift / s, sides.penalty[None] / 2)
        primal, dual = s, z
        if problem.penalty is not None:
            room = sides.penalty[None] - z
            primal, dual = jnp.concatenate([s, s * z / room]), jnp.concatenate([z, room])
        y = jnp.where(sides.is_equality, weight * (t - anchor), 0)
        present = (jnp.where(sides.exists, pair, 1) for pair in (primal, dual))
        return _state(problem, sides, Variables(x, y, *present), delta)

    def step(
        self, problem: Problem, state: InteriorPointState, parameters: Parameters
    ) -> InteriorPointState:
        sides, now = Sides.of(problem), state.variables
        products = now.primal * now.dual
        barrier = _mean(products, sides)
        # The reported x is clipped to any bounds, and this one is not.
        iterate = evaluate(problem, now.point(sides)) if problem.has_bounds else state.iterate
        newton = Newton.at(problem, now, iterate, state.regularisation, barrier)

        predictor, first_error = newton.direction(-products)
        reach = now.step_length(predictor, 1.0)
        predicted = now.advance(predictor, reach)
        centring = (_mean(predicted.primal * predicted.dual, sides) / barrier) ** 3
        target = jnp.maximum(jnp.minimum(centring, 1) * barrier, negligible(barrier))
        second_order = (
            predictor.primal * predictor.dual * jnp.where(reach < BLOCKED_PREDICTOR, reach, 1)
        )
        corrector, second_error = newton.direction(target - products - second_order)
        moved = now.advance(corrector, now.step_length(corrector, parameters.step_fraction))

        error = jnp.maximum(first_error, second_error)
        delta = Regularisation.of(error.dtype).after(state.regularisation, error)
        return _state(problem, sides, now.unless_failed(moved, error), delta)

    Parameters: ClassVar = Parameters


def _mean(products: Float[Array, "pairs n+m"], sides: Sides) -> Float[Array, ""]:
    mean = jnp.where(sides.exists, products, 0).sum() / jnp.maximum(sides.exists.sum(), 1)
    return mean + negligible(mean)


def _state(
    problem: Problem, sides: Sides, variables: Variables, regularisation: Array
) -> InteriorPointState:
    iterate = evaluate(problem, problem.admissible(variables.point(sides)))
    return InteriorPointState(iterate, variables, regularisation)
