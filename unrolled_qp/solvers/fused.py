"""The solvers that the kernel implements, as plain numbers. None of this starts JAX's runtime."""

import dataclasses
import functools
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from unrolled_qp.definitions.constants import FAST_FEATURES, STEP_FRACTION
from unrolled_qp.definitions.operands import WEIGHTS
from unrolled_qp.methods import FlexQP, InteriorPoint
from unrolled_qp.policies import Fast, Mehrotra
from unrolled_qp.problem.layout import Layout
from unrolled_qp.problem.tracing import is_traced
from unrolled_qp.solvers import catalogue, storage, tensor_file
from unrolled_qp.solvers.catalogue import SolverLike
from unrolled_qp.solvers.solver import Solver
from unrolled_qp.solvers.start import LearnedStart, is_own

_NO_LIMIT = 2**31 - 1


class Settings(NamedTuple):
    """`Workspace::Settings` of kernel/core/workspace.h, in its order."""

    has_primary: bool
    primary_is_fallback: bool
    falls_back: bool
    budget: int
    patience: int
    fallback_patience: int
    max_iter: int
    eps_abs: float
    eps_rel: float
    counts_active_set_steps: bool
    starts_cold_on_active_set: bool


@dataclasses.dataclass(frozen=True, eq=False)
class FusedSolver:
    """FlexQP with the `fast` policy, or the interior-point method if there are no weights."""

    weights: dict[str, np.ndarray]  # float32 and row-major, in the order of `WeightArrays`
    budget: int
    start: LearnedStart | None = None

    @property
    def parts(self) -> tuple[Any, ...]:
        return self.weights, self.budget, self.start

    @functools.cached_property
    def is_default(self) -> bool:
        default = _builtin("default")
        return default is not None and self._content() == default._content()

    def _content(self) -> tuple[Any, ...]:
        return self.budget, *(weight.tobytes() for weight in self.weights.values())

    def packed_start(self, layout: Layout, has_penalty: bool) -> tuple[np.ndarray, ...]:
        """`StartArrays` of kernel/core/start_network.h, or none."""
        predictor = self.start and self.start.predictor_for(layout, has_penalty)
        return predictor.packed(layout) if predictor else ()

    def settings(
        self, eps_abs: float, eps_rel: float, max_iter: int | None = None, fallback: bool = True
    ) -> Settings:
        """What `plan_for` gives for checked options."""
        has_primary = bool(self.weights)
        falls_back = has_primary and bool(fallback)
        is_alone = has_primary and not falls_back
        last = FlexQP if is_alone else InteriorPoint
        budget, patience, steps = _NO_LIMIT, last.patience, last.default_max_iter
        if falls_back:
            budget, patience, steps = self.budget, max(self.budget // 3, 10), steps + self.budget
        steps = min(steps if max_iter is None else max_iter, _NO_LIMIT)
        limits = budget, patience, last.patience, steps
        on_active_set = max_iter is not None, self.is_default
        roles = has_primary, is_alone, falls_back
        return Settings(*roles, *limits, eps_abs, eps_rel, *on_active_set)

    def in_jax(self) -> Solver:
        """The same solver, for where the kernel cannot run it. This does start the runtime."""
        if not self.weights:
            return Solver(InteriorPoint(), Mehrotra(), budget=self.budget)
        policy = jax.eval_shape(lambda: Fast(width=self.weights["output"].size))
        arrays = {f"network.{name}": weight for name, weight in self.weights.items()}
        policy = tensor_file.filled(policy, arrays, Path())
        return Solver(FlexQP(), policy, budget=self.budget, start=self.start)


def is_implemented(solver: Solver) -> bool:
    """Whether the kernel has its method and policy. A subclass may take other steps."""
    policy = solver.policy
    if (type(solver.method), type(policy)) not in ((FlexQP, Fast), (InteriorPoint, Mehrotra)):
        return False
    has_own_fraction = isinstance(policy, Mehrotra) and policy.step_fraction != STEP_FRACTION
    keeps_factor = isinstance(solver.method, FlexQP) and solver.method.refactor_ratio is not None
    return not (has_own_fraction or keeps_factor)


def is_default(solver: Solver) -> Any:
    """Whether it has the weights of `default`, as a flag that is traced if they are."""
    default = catalogue.resolve("default")
    if solver is default:
        return np.True_
    if not is_implemented(solver) or solver.posterior or is_own(solver.start):
        return np.False_
    own, usual = jax.tree.leaves(solver.policy), jax.tree.leaves(default.policy)
    if solver.budget != default.budget or list(map(np.shape, own)) != list(map(np.shape, usual)):
        return np.False_
    xp: Any = jnp if is_traced(own) else np
    return xp.all(xp.stack(list(map(xp.array_equal, own, usual))))


def fused_solver(solver: SolverLike | FusedSolver) -> FusedSolver | None:
    """None for any other solver, and for one that is stochastic, has a caller's own start or names
    a back end.
    """
    if isinstance(solver, FusedSolver):
        return solver
    if isinstance(solver, Solver):
        return _of_object(solver)
    source = catalogue.source_of(solver)
    return _builtin(source) if isinstance(source, str) else _in_file(source)


@functools.cache
def _builtin(name: str) -> FusedSolver | None:
    if name in catalogue.UNTRAINED:
        return _of_object(catalogue.UNTRAINED[name])
    return _in_file(catalogue.PRETRAINED / f"{name}.safetensors")


@catalogue.cached_by_content
def _in_file(path: Path) -> FusedSolver | None:
    """None for a file with faulty settings too, which `read_solver` will explain."""
    settings, arrays = storage.read_stored(path)
    arrays.pop("seen", None)
    settings.pop("has_stale_record", None)
    start = None
    if "predictors" in settings.get("start", ()):
        start = storage.learned_start(settings, storage.taken_start_arrays(arrays))
        del settings["start"]
    budget, width = settings.get("budget"), np.size(arrays.get("policy.network.output", ()))
    if type(budget) is not int or not 0 < budget <= _NO_LIMIT:
        return None
    plain = storage.settings_of(catalogue.UNTRAINED["interior-point"]) | {"budget": budget}
    if settings == plain and not arrays:
        return FusedSolver({}, budget)
    fast = {
        "method": {"name": "flexqp", "options": {}},
        "policy": {"name": "fast", "options": {"width": width}},
    }
    names = [f"policy.network.{name}" for name in WEIGHTS.members]
    shapes = dict(zip(names, [(width, FAST_FEATURES), (width, 1), (1, width), (1,)], strict=True))
    if settings != plain | fast or {name: a.shape for name, a in arrays.items()} != shapes:
        return None
    return _with_weights((arrays[name] for name in names), budget, start)


def _of_object(solver: Solver) -> FusedSolver | None:
    if not is_implemented(solver) or solver.backend or solver.posterior or is_own(solver.start):
        return None
    leaves = jax.tree.leaves(solver.policy)  # in the order of their names, as in `WeightArrays`
    budget = solver.budget
    return _with_weights(leaves, budget, solver.start) if leaves else FusedSolver({}, budget)


def _with_weights(weights: Iterable[Any], budget: int, start: LearnedStart | None) -> FusedSolver:
    copies = (np.array(weight, np.float32, order="C") for weight in weights)
    return FusedSolver(dict(zip(WEIGHTS.members, copies, strict=True)), budget, start)
