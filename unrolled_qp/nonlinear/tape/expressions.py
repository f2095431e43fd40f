"""Scalar expressions. Equal ones are one object, and those of known value are plain floats."""

import dataclasses
import enum
import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from unrolled_qp.definitions.instructions import Operation, Place

# Beyond this, XLA's matrix products are the faster way to the derivatives.
_MOST_EXPRESSIONS = 250_000


class UnsupportedError(Exception):
    """Why the kernel cannot take a program."""


class Marker(enum.Enum):
    """The operations that no tape holds."""

    HOLD = enum.auto()  # its operand's value, with no derivative
    STEP = enum.auto()  # zero, with its operand's derivative
    UNKNOWN = enum.auto()  # the result of a primitive with no rule, which may never be needed


_PIECEWISE_CONSTANT = Operation.LESS, Operation.LESS_EQUAL, Operation.EQUAL, Operation.FLOOR
_FOLDED: dict[Any, Callable[..., Any]] = {
    kind: getattr(np, kind.name.lower(), math.erf) for kind in Operation if kind > Operation.STORE
} | {Marker.HOLD: float, Marker.STEP: np.zeros_like}


@dataclasses.dataclass(eq=False, slots=True, repr=False)
class Expression:
    graph: "Graph"
    operation: Operation | Marker
    operands: tuple[Any, ...]
    varies: bool  # whether it has a derivative in the variables
    index: int  # its operands have lower ones

    def __add__(self, other: "Scalar") -> "Scalar":
        return self if other == 0 else self._commuted(Operation.ADD, other)

    def __mul__(self, other: "Scalar") -> "Scalar":
        if other in (0, 1, -1):
            return 0.0 if other == 0 else self if other == 1 else -self
        return self._commuted(Operation.MULTIPLY, other)

    def __sub__(self, other: "Scalar") -> "Scalar":
        return self if other == 0 else self.graph.made(Operation.SUBTRACT, self, other)

    def __rsub__(self, other: float) -> "Scalar":
        return -self if other == 0 else self.graph.made(Operation.SUBTRACT, other, self)

    def __neg__(self) -> "Scalar":
        is_negated = self.operation is Operation.NEGATIVE
        return self.operands[0] if is_negated else self.graph.made(Operation.NEGATIVE, self)

    __radd__, __rmul__ = __add__, __mul__

    def _commuted(self, operation: Operation, other: "Scalar") -> "Expression":
        if isinstance(other, Expression) and other.index < self.index:
            return self.graph.made(operation, other, self)
        return self.graph.made(operation, self, other)


Scalar = Expression | float


class Graph:
    def __init__(self) -> None:
        self._known: dict[tuple[Any, ...], Expression] = {}

    def load(self, place: Place, offset: int, stride: int) -> Expression:
        return self.made(Operation.LOAD, place, int(offset), stride)

    def made(self, operation: Operation | Marker, *operands: Any) -> Expression:
        if (found := self._known.get(key := (operation, *operands))) is None:
            self.require_room(1)
            if operation is Operation.LOAD:
                is_varying = operands[0] is Place.VARIABLES
            else:
                is_varying = operation not in (Marker.HOLD, *_PIECEWISE_CONSTANT) and any(
                    map(varies, operands)
                )
            found = Expression(self, operation, operands, is_varying, len(self._known))
            self._known[key] = found
        return found

    def require_room(self, count: int) -> None:
        if len(self._known) + count > _MOST_EXPRESSIONS:
            raise UnsupportedError(f"they take more than {_MOST_EXPRESSIONS:,} scalar operations")


def varies(value: Any) -> bool:
    return type(value) is Expression and value.varies


def apply(operation: Operation | Marker, *operands: Any) -> Any:
    """Any operation, which is left out where its result is known."""
    first, last = operands[0], operands[-1]
    if operation is Operation.WHERE and (type(first) is not Expression or operands[1] == last):
        return operands[1] if first else last
    unknown = next((operand for operand in operands if type(operand) is Expression), None)
    if unknown is None:
        return float(_FOLDED[operation](*operands))
    if operation in _OPERATORS:
        return _OPERATORS[operation](*operands)
    if operation is Operation.DIVIDE and (first == 0 or last == 1):
        return first
    return unknown.graph.made(operation, *operands)


_OPERATORS: dict[Any, Callable[..., Any]] = {
    Operation.ADD: lambda a, b: a + b,
    Operation.SUBTRACT: lambda a, b: a - b,
    Operation.MULTIPLY: lambda a, b: a * b,
    Operation.NEGATIVE: lambda a: -a,
}


def where(condition: Any, if_true: Any, if_false: Any) -> Any:
    return apply(Operation.WHERE, condition, if_true, if_false)


def divide(a: Any, b: Any) -> Any:
    return apply(Operation.DIVIDE, a, b)


def less(a: Any, b: Any) -> Any:
    return apply(Operation.LESS, a, b)


def absolute(a: Any) -> Any:
    return where(less(a, 0.0), -a, a)


def needed_for(results: Iterable[Any], only_varying: bool = False) -> list[Expression]:
    """All that the results depend on, in an order in which it can be evaluated."""
    found, waiting = set(), list(results)
    while waiting:
        value = waiting.pop()
        if type(value) is Expression and value not in found and (value.varies or not only_varying):
            found.add(value)
            waiting += value.operands
    return sorted(found, key=lambda expression: expression.index)


def without_markers(results: list[Scalar]) -> list[Scalar]:
    """The same values, for when no further derivative is taken."""
    replaced: dict[Any, Scalar] = {}
    for old in needed_for(results):
        if old.operation is Marker.STEP:
            replaced[old] = 0.0
        elif old.operation is Marker.HOLD:
            replaced[old] = replaced.get(old.operands[0], old.operands[0])
        elif replaced and not replaced.keys().isdisjoint(old.operands):
            replaced[old] = apply(old.operation, *(replaced.get(own, own) for own in old.operands))
    return [replaced.get(result, result) for result in results]
