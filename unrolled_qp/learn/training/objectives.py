"""The two things that training can aim at: few steps, or a low PAC-Bayes bound."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from unrolled_qp.engine.batching.sharding import among_processes
from unrolled_qp.engine.status.termination import is_success
from unrolled_qp.learn.data.dataset import Examples
from unrolled_qp.learn.measure import Measure
from unrolled_qp.learn.pac_bayes.bounds import complexity
from unrolled_qp.problem.solution import Solution
from unrolled_qp.solvers.solver import Posterior, Solver


def trained_part(solver: Solver) -> Solver | Posterior:
    """A stochastic solver's policy is its prior, and stays as it is."""
    return solver.posterior or solver


def with_trained_part(solver: Solver, part: Solver | Posterior) -> Solver:
    return part if isinstance(part, Solver) else eqx.tree_at(lambda s: s.posterior, solver, part)


def regulariser(solver: Solver, problems: ArrayLike) -> Float[Array, ""]:
    """The PAC-Bayes complexity term, or zero for a deterministic solver."""
    return complexity(solver.posterior.divergence, problems) if solver.posterior else jnp.zeros(())


def mean_steps(solver: Solver, validation: list[Examples], eps_abs: float | None) -> float:
    """A problem not solved within the solver's budget counts as twice the budget."""

    def solve(group: Examples) -> Solution:
        return group.solve_on_host(solver, eps_abs=eps_abs, max_iter=solver.budget)

    counts = []
    for group in validation:
        found = among_processes(solve, group)
        is_solved = is_success(np.asarray(found.status))
        counts.append(np.where(is_solved, found.iterations, 2 * solver.budget))
    return float(np.concatenate(counts).mean())


def estimated_bound(solver: Solver, sample: list[Examples], loss: Measure, problems: int) -> float:
    """Every call draws the same noise, so that small gains show."""
    values = np.concatenate([loss.of_each(solver, group, jax.random.key(0)) for group in sample])
    return float(np.where(np.isfinite(values), values, 1).mean() + regulariser(solver, problems))
