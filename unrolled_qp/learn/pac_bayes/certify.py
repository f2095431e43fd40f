"""Certificates of how a solver does on unseen problems."""

from typing import Any

import jax
import numpy as np

from unrolled_qp.engine.status.termination import is_success
from unrolled_qp.learn import loss_names, losses
from unrolled_qp.learn.data import dataset
from unrolled_qp.learn.data.dataset import Batch
from unrolled_qp.learn.data.digests import digests_of_problems
from unrolled_qp.learn.measure import Measure
from unrolled_qp.learn.pac_bayes.bounds import risk_bound
from unrolled_qp.learn.path import needs_reference
from unrolled_qp.learn.progress import progress_bar
from unrolled_qp.problem import integers
from unrolled_qp.problem.qp import QP, sizes_of
from unrolled_qp.problem.shapes import MATRICES
from unrolled_qp.problem.sparse import as_sparse
from unrolled_qp.solvers.catalogue import SolverLike, resolve
from unrolled_qp.solvers.record import ALGORITHM_VERSION, PACCertificate
from unrolled_qp.solvers.solver import Solver, backend_for, digest_of, has_stale_record


def certify(
    solver: SolverLike,
    problems: dataset.Problems,
    *,
    max_iter: int = 30,
    eps_abs: float = 1e-3,
    eps_rel: float = 0.0,
    penalty: Any = None,
    warm_start: Any = None,
    loss: str | losses.Loss = "log-residual",
    depth: int | None = None,
    confidence: float = 0.99,
    repeats: int = 2,
    seed: int = 0,
    progress: bool = False,
) -> PACCertificate:
    """Bounds on a solver's expected loss, and on the share of new problems that it fails to solve.

    It runs in float64 and without the fallback. Print the result to see its assumptions.

    Args:
        solver: A stochastic solver gets PAC-Bayes bounds, and its posterior may have been trained
            on `problems`. Any other gets Chernoff's bounds.
        problems: Independent draws from the distribution to cover, which the policy's own weights
            have never seen. A batch, or a list or dictionary of problems or batches.
        max_iter: A problem fails unless it is `SOLVED` or `RELAXED` within so many steps.
        eps_abs: As in `solve`.
        eps_rel: As in `solve`.
        penalty: As in `train`. It counts as a part of each problem.
        warm_start: Likewise.
        loss: The name of a loss within 0 and 1, or a function whose values are clipped to that.
        depth: The number of steps that the loss unrolls. None is `max_iter`.
        confidence: The probability, over the sample and the draws, that both bounds hold.
        repeats: How often a stochastic solver's weights are drawn for each problem.
        seed: Fixes those draws.
        progress: Whether to show a bar on standard error.
    """
    solver, function = resolve(solver), loss_names.resolve(loss, is_bounded=True)
    max_iter = integers.positive("max_iter", max_iter)
    depth = max_iter if depth is None else integers.positive("depth", depth)
    repeats = integers.positive("repeats", repeats) if solver.posterior else 1
    if not 0 < confidence < 1:
        raise ValueError(f"confidence is {confidence!r}. Give a number between 0 and 1, like 0.99.")

    with jax.enable_x64(True):
        batches = dataset.batches_of(problems, penalty, warm_start)
        count = require_unseen(solver, batches)
        options: Any = {"max_iter": max_iter, "eps_abs": float(eps_abs), "eps_rel": float(eps_rel)}
        keys = jax.random.split(jax.random.key(integers.seed(seed)), (repeats, len(batches)))
        measure = Measure(function, depth)
        is_supervised = needs_reference(function, batches[0].problems, depth)
        total_loss, total_failures = 0.0, 0
        with progress_bar("certifying", 0, count * repeats, progress) as bar:
            for batch, own_keys in zip(batches, keys.T, strict=True):
                examples, is_usable = dataset.examples_of(batch, is_supervised)
                for key in own_keys:
                    total_loss += _total_loss(measure.of_each(solver, examples, key), is_usable)
                    solutions = examples.solve(solver, **options, fallback=False, key=key)
                    total_failures += int(np.sum(~is_success(np.asarray(solutions.status))))
                    bar.update(len(batch.problems))
        mean_loss, failures = total_loss / (count * repeats), total_failures / (count * repeats)
        divergence = float(solver.posterior.divergence) if solver.posterior else None

    delta = (1 - confidence) / 2  # for each of the two bounds
    return PACCertificate(
        loss_bound=risk_bound(mean_loss, count, repeats, divergence, delta),
        failure_bound=risk_bound(failures, count, repeats, divergence, delta),
        confidence=float(confidence),
        sample_loss=mean_loss,
        sample_failures=failures,
        loss=loss_names.name_of(loss),
        depth=depth,
        **options,
        problems=count,
        repeats=repeats,
        divergence=divergence,
        sizes=len({tuple(sizes_of(batch.problems).values()) for batch in batches}),
        patterns=len({pattern for batch in batches for pattern in _patterns(batch.problems)}),
        known_unseen=_knows_its_problems(solver),
        has_penalty=penalty is not None,
        has_warm_start=warm_start is not None,
        algorithm=ALGORITHM_VERSION,
        backend=backend_for(solver.backend),
        solver_digest=digest_of(solver),
    )


def require_unseen(solver: Solver, batches: list[Batch]) -> int:
    """The number of problems, provided that none is a repeat or has shaped the prior."""
    labels: dict[int, str] = {}
    for batch in batches:
        for digest, label in zip(digests_of_problems(batch.problems), batch.labels, strict=True):
            if digest in solver.record.seen:
                raise ValueError(
                    f"The solver's policy was trained on problem {label}, so a bound from these "
                    "problems would not hold. Give new ones, such as those of another seed."
                )
            if labels.setdefault(digest, label) != label:
                raise ValueError(
                    f"Problem {label} repeats problem {labels[digest]}. A bound needs independent "
                    "draws, so give each problem once."
                )
    if not labels:
        raise ValueError("There are no problems. Give some hundreds, drawn independently.")
    return len(labels)


def _knows_its_problems(solver: Solver) -> bool:
    if solver.record.seen:
        return not has_stale_record(solver)
    return solver.start is None and not jax.tree.leaves(solver.policy)


def _total_loss(values: np.ndarray, is_usable: np.ndarray) -> float:
    """A problem with no reference solution, or no finite loss, counts as the worst loss, 1."""
    return float(np.where(is_usable & np.isfinite(values), values, 1).sum())


def _patterns(batch: QP) -> set[int]:
    """Hashes of where each problem's nonzeros are. P's diagonal is always part of the system."""
    found = []
    for name in MATRICES:
        matrix = as_sparse(np.asarray(m) if isinstance(m := getattr(batch, name), jax.Array) else m)
        pattern = matrix.pattern
        counts = (pattern.rows != pattern.columns) | (name != "P")
        each = np.asarray(matrix.values) != 0
        found.append([hash((pattern.shape, pattern.keys[counts & own].tobytes())) for own in each])
    return set(map(hash, zip(*found, strict=True)))
