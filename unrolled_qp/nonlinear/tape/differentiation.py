"""Derivatives of expressions, as further expressions. Those that are always zero are left out."""

import collections
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from unrolled_qp.definitions.instructions import Operation
from unrolled_qp.nonlinear.tape.expressions import (
    Expression,
    Marker,
    Scalar,
    apply,
    divide,
    needed_for,
    varies,
    where,
)


def _of_power(y: Any, a: Any, b: Any) -> tuple[Any, Any]:
    by_base = where(apply(Operation.EQUAL, b, 0.0), 0.0, b * apply(Operation.POWER, a, b - 1))
    return by_base, y * apply(Operation.LOG, where(apply(Operation.EQUAL, a, 0.0), 1.0, a))


# The partial derivatives of y = operation(a, b).
_PARTIALS: dict[Any, Callable[..., tuple[Any, ...]]] = {
    Marker.STEP: lambda y, a: (1.0,),
    Operation.ADD: lambda y, a, b: (1.0, 1.0),
    Operation.SUBTRACT: lambda y, a, b: (1.0, -1.0),
    Operation.MULTIPLY: lambda y, a, b: (b, a),
    Operation.DIVIDE: lambda y, a, b: (divide(1.0, b), -y * divide(1.0, b)),
    Operation.NEGATIVE: lambda y, a: (-1.0,),
    Operation.SQRT: lambda y, a: (divide(0.5, y),),
    Operation.POWER: _of_power,
    Operation.EXP: lambda y, a: (y,),
    Operation.EXPM1: lambda y, a: (y + 1.0,),
    Operation.LOG: lambda y, a: (divide(1.0, a),),
    Operation.LOG1P: lambda y, a: (divide(1.0, a + 1.0),),
    Operation.SIN: lambda y, a: (apply(Operation.COS, a),),
    Operation.COS: lambda y, a: (-apply(Operation.SIN, a),),
    Operation.TAN: lambda y, a: (1.0 + y * y,),
    Operation.ARCTAN2: lambda y, a, b: (divide(b, a * a + b * b), divide(-a, a * a + b * b)),
    Operation.TANH: lambda y, a: ((1.0 + y) * (1.0 - y),),
    Operation.ERF: lambda y, a: (2 / math.sqrt(math.pi) * apply(Operation.EXP, -(a * a)),),
}


def gradient(terms: Sequence[tuple[Any, Any]], variables: Sequence[Expression]) -> list[Scalar]:
    """Of the sum of `weight * value` over the pairs, with the weights held. In reverse mode."""
    adjoints: dict[Any, Any] = collections.defaultdict(float)
    for weight, value in terms:
        adjoints[value] += weight
    for result in reversed(needed_for(adjoints, only_varying=True)):
        for operand, times in _links(result):
            adjoints[operand] += times(adjoints[result])
    return [adjoints[variable] for variable in variables]


def jacobian(
    results: Sequence[Scalar], variables: Sequence[Expression]
) -> list[Mapping[int, Scalar]]:
    """For each result, its derivatives by the variables' indices. In forward mode."""
    tangents: dict[Any, Any] = {variable: {j: 1.0} for j, variable in enumerate(variables)}
    for result in needed_for(results, only_varying=True):
        own = tangents.setdefault(result, {})
        for operand, times in _links(result):
            for j, tangent in tangents[operand].items():
                own[j] = own.get(j, 0.0) + times(tangent)
    return [
        {j: value for j, value in sorted(tangents.get(result, {}).items()) if value != 0}
        for result in results
    ]


def _links(result: Expression) -> list[tuple[Expression, Callable[[Any], Any]]]:
    """Each varying operand, with the function that multiplies by its partial derivative."""
    operands = result.operands
    if result.operation is Operation.LOAD:
        return []
    if result.operation is Operation.WHERE:  # no product, since the other side may be NaN
        links: Any = (
            (operands[1], lambda seed: where(operands[0], seed, 0.0)),
            (operands[2], lambda seed: where(operands[0], 0.0, seed)),
        )
        return [link for link in links if varies(link[0])]
    return [
        (operand, lambda seed, partial=partial: partial * seed)  # type: ignore[misc]
        for operand, partial in zip(
            operands, _PARTIALS[result.operation](result, *operands), strict=True
        )
        if varies(operand)
    ]
