"""JAX's elementwise primitives on scalar expressions. Their derivatives at kinks are JAX's too."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from unrolled_qp.definitions.instructions import Operation
from unrolled_qp.nonlinear.tape.expressions import Marker, absolute, apply, divide, less, where

Rule = Callable[..., Any]

_NAMED: dict[str, Any] = {
    "add_any": Operation.ADD,
    "atan2": Operation.ARCTAN2,
    "div": Operation.DIVIDE,
    "eq": Operation.EQUAL,
    "le": Operation.LESS_EQUAL,
    "lt": Operation.LESS,
    "mul": Operation.MULTIPLY,
    "neg": Operation.NEGATIVE,
    "pow": Operation.POWER,
    "stop_gradient": Marker.HOLD,
    "sub": Operation.SUBTRACT,
} | {
    name: Operation[name.upper()]
    for name in "add cos erf exp expm1 floor log log1p sin sqrt tan tanh".split()  # noqa: SIM905
}
RULES: dict[str, Rule] = {name: functools.partial(apply, kind) for name, kind in _NAMED.items()}
_sqrt, _exp, _expm1, _floor, _atan2, _equal, _at_most = (
    RULES[name] for name in ("sqrt", "exp", "expm1", "floor", "atan2", "eq", "le")
)


def _larger(a: Any, b: Any) -> Any:
    """The mean at a tie shares the derivative, and passes on a NaN."""
    return where(less(a, b), b, where(less(b, a), a, 0.5 * (a + b)))


def _smaller(a: Any, b: Any) -> Any:
    return -_larger(-a, -b)


def _sign(a: Any) -> Any:
    return less(0.0, a) - less(a, 0.0)


def _truncated(a: Any) -> Any:
    return _sign(a) * _floor(absolute(a))


def _rounded(a: Any, is_to_even: bool) -> Any:
    size = absolute(a)
    nearest = _floor(size + 0.5)
    is_odd_tie = _equal(nearest - size, 0.5) * (nearest - 2.0 * _floor(0.5 * nearest))
    return _sign(a) * (nearest - float(is_to_even) * is_odd_tie)


def _logistic(a: Any) -> Any:
    small = _exp(-absolute(a))
    return divide(where(less(a, 0.0), small, 1.0), 1.0 + small)


def _integer_power(a: Any, exponent: int) -> Any:
    if exponent <= 0:
        return divide(1.0, _integer_power(a, -exponent)) if exponent else 1.0
    half = _integer_power(a, exponent // 2)
    return half * half * (a if exponent % 2 else 1.0)


def _selected(index: Any, *cases: Any) -> Any:
    chosen = cases[0]
    for number, case in enumerate(cases[1:], 1):
        chosen = where(index if len(cases) == 2 else _equal(index, float(number)), case, chosen)
    return chosen


RULES |= {
    "abs": absolute,
    "acos": lambda a: _atan2(_sqrt((1.0 - a) * (1.0 + a)), a),
    "asin": lambda a: _atan2(a, _sqrt((1.0 - a) * (1.0 + a))),
    "atan": lambda a: _atan2(a, 1.0),
    "atanh": lambda a: 0.5 * (RULES["log1p"](a) - RULES["log1p"](-a)),
    "ceil": lambda a: -_floor(-a),
    "clamp": lambda low, a, high: where(_at_most(a, low), low, where(_at_most(high, a), high, a)),
    "copy": lambda a: a,
    "cosh": lambda a: 0.5 * (_exp(a) + _exp(-a)),
    "exp2": lambda a: _exp(math.log(2) * a),
    "ge": lambda a, b: _at_most(b, a),
    "gt": lambda a, b: less(b, a),
    "is_finite": lambda a: less(absolute(a), math.inf),
    "logistic": _logistic,
    "max": _larger,
    "min": _smaller,
    "ne": lambda a, b: 1.0 - _equal(a, b),
    "rem": lambda a, b: a - b * _truncated(divide(a, b)),
    "rsqrt": lambda a: divide(1.0, _sqrt(a)),
    "select_n": _selected,
    "sign": _sign,
    "sinh": lambda a: 0.5 * (_expm1(a) - _expm1(-a)),
    "square": lambda a: a * a,
}
_LOGICAL: dict[str, Rule] = {
    "and": lambda a, b: a * b,
    "not": lambda a: 1.0 - a,
    "or": lambda a, b: where(a, 1.0, b),
    "xor": RULES["ne"],
}


def rule_for(name: str, dtype: np.dtype, params: dict[str, Any]) -> Rule | None:
    """For a primitive whose result has this type. Integers and truth values are floats too."""
    if name == "integer_pow":
        return lambda a: _integer_power(a, params["y"])
    if name == "round":
        return lambda a: _rounded(a, params["rounding_method"].name == "TO_NEAREST_EVEN")
    if name == "convert_element_type" and dtype.kind == "b":
        return lambda a: RULES["ne"](a, 0.0)
    if name == "convert_element_type":
        return _truncated if dtype.kind == "i" else RULES["copy"]
    if name == "div" and dtype.kind == "i":
        return lambda a, b: _truncated(divide(a, b))
    return (_LOGICAL if name in _LOGICAL and dtype.kind == "b" else RULES).get(name)
