"""A solver's path on a training problem."""

from collections.abc import Callable
from typing import Any

import jax
from jaxtyping import Array

from unrolled_qp.engine.arguments import starting_point
from unrolled_qp.engine.core.backends import is_large
from unrolled_qp.engine.core.preparation import prepare
from unrolled_qp.engine.path import NoReference, Path, Quantities, path_from, path_through
from unrolled_qp.engine.unroll import iterates, own_guess
from unrolled_qp.learn.data.dataset import Examples
from unrolled_qp.problem.qp import QP
from unrolled_qp.solvers.solver import Solver, begin


def path_of(solver: Solver, example: Examples, depth: int) -> Path:
    qp, reference, penalty, warm_start = example
    if warm_start is None and (guess := own_guess(solver, qp)) is not None:
        warm_start = starting_point(qp, guess)
    problem, start = prepare(qp, penalty, warm_start, solver.backend)
    _, steps = iterates(solver, problem, begin(solver, problem, start), depth, is_large(qp))
    return path_through(problem, start, steps, reference)


def shapes_of_point(qp: QP) -> tuple[tuple[int, ...], ...]:
    """Of its `Quantities`."""
    n, m = qp.q.shape[-1], qp.h.shape[-1] + qp.b.shape[-1]
    return (n,), (m + n,), (n + m,), (), (m + n,)


def needs_reference(loss: Callable[[Path], Array], qp: QP, depth: int) -> bool:
    """Whether the loss reads the reference solution. Raises unless it returns one number."""
    shapes = shapes_of_point(qp)
    point: Any = Quantities._make(jax.ShapeDtypeStruct(shape, qp.q.dtype) for shape in shapes)
    points = jax.tree.map(lambda kind: kind.update(shape=(depth + 1, *kind.shape)), point)
    result = jax.eval_shape(loss, path_from(points, point[:2], point))
    if getattr(result, "shape", None) != ():
        raise ValueError(f"The loss gave {result}. It must give one number for a problem.")
    try:
        jax.eval_shape(loss, path_from(points, None, point))
    except NoReference:
        return True
    return False
