"""Mehrotra's predictor and corrector, regularised, in a homogeneous embedding."""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from unrolled_qp.definitions.constants import (
    BLOCKED_PREDICTOR,
    CURVATURE_OF_MULTIPLIERS,
    DIVERGED_TAU,
    LEAST_VARIABLE_WEIGHT,
    ORDINARY_SIZE,
    PROGRESS,
    START_EQUALITY_WEIGHT,
    START_SHIFT,
)
from unrolled_qp.methods.base import Method, Problem
from unrolled_qp.methods.embedding import Embedding
from unrolled_qp.methods.primal_dual import (
    SIGNS,
    Newton,
    Regularisation,
    Residuals,
    Sides,
    Variables,
    Weights,
    negligible,
)
from unrolled_qp.problem.branching import select
from unrolled_qp.problem.residuals import Iterate, evaluate


class Parameters(eqx.Module):
    step_fraction: Float[Array, ""]  # how much of the way to the boundary a step may go


class _Homogeneous(NamedTuple):
    variables: Variables  # divided by tau, as is kappa
    kappa: Float[Array, ""]
    tau: Float[Array, ""]


class InteriorPointState(eqx.Module):
    iterate: Iterate
    point: _Homogeneous
    regularisation: Float[Array, ""]
    last_total: Float[Array, ""]  # of the pairs' products, before the last step
    is_tau_free: Bool[Array, ""]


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
        roots = jnp.where(margin > 0, jnp.sqrt(jnp.clip(margin, negligible(margin), 1 / delta)), 0)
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
        first = _Homogeneous(Variables(x, y, *present), shift * shift, jnp.ones_like(shift))
        no_total, no = jnp.full_like(shift, jnp.inf), jnp.array(False)
        return InteriorPointState(_reported(problem, first), first, delta, no_total, no)

    def step(
        self, problem: Problem, state: InteriorPointState, parameters: Parameters
    ) -> InteriorPointState:
        sides, (now, kappa, tau) = Sides.of(problem), state.point
        products = now.primal * now.dual
        total = sides.sum(products) + kappa
        barrier = total / (sides.exists.sum() + 1) + negligible(total)
        # The reported x is clipped to any bounds, and this one is not.
        iterate = evaluate(problem, now.point(sides)) if problem.has_bounds else state.iterate
        newton = _newton(problem, now, iterate, state.regularisation, barrier)
        # The embedding costs the kernel a third solve, so it waits until the ordinary steps stall.
        is_tau_free = state.is_tau_free | (total > PROGRESS * state.last_total)
        embedding = Embedding.of(newton, kappa, total, is_tau_free)

        predictor = embedding.move(-products, -kappa, share=1)
        reach = predictor.length(1.0)
        centring = (1 - reach) ** 3
        target = jnp.maximum(centring * barrier, negligible(barrier))
        trust = jnp.where(reach < BLOCKED_PREDICTOR, reach, 1)
        corrector = embedding.move(
            target - products - trust * predictor.second_order(now),
            target - kappa - trust * predictor.tau * predictor.kappa,
            share=jnp.where(is_tau_free, 1 - centring, 1),
        )

        alpha = corrector.length(parameters.step_fraction)
        growth = 1 + alpha * corrector.tau
        variables = now.advance(corrector.change, alpha / growth)
        moved = _Homogeneous(variables, (kappa + alpha * corrector.kappa) / growth, tau * growth)
        # A step whose solves overflowed is not taken, and tried again with a greater weight.
        error = jnp.maximum(predictor.error, corrector.error)
        delta = Regularisation.of(error.dtype).after(state.regularisation, error)
        taken = select(jnp.isfinite(error), moved, state.point)
        return InteriorPointState(_reported(problem, taken), taken, delta, total, is_tau_free)

    def sees_no_solution(self, problem: Problem, state: InteriorPointState) -> Bool[Array, ""]:
        return state.point.tau < DIVERGED_TAU.of(problem.q.dtype)

    Parameters: ClassVar = Parameters


def _newton(
    problem: Problem, now: Variables, iterate: Iterate, delta: Array, barrier: Array
) -> Newton:
    """With weights fitted to each unknown's size, so that none far from order one is held back."""
    kkt, q, point = lax.stop_gradient((problem.kkt, problem.q, iterate.point))
    in_P, in_columns, _ = kkt.largest_terms(point.x, point.v)

    def per_size(values: Array) -> Array:
        return delta / jnp.maximum(jnp.abs(values) / ORDINARY_SIZE, 1)

    slope = jnp.abs(jnp.stack([q, point.z_box, in_P, in_columns])).max(axis=0)
    of_x = per_size(point.x) * jnp.minimum(ORDINARY_SIZE * slope, 1)
    of_multipliers = per_size(jnp.append(point.z_box, point.v))
    least = LEAST_VARIABLE_WEIGHT.of(q.dtype)
    weights = Weights(jnp.maximum(of_x, least), of_multipliers, of_multipliers[None])
    # This lets the factor do with less regularisation of the rows, where multipliers are huge.
    rounding = CURVATURE_OF_MULTIPLIERS.of(q.dtype) * jnp.finfo(q.dtype).eps * in_columns
    curvature = rounding / jnp.maximum(jnp.abs(point.x), 1)
    residuals = Residuals.at(problem, now, iterate)
    return Newton.of(problem, now, residuals, weights, barrier, curvature)


def _reported(problem: Problem, point: _Homogeneous) -> Iterate:
    return evaluate(problem, problem.admissible(point.variables.point(Sides.of(problem))))
