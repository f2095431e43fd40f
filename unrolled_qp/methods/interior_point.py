"""A regularised primal-dual interior-point method with Mehrotra's predictor and corrector.

Bounds and rows are treated alike, as limits on t = (x, Cx). Each finite side is a constraint

    sign * (t - limit) + s - e = 0,    s >= 0 with multiplier z,    e >= 0 with multiplier mu - z,

where the excess e exists only on a row with a finite penalty mu. A hard equality has no sides and
a free multiplier y. Eliminating all but x and v leaves the shared KKT system.

Each step is also a proximal step in x and the multipliers (Schwan et al., "PIQP"). That keeps the
system regular without moving any solution. Its weight is as low as the linear solves can bear.
"""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from unrolled_qp.kkt.system import Factor
from unrolled_qp.methods.base import Method, Problem
from unrolled_qp.problem.residuals import Iterate, dual_residual, evaluate
from unrolled_qp.problem.standard import FAR, Point


class Parameters(eqx.Module):
    step_fraction: Float[Array, ""]  # how much of the way to the boundary a step may go


class Variables(NamedTuple):
    """Complementary pairs are stacked: upper sides, lower sides, then the excesses of each."""

    x: Float[Array, " n"]
    y: Float[Array, " n+m"]
    primal: Float[Array, "pairs n+m"]
    dual: Float[Array, "pairs n+m"]


class InteriorPointState(eqx.Module):
    iterate: Iterate
    variables: Variables
    regularisation: Float[Array, ""]


class _Regularisation(NamedTuple):
    """The proximal weight's range, and the errors of a linear solve at which it moves."""

    least: float
    first: float
    most: float
    falls_below: float
    rises_above: float

    @classmethod
    def of(cls, dtype: Any) -> "_Regularisation":
        if dtype == jnp.float64:
            return cls(1e-15, 1e-9, 1e-6, 1e-6, 1e-3)
        return cls(1e-7, 1e-5, 1e-3, 1e-3, 3e-2)

    def after(self, weight: Array, error: Array) -> Array:
        moved = jnp.where(error < self.rises_above, weight, 30 * weight)
        moved = jnp.where(error < self.falls_below, weight / 10, moved)
        return jnp.clip(moved, self.least, self.most)


class _Sides(NamedTuple):
    limits: Float[Array, "2 n+m"]
    penalty: Float[Array, " n+m"]
    is_equality: Bool[Array, " n+m"]
    exists: Bool[Array, "pairs n+m"]


_SIGNS = np.array([[1], [-1]], np.int8)


class InteriorPoint(Method):
    default_max_iter: ClassVar[int] = 1000
    patience: ClassVar[int] = 25
    needs_fallback: ClassVar[bool] = False

    def init(self, problem: Problem, start: Iterate) -> InteriorPointState:
        """Starts well inside the cone, from a least-squares point. `start` is not used."""
        sides, n = _sides(problem), problem.q.size
        delta = jnp.asarray(_Regularisation.of(problem.q.dtype).first, problem.q.dtype)
        # Each t is pulled to the point of its range nearest zero, and an equality much harder.
        anchor = jnp.clip(0, sides.limits[1], sides.limits[0])
        weight = jnp.where(sides.exists[:2].any(axis=0), 1.0, 0.0) + 1e4 * sides.is_equality
        weight = weight.astype(problem.q.dtype) + delta
        factor = problem.kkt.factor(weight[:n], 1 / weight[n:])
        x, v = factor.solve(weight[:n] * anchor[:n] - problem.q, anchor[n:])

        t = jnp.append(x, anchor[n:] + v / weight[n:])
        margin = jnp.where(sides.exists[:2], _SIGNS * (sides.limits - t[None]), 0)
        # Too small a shift leaves short steps for long, when the solution lies at distant limits.
        roots = jnp.sqrt(lax.stop_gradient(jnp.clip(margin, 0, 1 / delta)))
        typical_margin = (roots.sum() / jnp.maximum(sides.exists[:2].sum(), 1)) ** 2
        shift = 1 + 1.5 * jnp.maximum(-margin, 0).max() + typical_margin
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
        sides, now = _sides(problem), state.variables
        products = now.primal * now.dual
        barrier = _mean(products, sides)
        newton = _Newton.at(problem, sides, state, barrier)

        predictor, first_error = newton.direction(-products)
        reach = _step_length(now, predictor, 1.0)
        predicted = _advance(now, predictor, reach)
        centring = (_mean(predicted.primal * predicted.dual, sides) / barrier) ** 3
        target = jnp.maximum(jnp.minimum(centring, 1) * barrier, _negligible(barrier))
        # A predictor that is blocked early says little about the second-order term.
        second_order = predictor.primal * predictor.dual * jnp.where(reach < 0.1, reach, 1)
        corrector, second_error = newton.direction(target - products - second_order)
        moved = _advance(now, corrector, _step_length(now, corrector, parameters.step_fraction))

        error = jnp.maximum(first_error, second_error)
        delta = _Regularisation.of(error.dtype).after(state.regularisation, error)
        # A step whose solves overflowed is tried again, with the greater weight.
        kept = (jnp.where(jnp.isfinite(error), *pair) for pair in zip(moved, now, strict=True))
        return _state(problem, sides, Variables(*kept), delta)


class _Newton(NamedTuple):
    """The optimality conditions, linearised and factored."""

    sides: _Sides
    now: Variables
    factor: Factor
    dual_residual: Float[Array, " n"]
    side_residual: Float[Array, "2 n+m"]
    equality_force: Float[Array, " n+m"]
    conductance: Float[Array, "2 n+m"]  # dz / dt on each side
    total: Float[Array, " n+m"]  # dv / dt

    @classmethod
    def at(
        cls, problem: Problem, sides: _Sides, state: InteriorPointState, barrier: Array
    ) -> "_Newton":
        now, iterate = state.variables, state.iterate
        n, delta = problem.q.size, state.regularisation
        if problem.has_bounds:  # the reported x is clipped, and this one is not
            iterate = evaluate(problem, _point(sides, now))
        t = jnp.append(now.x, iterate.products.Cx)
        side_residual = _SIGNS * (t[None] - sides.limits) + _by_side(now.primal, sides, -1)
        resistance = _by_side(now.primal / now.dual, sides, 1) + delta
        conductance = jnp.where(sides.exists[:2], 1 / resistance, 0)
        total = conductance.sum(axis=0) + jnp.where(sides.is_equality, 1 / delta, _negligible(t))
        # In the factor, a free variable gets some of the curvature that a distant bound would give.
        most = _Regularisation.of(t.dtype).most
        least_curvature = jnp.minimum(0.01 * barrier / (1 + now.x**2), most)
        return cls(
            sides,
            now,
            problem.kkt.factor_closely(total[:n] + delta, 1 / total[n:], least_curvature),
            dual_residual(problem, iterate),
            jnp.where(sides.exists[:2], side_residual, 0),
            jnp.where(sides.is_equality, t - sides.limits[0], 0) / delta,
            conductance,
            total,
        )

    def direction(self, change: Float[Array, "pairs n+m"]) -> tuple[Variables, Float[Array, ""]]:
        """The step that removes the residuals and changes each `primal * dual` by `change`.

        The relative error of its linear solve comes with it.
        """
        sides, now, n = self.sides, self.now, self.now.x.size
        offset = self.side_residual + _by_side(change / now.dual, sides, -1)
        force = (_SIGNS * self.conductance * offset).sum(axis=0) + self.equality_force
        (dx, dv), error = self.factor.solve_refined(
            -self.dual_residual - force[:n], -force[n:] / self.total[n:]
        )
        dt = jnp.append(dx, (dv - force[n:]) / self.total[n:])
        dy = jnp.where(sides.is_equality, jnp.append(self.total[:n] * dx + force[:n], dv), 0)
        dz = self.conductance * (_SIGNS * dt[None] + offset)
        d_dual = jnp.concatenate([dz, -dz])[: len(change)]
        d_primal = (change - now.primal * d_dual) / now.dual
        pairs = (jnp.where(sides.exists, d, 0) for d in (d_primal, d_dual))
        return Variables(dx, dy, *pairs), lax.stop_gradient(error)


def _negligible(like: Array) -> float:
    """Stands for zero in a divisor. Its square does not underflow, so derivatives stay finite."""
    return float(jnp.finfo(like.dtype).eps) ** 2


def _sides(problem: Problem) -> _Sides:
    upper = jnp.append(problem.box.upper, problem.rows.upper)
    lower = jnp.append(problem.box.lower, problem.rows.lower)
    penalty = jnp.full_like(upper, FAR)
    if problem.penalty is not None:
        penalty = jnp.append(penalty[: problem.q.size], problem.penalty)
    is_equality = (lower == upper) & (penalty == FAR)
    exists = jnp.stack([(upper < FAR) & ~is_equality, (lower > -FAR) & ~is_equality])
    if problem.penalty is not None:
        exists = jnp.concatenate([exists, exists & (penalty[None] < FAR)])
    return _Sides(jnp.stack([upper, lower]), penalty, is_equality, exists)


def _by_side(terms: Float[Array, "pairs n+m"], sides: _Sides, sign: int) -> Float[Array, "2 n+m"]:
    """Each slack's term plus `sign` times the term of its excess, if it has one."""
    terms = jnp.where(sides.exists, terms, 0)
    return terms if len(terms) == 2 else terms[:2] + sign * terms[2:]


def _mean(products: Float[Array, "pairs n+m"], sides: _Sides) -> Float[Array, ""]:
    mean = jnp.where(sides.exists, products, 0).sum() / jnp.maximum(sides.exists.sum(), 1)
    return mean + _negligible(mean)


def _step_length(now: Variables, direction: Variables, fraction: Array | float) -> Array:
    """A full step, or `fraction` of the way to where some pair would stop being positive."""
    steepest = jnp.maximum(-direction.primal / now.primal, -direction.dual / now.dual).max()
    return fraction / jnp.maximum(steepest, fraction)


def _advance(now: Variables, direction: Variables, length: Float[Array, ""]) -> Variables:
    return Variables(*(old + length * d for old, d in zip(now, direction, strict=True)))


def _point(sides: _Sides, variables: Variables) -> Point:
    z = jnp.where(sides.exists[:2], variables.dual[:2], 0)
    multipliers, n = z[0] - z[1] + variables.y, variables.x.size
    return Point(variables.x, multipliers[n:], multipliers[:n])


def _state(
    problem: Problem, sides: _Sides, variables: Variables, regularisation: Array
) -> InteriorPointState:
    iterate = evaluate(problem, problem.admissible(_point(sides, variables)))
    return InteriorPointState(iterate, variables, regularisation)
