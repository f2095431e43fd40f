"""Expressions as the instructions that kernel/core/sqp/tape.h runs."""

import struct
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from unrolled_qp.definitions.instructions import Operation, Place
from unrolled_qp.nonlinear.tape.expressions import (
    Marker,
    Scalar,
    UnsupportedError,
    needed_for,
    without_markers,
)


class Store(NamedTuple):
    """Each stage's value goes after that of the stage before."""

    value: Scalar
    place: Place
    offset: int


def encoded(stores: Sequence[Store]) -> list[np.ndarray]:
    """The number of registers and the instructions."""
    values = without_markers([store.value for store in stores])
    destinations: dict[Any, list[Store]] = {}
    for value, store in zip(values, stores, strict=True):
        destinations.setdefault(value, []).append(store)

    # What is loaded or constant takes a register only once it is needed.
    computed = [own for own in needed_for(values) if own.operation is not Operation.LOAD]
    for expression in computed:
        if expression.operation is Marker.UNKNOWN:
            raise UnsupportedError(f"they use {expression.operands[0]}")
    last_use = {operand: expression for expression in computed for operand in expression.operands}
    tape = _Tape()

    def write(value: Any) -> None:
        register = tape.register_of(value)
        for _, place, offset in destinations.pop(value, ()):
            tape.add(Operation.STORE, register, place, offset, 1)
        if value not in last_use:
            tape.release(value)

    for expression in computed:
        write(expression)
        for operand in expression.operands:
            if last_use[operand] is expression:
                tape.release(operand)
    for value in list(destinations):
        write(value)
    return [np.array([tape.size]), np.array(tape.instructions, np.int64)]


class _Tape:
    def __init__(self) -> None:
        self.instructions: list[tuple[int, ...]] = []
        self.size = 0
        self._registers: dict[Any, int] = {}
        self._free: list[int] = []

    def add(self, operation: int, register: int, a: int, b: int = 0, c: int = 0) -> None:
        self.instructions.append((operation, register, a, b, c))

    def register_of(self, value: Any) -> int:
        """It computes the value, unless a register holds it."""
        if value in self._registers:
            return self._registers[value]
        operation = getattr(value, "operation", Operation.CONSTANT)
        if operation is Operation.CONSTANT:
            operands = struct.unpack("2i", struct.pack("d", value))
        elif operation is Operation.LOAD:
            operands = value.operands
        else:
            operands = tuple(map(self.register_of, value.operands))
        if not self._free:
            self._free.append(self.size)
            self.size += 1
        register = self._registers[value] = self._free.pop()
        self.add(operation, register, *operands)
        return register

    def release(self, value: Any) -> None:
        if value in self._registers:
            self._free.append(self._registers.pop(value))
