"""Differentiating a solution implicitly, from the optimality conditions and not from the steps."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from unrolled_qp.engine import fused
from unrolled_qp.engine.batching.groups import in_groups
from unrolled_qp.engine.core import backends
from unrolled_qp.engine.core.preparation import matrices_of
from unrolled_qp.engine.core.reporting import measure, point_of
from unrolled_qp.engine.derivative import exact, smoothed
from unrolled_qp.engine.status.termination import is_success
from unrolled_qp.methods.base import Problem
from unrolled_qp.problem.qp import QP
from unrolled_qp.problem.residuals import Iterate, evaluate
from unrolled_qp.problem.scaling import scaled
from unrolled_qp.problem.solution import Solution
from unrolled_qp.problem.standard import Point, Scaling

Smoothing = Float[Array, ""] | None


class Inputs(NamedTuple):
    """What a solution is a differentiable function of."""

    qp: QP
    penalty: Float[Array, " m"] | None


class _Found(NamedTuple):
    point: Point  # in the caller's units
    scaling: Scaling
    is_solved: Bool[Array, ""]


def is_reliable(
    problem: Problem, iterate: Iterate, status: Array, smoothing: Smoothing
) -> Bool[Array, ""]:
    """Whether a solution of the equilibrated problem has the derivative that `tangent` gives."""
    is_solved = is_success(status)
    if smoothing is None:
        return is_solved & exact.is_reliable(problem, iterate)
    return smoothed.is_reliable(problem, iterate.point, is_solved, smoothing * problem.scaling.cost)


def has_central_path(
    inputs: Inputs, found: tuple[Solution, Scaling], smoothing: Array
) -> Bool[Array, ""]:
    """`is_reliable` with smoothing, for a solution that the fused kernel found."""

    def check(data: Any, smoothing: Array) -> Array:
        (qp, penalty), point, scaling, status = data
        problem = scaled(qp, matrices_of(qp, None), penalty, scaling)
        iterate = evaluate(problem, scaling.apply(point))
        return is_reliable(problem, iterate, status, smoothing)

    return in_groups(check, (inputs, point_of(found[0]), found[1], found[0].status), smoothing)


def tangent(
    inputs: Inputs,
    change: Inputs,
    found: tuple[Solution, Scaling],
    smoothing: Smoothing,
    backend: str | None,
) -> Solution:
    """How the solution moves with `change`. An unsolved problem does not move."""
    solution, scaling = lax.stop_gradient(found)
    data = inputs, change, _Found(point_of(solution), scaling, is_success(solution.status))
    transpose = _vjp if smoothing is None and fused.is_chosen(backend) else None
    moved = in_groups(
        functools.partial(_tangent, backend=backend), data, lax.stop_gradient(smoothing), transpose
    )
    return eqx.tree_at(
        lambda s: [getattr(s, name) for name in moved], unmoved(solution), list(moved.values())
    )


def unmoved(tree: Any) -> Any:
    """The tangent of a constant."""
    return jax.jvp(lambda: tree, (), ())[1]


@functools.partial(jax.jit, static_argnames="backend")
def _tangent(data: Any, smoothing: Smoothing, backend: str | None) -> dict[str, Array]:
    inputs, change, found = data
    point, scaling, is_solved = lax.stop_gradient(found)

    def if_solved(tree: Any) -> Any:
        # Selecting on the way in and out keeps any NaN from the other problems, in either mode.
        return jax.tree.map(lambda array: jnp.where(is_solved, array, 0), tree)

    def follow(inputs: Inputs) -> dict[str, Array]:
        qp, penalty = if_solved(inputs)
        problem = scaled(qp, matrices_of(qp, backend), penalty, scaling)
        near = scaling.apply(point)
        if smoothing is None:
            iterate = exact.follow(problem, near, is_solved)
        else:
            iterate = smoothed.follow(problem, near, is_solved, smoothing * scaling.cost)
        return if_solved(measure(qp, problem, iterate))

    return jax.jvp(follow, (inputs,), (change,))[1]


def _vjp(data: Any, cotangent: dict[str, Array]) -> Any:
    inputs, _, found = data
    gradients = fused.vjp(inputs.qp, inputs.penalty, cotangent, found, _vjp_in_jax)
    return inputs, Inputs(*gradients), found


def _vjp_in_jax(qp: QP, penalty: Any, cotangent: dict[str, Array], found: Any) -> Inputs:
    inputs, backend = Inputs(qp, penalty), backends.portable(qp)

    def response(change: Inputs) -> dict[str, Array]:
        return _tangent((inputs, change, found), None, backend)

    return jax.linear_transpose(response, inputs)(cotangent)[0]
