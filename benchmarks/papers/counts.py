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
from unrolled_qp.problem.branching import select
from unrolled_qp.solvers.catalogue import resolve
from unrolled_qp.solvers.solver import advance, begin


class Counts(NamedTuple):
    """For each problem."""

    is_solved: np.ndarray
    steps: np.ndarray
    factorisations: np.ndarray


def count_steps(solver, batches, eps_abs, max_iter, eps_rel=0.0, slope_rules=True):
    """On a batch or a list of them. An unsolved problem counts all of `max_iter`.

    The test's `slope_rules` hold a dual residual to a share of its own entry of q. Where that is
    tiny they ask for less than rounding, and `solve` relies on polishing to pass them.
    """
    options = resolve(solver), float(eps_abs), float(eps_rel), max_iter, slope_rules
    batches = [batches] if isinstance(batches, uq.QP) else batches
    parts = [programs.call(_count_each, batch, options) for batch in batches]
    return Counts(*map(np.concatenate, zip(*parts, strict=True)))


def chunks_of(batch, size):
    return [batch[first : first + size] for first in range(0, len(batch), size)]


def _count_each(batch, options):
    return jax.vmap(lambda qp: in_groups(_count, qp, options))(batch)


def _count(qp, options):
    solver, eps_abs, eps_rel, max_iter, slope_rules = lax.optimization_barrier(options)
    problem, start = prepare(qp, None, None, solver.backend)
    tolerance = Tolerance.of(problem, eps_abs, eps_rel)
    tolerance = select(slope_rules, tolerance, _without_slope_rules(tolerance))

    def step(last):
        before, _, steps, factorisations = last
        state = advance(solver, problem, before)
        status = check_termination(problem, state.method.iterate, tolerance).status
        return state, status, steps + 1, factorisations + _has_factored(before.method, state.method)

    def goes_on(last):
        return (last[1] == uq.Status.MAX_ITER) & (last[2] < max_iter)

    at_the_start = int(isinstance(solver.method, uq.methods.InteriorPoint))
    first = begin(solver, problem, start), jnp.int32(uq.Status.MAX_ITER), 0, at_the_start
    _, status, steps, factorisations = lax.while_loop(goes_on, step, first)
    is_solved = status == uq.Status.SOLVED
    return is_solved, jnp.where(is_solved, steps, max_iter), factorisations


def _without_slope_rules(tolerance):
    return tolerance._replace(least_dual=jnp.inf, most_dual=jnp.inf)


def _has_factored(before, after):
    kept = getattr(before, "kept", None)
    return True if kept is None else kept.is_outdated_by(after.kept.penalties)
