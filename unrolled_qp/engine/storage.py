"""Solvers as files."""

import dataclasses
import os
from pathlib import Path
from typing import Any

import equinox as eqx
import jax

from unrolled_qp.engine import tensor_file
from unrolled_qp.engine.solver import Solver
from unrolled_qp.methods import FlexQP, InteriorPoint
from unrolled_qp.policies import ActiveSetRule, Fast, Mehrotra

FORMAT = tensor_file.Format("solver", version=1)

# A name in a file keeps its meaning for good: a policy that changes needs a new name.
_METHODS: dict[str, type] = {"flexqp": FlexQP, "interior-point": InteriorPoint}
_POLICIES: dict[str, type] = {"active-set": ActiveSetRule, "mehrotra": Mehrotra, "fast": Fast}


def save_solver(path: str | os.PathLike[str], solver: Solver) -> None:
    """Writes a solver as a safetensors file. A crash leaves any earlier file whole."""
    if not isinstance(solver, Solver):
        raise TypeError(f"Expected save_solver(path, solver), but got a {type(solver).__name__}.")
    tensor_file.write(Path(path), FORMAT, settings_of(solver), tensor_file.named_arrays(solver))


def read_solver(path: Path) -> Solver:
    settings, arrays = tensor_file.read(path, FORMAT)

    def template() -> Solver:
        method, policy = settings["method"], settings["policy"]
        return Solver(
            _METHODS[method["name"]](**method["options"]),
            _POLICIES[policy["name"]](**policy["options"]),
            budget=settings["budget"],
            backend=settings["backend"],
        )

    try:
        shapes = jax.eval_shape(template)
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(
            f"{path} holds a solver that this release does not know ({error}). Upgrade unrolled_qp."
        ) from error
    with jax.ensure_compile_time_eval():  # the weights outlive any trace that asks for them
        return tensor_file.filled(shapes, arrays, path)


def settings_of(solver: Solver) -> dict[str, Any]:
    """All that defines a solver, apart from its weights."""
    return {
        "method": _describe(solver.method, _METHODS),
        "policy": _describe(solver.policy, _POLICIES),
        "budget": solver.budget,
        "backend": solver.backend,
    }


def _describe(part: eqx.Module, known: dict[str, type]) -> dict[str, Any]:
    name = next((name for name, kind in known.items() if type(part) is kind), None)
    if name is None:
        raise ValueError(f"{type(part).__name__} is not built in, so it cannot be saved.")
    static = [field.name for field in dataclasses.fields(part) if field.metadata.get("static")]
    return {"name": name, "options": {field: getattr(part, field) for field in static}}
