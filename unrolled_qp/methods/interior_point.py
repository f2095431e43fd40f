"""A regularised primal-dual interior-point method with Mehrotra's predictor and corrector.

Bounds and rows are treated alike, as limits on t = (x, Cx). Each finite side is a constraint

    sign * (t - limit) + s - e = 0,    s >= 0 with multiplier z,    e >= 0 with multiplier mu - z,

where the excess e exists only on a row with a finite penalty mu. A hard equality has no sides and
a free multiplier y. Eliminating all but x and v leaves the shared KKT system.
"""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from unrolled_qp.kkt.system import Factor, safeguards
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


class _Sides(NamedTuple):
    limits: Float[Array, "2 n+m"]
    penalty: Float[Array, " n+m"]
    is_equality: Bool[Array, " n+m"]
    exists: Bool[Array, "pairs n+m"]


_SIGNS = np.array([[1], [-1]], np.int8)


class InteriorPoint(Method):
    default_max_iter: ClassVar[int] = 200
    needs_fallback: ClassVar[bool] = False

    def init(self, problem: Problem, start: Iterate) -> InteriorPointState:
        """Starts well inside the cone, from a least-squares point. `start` is not used."""
        sides, n = _sides(problem), problem.q.size
        # Each t is pulled to the point of its range nearest zero, and an equality much harder.
        anchor = jnp.clip(0, sides.limits[1], sides.limits[0])
        weight = jnp.where(sides.exists[:2].any(axis=0), 1.0, 0.0) + 1e4 * sides.is_equality
        weight = weight.astype(problem.q.dtype) + _regularisation(problem)
        factor = problem.kkt.factor(weight[:n], 1 / weight[n:])
        x, v = factor.solve(weight[:n] * anchor[:n] - problem.q, anchor[n:])

        t = jnp.append(x, anchor[n:] + v / weight[n:])
        margin = jnp.where(sides.exists[:2], _SIGNS * (sides.limits - t[None]), 1)
        shift = 1 + 1.5 * jnp.maximum(-margin, 0).max()
        s = jnp.maximum(margin, 0) + shift
        z = jnp.minimum(shift * shift / s, sides.penalty[None] / 2)
        primal, dual = s, z
        if problem.penalty is not None:
            room = sides.penalty[None] - z
            primal, dual = jnp.concatenate([s, s * z / room]), jnp.concatenate([z, room])
        y = jnp.where(sides.is_equality, weight * (t - anchor), 0)
        present = (jnp.where(sides.exists, pair, 1) for pair in (primal, dual))
        return _state(problem, sides, Variables(x, y, *present))

    def step(
        self, problem: Problem, state: InteriorPointState, parameters: Parameters
    ) -> InteriorPointState:
        sides, now = _sides(problem), state.variables
        newton = _Newton.at(problem, sides, state)
        products = now.primal * now.dual
        barrier = _mean(products, sides)

        predictor = newton.direction(-products)
        predicted = _advance(now, predictor, 1.0)
        centring = (_mean(predicted.primal * predicted.dual, sides) / barrier) ** 3
        target = jnp.maximum(jnp.minimum(centring, 1) * barrier, _negligible(barrier))
        corrector = newton.direction(target - products - predictor.primal * predictor.dual)
        return _state(problem, sides, _advance(now, corrector, parameters.step_fraction))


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
    def at(cls, problem: Problem, sides: _Sides, state: InteriorPointState) -> "_Newton":
        now, iterate = state.variables, state.iterate
        n, delta = problem.q.size, _regularisation(problem)
        if problem.has_bounds:  # the reported x is clipped, and this one is not
            iterate = evaluate(problem, _point(sides, now))
        t = jnp.append(now.x, iterate.products.Cx)
        side_residual = _SIGNS * (t[None] - sides.limits) + _by_side(now.primal, sides, -1)
        resistance = _by_side(now.primal / now.dual, sides, 1) + delta
        conductance = jnp.where(sides.exists[:2], 1 / resistance, 0)
        total = conductance.sum(axis=0) + jnp.where(sides.is_equality, 1 / delta, _negligible(t))
        return cls(
            sides,
            now,
            problem.kkt.factor(total[:n] + delta, 1 / total[n:]),
            dual_residual(problem, iterate),
            jnp.where(sides.exists[:2], side_residual, 0),
            jnp.where(sides.is_equality, t - sides.limits[0], 0) / delta,
            conductance,
            total,
        )

    def direction(self, change: Float[Array, "pairs n+m"]) -> Variables:
        """The step that removes the residuals and changes each `primal * dual` by `change`."""
        sides, now, n = self.sides, self.now, self.now.x.size
        offset = self.side_residual + _by_side(change / now.dual, sides, -1)
        force = (_SIGNS * self.conductance * offset).sum(axis=0) + self.equality_force
        dx, dv = self.factor.solve(
            -self.dual_residual - force[:n], -force[n:] / self.total[n:], refinements=1
        )
        dt = jnp.append(dx, (dv - force[n:]) / self.total[n:])
        dy = jnp.where(sides.is_equality, jnp.append(self.total[:n] * dx + force[:n], dv), 0)
        dz = self.conductance * (_SIGNS * dt[None] + offset)
        d_dual = jnp.concatenate([dz, -dz])[: len(change)]
        d_primal = (change - now.primal * d_dual) / now.dual
        return Variables(dx, dy, *(jnp.where(sides.exists, d, 0) for d in (d_primal, d_dual)))


def _regularisation(problem: Problem) -> float:
    """The weight of the proximal terms, which keep the system regular and move no solution."""
    return safeguards(problem.q.dtype).floor / 10


def _negligible(like: Array) -> float:
    """Stands for zero in a divisor. Its square does not underflow, so derivatives stay finite."""
    return float(jnp.finfo(like.dtype).eps) ** 2


def _sides(problem: Problem) -> _Sides:
    upper = jnp.append(problem.box.upper, problem.rows.upper)
    lower = jnp.append(problem.box.lower, problem.rows.lower)
    penalty = jnp.full_like(upper, FAR)
    if problem.penalty is not None:
        penalty = penalty.at[problem.q.size :].set(problem.penalty)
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


def _advance(now: Variables, direction: Variables, fraction: Float[Array, ""] | float) -> Variables:
    """A full step, or `fraction` of the way to where some pair would stop being positive."""
    steepest = jnp.maximum(-direction.primal / now.primal, -direction.dual / now.dual).max()
    length = fraction / jnp.maximum(steepest, fraction)
    return Variables(*(old + length * d for old, d in zip(now, direction, strict=True)))


def _point(sides: _Sides, variables: Variables) -> Point:
    z = jnp.where(sides.exists[:2], variables.dual[:2], 0)
    multipliers, n = z[0] - z[1] + variables.y, variables.x.size
    return Point(variables.x, multipliers[n:], multipliers[:n])


def _state(problem: Problem, sides: _Sides, variables: Variables) -> InteriorPointState:
    iterate = evaluate(problem, problem.admissible(_point(sides, variables)))
    return InteriorPointState(iterate, variables)
