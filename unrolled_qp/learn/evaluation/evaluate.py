"""Comparing solvers on a batch."""

import os
import time
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from unrolled_qp.engine import arguments
from unrolled_qp.engine.batching import programs
from unrolled_qp.engine.batching.groups import in_groups
from unrolled_qp.engine.core.plan import Plan, Task, plan_for, task_for
from unrolled_qp.engine.path import Path
from unrolled_qp.engine.status.termination import is_success
from unrolled_qp.learn.data import dataset
from unrolled_qp.learn.data.dataset import Batch, Examples
from unrolled_qp.learn.evaluation import osqp_termination
from unrolled_qp.learn.evaluation.results import Evaluation, Result
from unrolled_qp.learn.measure import Measure
from unrolled_qp.learn.progress import progress_bar
from unrolled_qp.problem import integers
from unrolled_qp.solvers.catalogue import SolverLike, resolve
from unrolled_qp.solvers.solver import Solver


def evaluate(
    solvers: Mapping[str, SolverLike] | Iterable[SolverLike] | SolverLike,
    problems: dataset.Problems,
    *,
    eps_abs: float = 1e-3,
    eps_rel: float = 0.0,
    max_iter: int = 4000,
    penalty: Any = None,
    warm_start: Any = None,
    fallback: bool = False,
    test: str = "strict",
    seed: int = 0,
    progress: bool = False,
) -> Evaluation:
    """Solves all problems with each solver, in float64. Print the result, or call its `plot`.

    Args:
        solvers: Names, paths or `Solver`s, or a dictionary of them by the labels to show.
        problems: A batch, or a list or dictionary of problems or batches.
        eps_abs: As in `solve`.
        eps_rel: As in `solve`.
        max_iter: As in `solve`.
        penalty: As in `train`. A `RELAXED` problem counts as solved.
        warm_start: As in `train`.
        fallback: As in `solve`, but off by default.
        test: The termination test: "strict" is that of `solve`, and "osqp" is OSQP's looser one.
        seed: Fixes the draws of stochastic solvers.
        progress: Whether to show a bar on standard error.
    """
    is_plain = not fallback and penalty is None and warm_start is None
    if test not in ("strict", "osqp") or (test == "osqp" and not is_plain):
        raise ValueError(
            f'test is {test!r}. Give "strict", or "osqp" without the fallback, a penalty or a warm '
            "start."
        )
    labelled, seed = _labelled(solvers), integers.seed(seed)
    options = {"eps_abs": eps_abs, "eps_rel": eps_rel, "max_iter": max_iter, "fallback": fallback}
    with jax.enable_x64(True):
        batches = dataset.batches_of(problems, penalty, warm_start)
        if not batches:
            raise ValueError("There are no problems. Give a batch, or a list of them.")
        batches = [batch._replace(problems=jax.device_put(batch.problems)) for batch in batches]
        examples = [dataset.examples_of(batch, is_supervised=False)[0] for batch in batches]
        results = {}
        with progress_bar("evaluating", 0, len(labelled), progress) as bar:
            for label, solver in labelled.items():
                results[label] = _result(solver, batches, options, test, seed)
                bar.update()

    def residuals(label: str, steps: int) -> np.ndarray:
        measure = Measure(_largest_residual, integers.positive("steps", steps))
        with jax.enable_x64(True):
            pairs: Iterable[tuple[Examples, Array]] = zip(
                examples, _keys(seed, batches), strict=True
            )
            return _in_order(batches, [measure.of_each(labelled[label], *pair) for pair in pairs])

    return Evaluation(results, residuals)


def _labelled(solvers: Any) -> dict[str, Solver]:
    if isinstance(solvers, Mapping):
        labelled = {str(label): resolve(solver) for label, solver in solvers.items()}
    else:
        labelled = {}
        for given in (
            [solvers] if isinstance(solvers, Solver | str | os.PathLike | None) else solvers
        ):
            solver = resolve(given)
            label = type(solver.policy).__name__ if given is solver else str(given or "default")
            labelled[f"{label} ({len(labelled) + 1})" if label in labelled else label] = solver
    if not labelled:
        raise ValueError('There are no solvers. Give a list like ["osqp", "default"].')
    return labelled


def _result(solver: Solver, batches: list[Batch], options: Any, test: str, seed: int) -> Result:
    count = _by_osqp_test if test == "osqp" else _by_status
    # A first run keeps compiling out of the time. `solve_batch` compiles some parts lazily.
    warm_up = options | {"max_iter": 0} if test == "osqp" else options
    seconds, parts = 0.0, []
    for batch, key in zip(batches, _keys(seed, batches), strict=True):
        count(solver, batch, warm_up, key)
        start = time.perf_counter()
        parts.append(count(solver, batch, options, key))
        seconds += time.perf_counter() - start
    is_solved, steps = (_in_order(batches, part) for part in zip(*parts, strict=True))
    return Result(is_solved, steps, seconds / len(steps))


def _by_status(solver: Solver, batch: Batch, options: Any, key: Array) -> tuple[np.ndarray, ...]:
    solutions = batch.examples.solve(solver, **options, key=key)
    return is_success(np.asarray(solutions.status)), np.asarray(solutions.iterations)


def _by_osqp_test(solver: Solver, batch: Batch, options: Any, key: Array) -> tuple[np.ndarray, ...]:
    problems = batch.problems
    tasks = task_for(problems, None, None, arguments.keys_for(solver, key, problems.batch_shape))
    plan = plan_for(tasks, solver, **options, smoothing=0)
    return tuple(map(np.asarray, programs.call(_each_by_osqp_test, tasks, plan)))


def _each_by_osqp_test(tasks: Task, plan: Plan) -> tuple[Array, Array]:
    return jax.vmap(lambda task: in_groups(osqp_termination.steps_to_pass, task, plan))(tasks)


def _keys(seed: int, batches: list[Batch]) -> Array:
    return jax.random.split(jax.random.key(seed), len(batches))


def _in_order(batches: list[Batch], parts: Iterable[np.ndarray]) -> np.ndarray:
    """One entry for each problem, as the caller listed them."""
    items = np.concatenate([batch.items for batch in batches])
    return np.concatenate(list(parts))[np.argsort(items, kind="stable")]


def _largest_residual(path: Path) -> Float[Array, " points"]:
    return jnp.maximum(jnp.abs(path.residual).max(axis=1), jnp.abs(path.gap))
