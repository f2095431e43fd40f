"""The instructions of a tape, in which the kernel gets a nonlinear program's functions."""

import enum


class Operation(enum.IntEnum):
    """Each has a register for its result, and three operands. Truth values are one and zero."""

    CONSTANT = 0  # the first two operands are the halves of a float64
    LOAD = 1  # from a `Place`, at an offset plus a stride for each stage
    STORE = 2  # the register, likewise
    ADD = 3
    SUBTRACT = 4
    MULTIPLY = 5
    DIVIDE = 6
    NEGATIVE = 7
    LESS = 8
    LESS_EQUAL = 9
    EQUAL = 10
    WHERE = 11
    SQRT = 12
    FLOOR = 13
    POWER = 14
    EXP = 15
    EXPM1 = 16
    LOG = 17
    LOG1P = 18
    SIN = 19
    COS = 20
    TAN = 21
    ARCTAN2 = 22
    TANH = 23
    ERF = 24


class Place(enum.IntEnum):
    """The arrays that a tape reads, and then those that it writes."""

    VARIABLES = 0
    MULTIPLIERS = 1
    DATA = 2
    COSTS = 3
    ROWS = 4
    GRADIENT = 5
    JACOBIAN = 6
    HESSIAN = 7
