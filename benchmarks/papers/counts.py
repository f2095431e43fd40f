"""A solver's own steps and factorisations, with no fallback, restart or polishing."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import unrolled_qp as uq
from unrolled_qp.engine.batching import programs
from unrolled_qp.engine.batching.groups import in_groups
from unrolled_qp.engine.core.preparation import prepare
from unrolled_qp.engine.status.termination import check_termination
from unrolled_qp.engine.status.tolerance import Tolerance
from unrolled_qp.solvers.catalogue import resolve
from unrolled_qp.solvers.solver import advance, begin


class Counts(NamedTuple):
    """For each problem."""

    is_solved: np.ndarray
    steps: np.ndarray
    factorisations: np.ndarray


def count_steps(solver, batches, eps_abs, max_iter, eps_rel=0.0):
    """On a batch or a list of them. An unsolved problem counts all of `max_iter`."""
    options = resolve(solver), float(eps_abs), float(eps_rel), max_iter
    batches = [batches] if isinstance(batches, uq.QP) else batches
    parts = [programs.call(_count_each, batch, options) for batch in batches]
    return Counts(*map(np.concatenate, zip(*parts, strict=True)))


def _count_each(batch, options):
    return jax.vmap(lambda qp: in_groups(_count, qp, options))(batch)


def _count(qp, options):
    solver, eps_abs, eps_rel, max_iter = lax.optimization_barrier(options)
    problem, start = prepare(qp, None, None, solver.backend)
    tolerance = Tolerance.of(problem, eps_abs, eps_rel)

    def step(last):
        before, _, steps, factorisations = last
        state = advance(solver, problem, before)
        status = check_termination(problem, state.method.iterate, tolerance).status
        return state, status, steps + 1, factorisations + _has_factored(solver, before, state)

    def goes_on(last):
        return (last[1] == uq.Status.MAX_ITER) & (last[2] < max_iter)

    at_the_start = int(isinstance(solver.method, uq.methods.InteriorPoint))
    first = begin(solver, problem, start), jnp.int32(uq.Status.MAX_ITER), 0, at_the_start
    _, status, steps, factorisations = lax.while_loop(goes_on, step, first)
    is_solved = status == uq.Status.SOLVED
    return is_solved, jnp.where(is_solved, steps, max_iter), factorisations


def _has_factored(solver, before, after):
    if not isinstance(solver.method, uq.methods.ADMM):
        return True
    return jnp.any(before.method.factorisation.rho != after.method.factorisation.rho)
