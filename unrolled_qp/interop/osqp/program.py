"""The compiled solve of one pattern. Few, flat arrays go in and out, as each costs time."""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from unrolled_qp.engine.solve import solve
from unrolled_qp.interop.eager import next_seed
from unrolled_qp.interop.osqp.data import Data
from unrolled_qp.interop.osqp.settings import Settings
from unrolled_qp.problem.qp import QP
from unrolled_qp.problem.solution import Status
from unrolled_qp.problem.sparse import Pattern, SparseMatrix
from unrolled_qp.problem.standard import Point
from unrolled_qp.solvers.solver import Solver


class Found(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    ray: np.ndarray  # the certificate of unboundedness
    farkas: np.ndarray  # the certificate of infeasibility
    status: Status
    iterations: int


class Program:
    def __init__(self, solver: Solver, data: Data) -> None:
        self._weights, structure = jax.tree.flatten(solver)
        self._run = _compiled(structure, data.P.pattern, data.A.pattern)

    def __call__(self, data: Data, x: np.ndarray, y: np.ndarray, settings: Settings) -> Found:
        options = settings.eps_abs, settings.eps_rel, min(settings.max_iter, 2**30), next_seed()
        given = data.P.entries, data.A.entries, data.q, x, data.l, data.u, y, options
        flat = np.array(self._run(bool(settings.fallback), self._weights, np.concatenate(given)))
        n, m = len(x), len(y)
        x, y, ray, farkas, (status, iterations) = _cut(flat, n, m, n, m, 2)
        return Found(x, y, ray, farkas, Status(int(status)), int(iterations))


@functools.lru_cache(maxsize=16)  # since many programs set up anew for each problem
def _compiled(structure: Any, P: Pattern, A: Pattern) -> Callable[..., Any]:
    m, n = A.shape

    def run(fallback: bool, weights: list[Any], flat: Any) -> Any:
        in_P, in_A, q, x, l, u, y, options = _cut(flat, P.size, A.size, n, n, m, m, m, 4)
        eps_abs, eps_rel, max_iter, seed = options
        found = solve(
            QP.from_ranges(SparseMatrix(in_P, P), q, SparseMatrix(in_A, A), l, u),
            jax.tree.unflatten(structure, weights),
            eps_abs=eps_abs,
            eps_rel=eps_rel,
            max_iter=max_iter,
            warm_start=Point(x, y, jnp.zeros_like(x)),
            fallback=fallback,
            key=jax.random.key(seed.astype(int)),
        )
        certificate = found.certificate
        return jnp.hstack(
            [found.x, found.z, certificate.ray, certificate.z, found.status, found.iterations]
        )

    return jax.jit(run, static_argnums=0)


def _cut(flat: Any, *lengths: int) -> list[Any]:
    ends = itertools.accumulate(lengths)
    return [flat[end - length : end] for length, end in zip(lengths, ends, strict=True)]
