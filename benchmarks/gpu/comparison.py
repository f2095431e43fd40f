"""Holding a batch of answers against the check in NumPy, and against the CPU kernel's answers."""

from typing import NamedTuple

import jax
import numpy as np
import scipy.sparse

import unrolled_qp as uq
from benchmarks.accuracy import (
    Answer,
    Arrays,
    error,
    proves_infeasible,
    proves_unbounded,
    with_slacks,
)
from unrolled_qp import Status

_CLAIMS = Status.SOLVED, Status.RELAXED, Status.INFEASIBLE, Status.UNBOUNDED


class Limits(NamedTuple):
    eps_abs: float
    eps_rel: float
    certificate: float
    objective: float  # relative, between two devices
    gradient: float  # likewise
    share: float  # of problems on which rounding may change the steps, or the active set


LIMITS = {
    "float64": Limits(1e-6, 1e-9, certificate=1e-10, objective=1e-5, gradient=1e-5, share=0.02),
    "float32": Limits(2e-4, 1e-5, certificate=1e-4, objective=1e-2, gradient=1e-2, share=0.1),
}


class Answers(NamedTuple):
    solutions: uq.Solution
    gradient: uq.QP | None = None  # of `loss`


def loss(x):
    return (x * np.cos(np.arange(x.shape[-1]), dtype=x.dtype)[None]).sum()


def answering(solve, has_gradient):
    """From a function that solves a batch to one that gives its `Answers`."""

    def with_loss(batch, *rest):
        solutions = solve(batch, *rest)
        return loss(solutions.x), solutions

    def answer(*arguments):
        if not has_gradient:
            return Answers(solve(*arguments))
        gradient, solutions = jax.grad(with_loss, has_aux=True)(*arguments)
        return Answers(solutions, gradient)

    return answer


def rows(tree, index):
    return jax.tree.map(lambda array: np.asarray(array)[index], tree)


def sample_of(batch, size):
    """Problems from all over the batch and at its ends, by their place in it."""
    others = np.random.default_rng(0).permutation(np.arange(1, len(batch) - 1))[: size - 2]
    return {i: Arrays.of(rows(batch, i), sparse=True) for i in [0, *others, len(batch) - 1]}


def faults(sample, found, expected, limits, penalty=None):
    """A sentence for each thing that is wrong. `found` may repeat the problems of `expected`."""
    own, places = jax.device_get(found.solutions), np.array(list(sample))
    originals = np.arange(len(own.status)) % len(expected.solutions.status)
    status, objective, steps = (
        getattr(expected.solutions, name)[originals]
        for name in ("status", "objective", "iterations")
    )
    both_claim = np.isin(own.status, _CLAIMS) & np.isin(status, _CLAIMS)
    is_alike = (own.status == status) & _is_near(own.objective, objective, limits.objective)
    # Without a solution, x and so the objective need not be unique.
    is_alike |= (own.status == status) & np.isin(status, _CLAIMS[2:])
    is_better = np.isin(own.status, _CLAIMS) & ~both_claim
    is_false = [not _holds(sample[i], rows(own, i), limits, penalty) for i in places]
    tests = {
        "claims fail the check in NumPy": (is_false, 0),
        "claims contradict the CPU's": (both_claim & ~is_alike, 0),
        "end otherwise than on the CPU": (~both_claim & ~is_alike & ~is_better, limits.share),
    }
    if found.gradient is not None:
        gradient = _flat(rows(found.gradient, places))
        reference = _flat(rows(expected.gradient, originals[places]))
        distance, size = np.linalg.norm([gradient - reference, reference], axis=2)
        is_close = own.reliable_gradient[places] & (distance <= limits.gradient * (size + 1e-3))
        is_reliable = expected.solutions.reliable_gradient[originals[places]]
        tests["gradients are not finite"] = ~np.isfinite(gradient).all(axis=1), 0
        tests["reliable gradients differ from the CPU's"] = ~is_close[is_reliable], limits.share
    sentences = [
        f"{np.sum(is_wrong)} of {len(is_wrong)} {what}."
        for what, (is_wrong, share) in tests.items()
        if np.sum(is_wrong) > share * len(is_wrong)
    ]
    if np.median(own.iterations) > 2 * np.median(steps) + 1:
        medians = np.median(own.iterations), np.median(steps)
        sentences.append("The median is {:g} steps, and {:g} on the CPU.".format(*medians))
    return sentences


def _is_near(values, references, tolerance):
    return np.abs(values - references) <= tolerance * (1 + np.abs(references))


def _flat(gradient):
    return np.hstack([a.reshape(len(a), a[0].size) for a in jax.tree.leaves(gradient)])


def _holds(problem, solution, limits, penalty):
    if solution.status == Status.INFEASIBLE:
        return proves_infeasible(problem, solution.certificate, limits.certificate)
    if solution.status == Status.UNBOUNDED:
        return proves_unbounded(problem, solution.certificate.ray, limits.certificate)
    if solution.status == Status.RELAXED:
        problem, solution = _as_hard_problem(problem, solution, penalty, limits.eps_abs)
    elif solution.status != Status.SOLVED:
        return True
    return error(problem, solution, limits.eps_rel) <= limits.eps_abs


def _as_hard_problem(problem, solution, penalty, tolerance):
    """The l1 problem and its answer, with variables for the violations above the tolerance."""
    x, wider = np.array(solution.x, float), with_slacks(problem, penalty)
    Gx = problem.G @ x
    excess = np.r_[Gx - Gx.clip(problem.h_lower, problem.h), problem.A @ x - problem.b]
    signs = scipy.sparse.vstack([wider.G, wider.A]).tocsc()[:, len(x) :].T
    slacks = -signs @ excess
    x = np.r_[x, np.where(slacks > tolerance, slacks, 0)]
    z_box = np.r_[solution.z_box, -penalty - signs @ np.r_[solution.z, solution.y].astype(float)]
    return wider, Answer(x, solution.y, solution.z, z_box)
