"""Solvers as files."""

import dataclasses
import os
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np

from unrolled_qp import methods, policies
from unrolled_qp.solvers import tensor_file
from unrolled_qp.solvers.predictor import Predictor
from unrolled_qp.solvers.record import PACCertificate, fields_of
from unrolled_qp.solvers.solver import Solver, digest_of, has_stale_record, options_of, with_record
from unrolled_qp.solvers.start import LearnedStart, is_own

# Version 1 has no posterior, no certificate and no record of the problems seen. A certificate of
# version 2 is always about cold starts without a penalty. Version 3 has no start, and its
# certificate names no algorithm or back end.
FORMAT = tensor_file.Format("solver", version=4)
CHECKPOINT = tensor_file.Format("checkpoint", version=2)
BEST = "best"  # under which a checkpoint of `train` holds the content of a solver's file

Stored = tuple[dict[str, Any], dict[str, Any]]  # the settings and the arrays

# A name in a file never changes its meaning: a policy that changes needs a new name.
_METHODS: dict[str, type] = {
    "admm": methods.ADMM,
    "flexqp": methods.FlexQP,
    "interior-point": methods.InteriorPoint,
    "irwa": methods.IRWA,
    "osqp": methods.OSQP,
    "regularised-interior-point": methods.RegularisedInteriorPoint,
}
_POLICIES: dict[str, type] = {
    "active-set": policies.ActiveSetRule,
    "adal": policies.ADALRule,
    "deep-flexqp": policies.DeepFlexQP,
    "deep-osqp": policies.DeepOSQP,
    "fast": policies.Fast,
    "fixed-decay": policies.FixedDecay,
    "irwa": policies.IRWARule,
    "learned-decay": policies.LearnedDecay,
    "mehrotra": policies.Mehrotra,
    "osqp": policies.OSQPRule,
    "relaxation": policies.Relaxation,
    "rlqp": policies.RLQP,
    "superadmm": policies.SuperADMM,
}


def save_solver(
    path: str | os.PathLike[str], solver: Solver, *, certificate: PACCertificate | None = None
) -> None:
    """Writes a solver as a safetensors file. A crash leaves any earlier file whole.

    Args:
        path: The file, in a folder that exists.
        solver: Its settings, its weights and its record of training problems are saved.
        certificate: What `certify` gave for this solver. None is the solver's own, if it has one.
    """
    if not isinstance(solver, Solver):
        raise TypeError(f"Expected save_solver(path, solver), but got a {type(solver).__name__}.")
    tensor_file.write(Path(path), FORMAT, *stored(solver, certificate))


def stored(solver: Solver, certificate: PACCertificate | None = None) -> Stored:
    settings, arrays = settings_of(solver), tensor_file.named_arrays(solver)
    if (certificate := certificate or solver.certificate) is not None:
        if getattr(certificate, "solver_digest", None) != digest_of(solver):
            raise ValueError("certificate is not about this solver. Give certify(solver, ...).")
        settings["certificate"] = fields_of(certificate)
    for index, predictor in enumerate(
        () if is_own(solver.start) or not solver.start else solver.start.predictors
    ):
        arrays |= {f"start.{index}.{name}": array for name, array in predictor.stored()[1].items()}
    if solver.record.seen:
        arrays["seen"] = np.array(sorted(solver.record.seen), np.uint64)
    if has_stale_record(solver):
        settings["has_stale_record"] = True
    return settings, arrays


def read_stored(path: Path) -> Stored:
    """What a solver's file holds, or the best solver of a checkpoint in that form."""
    settings, arrays = tensor_file.read(path, FORMAT, CHECKPOINT)
    if "solver" not in settings:
        return settings, arrays
    if "trials" in settings:
        raise ValueError(f"{path} is a checkpoint of tune. Repeat that call to get its solver.")
    # Version 1 has the best weights only in the state of the run, and no record of its problems.
    prefix = f"{BEST}." if BEST in settings else "best_solver."
    own = {name.removeprefix(prefix): a for name, a in arrays.items() if name.startswith(prefix)}
    return settings.get(BEST, settings["solver"][0]), own


def read_solver(path: Path, like: Solver | None = None) -> Solver:
    settings, arrays = read_stored(path)
    seen = frozenset(map(int, arrays.pop("seen", ())))
    parts = {"method": _METHODS, "policy": _POLICIES}
    own = {role: _own_part(path, settings.get(role, {}), like, role) for role in (*parts, "start")}
    of_start = {} if own["start"] is not None else taken_start_arrays(arrays)

    def template() -> Solver:
        method, policy = (
            own[role] or known[settings[role]["name"]](**settings[role]["options"])
            for role, known in parts.items()
        )
        start = own["start"] if own["start"] is not None else learned_start(settings, of_start)
        budget, backend = settings["budget"], settings["backend"]
        solver = Solver(method, policy, budget=budget, backend=backend, start=start)
        return solver.stochastic(**settings["posterior"]) if "posterior" in settings else solver

    try:
        shapes = jax.eval_shape(template)
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(
            f"{path} holds a solver that this release does not know ({error}). Upgrade unrolled_qp."
        ) from error
    with jax.ensure_compile_time_eval():  # the weights outlive any trace that asks for them
        solver = tensor_file.filled(shapes, arrays, path)
    solver = with_record(solver, seen, bool(seen) and "has_stale_record" not in settings)
    if "certificate" not in settings:
        return solver
    certificate = PACCertificate(**settings["certificate"], solver_digest=digest_of(solver))
    record = dataclasses.replace(solver.record, certificate=certificate)
    return dataclasses.replace(solver, record=record)


def taken_start_arrays(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {name: arrays.pop(name) for name in list(arrays) if name.startswith("start.")}


def learned_start(settings: dict[str, Any], arrays: dict[str, np.ndarray]) -> LearnedStart | None:
    if "start" not in settings:
        return None
    predictors = []
    for index, own in enumerate(settings["start"]["predictors"]):
        names = (name for name in arrays if name.startswith(f"start.{index}."))
        predictors.append(Predictor.restored(own, {n.split(".")[2]: arrays[n] for n in names}))
    return LearnedStart(tuple(predictors))


def settings_of(solver: Solver) -> dict[str, Any]:
    """All that defines a solver, apart from its weights."""
    optional = {"posterior": options_of(solver.posterior)} if solver.posterior else {}
    if is_own(solver.start):
        optional["start"] = _describe_own(solver.start)
    elif solver.start:
        optional["start"] = {"predictors": [each.stored()[0] for each in solver.start.predictors]}
    return {
        "method": _describe(solver.method, _METHODS),
        "policy": _describe(solver.policy, _POLICIES),
        "budget": solver.budget,
        "backend": solver.backend,
    } | optional


def _describe(part: eqx.Module, known: dict[str, type]) -> dict[str, Any]:
    name = next((name for name, kind in known.items() if type(part) is kind), None)
    return _describe_own(part) if name is None else {"name": name, "options": options_of(part)}


def _describe_own(part: Any) -> dict[str, Any]:
    """Enough to tell whether a part that the caller builds again is the saved one."""
    plain = bool, int, float, str, type(None)
    options = {name: value for name, value in options_of(part).items() if isinstance(value, plain)}
    shapes = {name: list(np.shape(leaf)) for name, leaf in tensor_file.named_arrays(part).items()}
    return {
        "class": type(getattr(part, "module", part)).__name__,
        "options": options,
        "shapes": shapes,
    }


def _own_part(path: Path, saved: dict[str, Any], like: Solver | None, role: str) -> Any:
    """The caller's method, policy or start, if the file's is not built in. No file can run code."""
    if "class" not in saved:
        return None
    part = getattr(like, role, None)
    if part is None or _describe_own(part) != saved:
        raise ValueError(
            f"{path} holds the {role} {saved['class']}, which is not built in. In Python, build a "
            f"solver with that class, the same sizes and the options {saved['options']}, and pass "
            "it to load_solver as like=."
        )
    return part
