"""From an equilibrated iterate to a `Solution`, and from a solution back to its point."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from unrolled_qp.methods.base import Problem
from unrolled_qp.problem.qp import QP
from unrolled_qp.problem.residuals import Iterate, primal_residual
from unrolled_qp.problem.solution import Certificate, Solution, Start, Status
from unrolled_qp.problem.standard import Point
from unrolled_qp.problem.tracing import is_sharded, is_traced


def measure(qp: QP, problem: Problem, iterate: Iterate) -> dict[str, Array]:
    """The fields of a `Solution` that move with an iterate, in the caller's units."""
    scaling = problem.scaling
    point = scaling.undo(iterate.point)
    cost = jnp.sum(iterate.point.x * (iterate.products.Px / 2 + problem.q)) / scaling.cost
    return {
        "x": point.x,
        "y": point.v[problem.inequalities :],
        "z": point.v[: problem.inequalities],
        "z_box": point.z_box,
        "objective": cost + qp.offset,
        "violation": jnp.sum(jnp.abs(primal_residual(problem, iterate)) / scaling.E),
    }


def report(
    qp: QP,
    problem: Problem,
    iterate: Iterate,
    status: Array,
    iterations: Array,
    reliable_gradient: Array,
    fallback: Any = False,
    proof: Point | None = None,
) -> Solution:
    """An iterate in the caller's units. `proof` is in those already, with any ray as its x."""
    fields = {
        name: jnp.where(status == Status.INVALID, 0 if value.ndim else jnp.nan, value)
        for name, value in measure(qp, problem, iterate).items()
    }
    proof = jax.tree.map(jnp.zeros_like, iterate.point) if proof is None else proof
    return Solution(
        **fields,
        status=status,
        iterations=iterations,
        used_fallback=jnp.asarray(fallback),
        reliable_gradient=reliable_gradient,
        certificate=Certificate(
            proof.v[problem.inequalities :], proof.v[: problem.inequalities], proof.z_box, proof.x
        ),
    )


def point_of(solution: Solution | Start) -> Point:
    xp: Any = jnp if is_traced(solution) or is_sharded(solution.x) else np  # NumPy compiles nothing
    return Point(solution.x, xp.concatenate([solution.z, solution.y], axis=-1), solution.z_box)
