"""A policy's constants: the numbers that are set by hand or by `tune`, and not by training."""

import copy
import dataclasses
import math
import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple, TypeVar

import equinox as eqx

Holder = TypeVar("Holder", bound=eqx.Module)


class Span(NamedTuple):
    """Where `tune` looks for a constant, and the open interval in which it is valid at all."""

    low: float
    high: float
    above: float = 0.0
    below: float = math.inf


RELAXATION = Span(0.5, 1.95, below=2)


def constant(default: float, span: Span) -> Any:
    """A keyword field of a policy."""
    options: Any = {"default": default, "kw_only": True, "metadata": {"span": span}}
    return eqx.field(static=True, converter=_plain, **options)


def _plain(value: Any) -> Any:
    """Converts a number to a Python float, which a file can hold. `check` refuses the rest."""
    is_number = isinstance(value, numbers.Real) or getattr(value, "shape", None) == ()
    return float(value) if is_number else value


def spans_of(policy: eqx.Module) -> dict[str, Span]:
    return {f.name: f.metadata["span"] for f in dataclasses.fields(policy) if "span" in f.metadata}


def check(policy: eqx.Module) -> None:
    for name, (_, _, above, below) in spans_of(policy).items():
        value = getattr(policy, name)
        if not isinstance(value, float) or not above < value < below:
            valid = f"between {above:g} and {below:g}" if below < math.inf else f"above {above:g}"
            raise ValueError(f"{name} is {value!r}. Give a number {valid}.")


def recheck(policy: eqx.Module) -> None:
    """Runs the checks that its constructor would."""
    for kind in type(policy).__mro__:
        if "__check_init__" in vars(kind):
            vars(kind)["__check_init__"](policy)


def with_constants(policy: Holder, values: Mapping[str, Any]) -> Holder:
    """An unchecked copy. With traced values, one program can try them all.

    Such a copy must stay in the function that made it, since JAX treats the fields as static.
    """
    changed = copy.copy(policy)
    for name, value in values.items():
        object.__setattr__(changed, name, value)
    return changed
