"""The arrays that the fused kernel's calls take and give.

XLA passes arrays by position. Both sides take the order from here, and otherwise use the names.
"""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, TypeVar


class Array(NamedTuple):
    length: str  # for one problem: a field of `Sizes` in kernel/core/array.h
    dtype: str = "real"  # the solve's precision, or "float32", "int32" or "bool"
    is_optional: bool = False


class Struct(NamedTuple):
    name: str  # in C++
    members: dict[str, "Array | Struct"]
    is_optional: bool = False  # which then holds for each member


class Call(NamedTuple):
    handler: str
    inputs: Struct
    outputs: Struct  # all optional: one that the program does not use is not computed


_Member = TypeVar("_Member", Array, Struct)


def _optional(member: _Member) -> _Member:
    return member._replace(is_optional=True)


_NUMBER, _COUNT, _FLAG = Array("one"), Array("one", "int32"), Array("one", "bool")

# There are n variables, g rows in G, p rows in A, and m = g + p.
DATA = Struct(
    "DataArrays",
    {
        "P": Array("stored_in_P"),
        "G": Array("stored_in_G"),
        "A": Array("stored_in_A"),
        "q": Array("n"),
        "h_lower": _optional(Array("g")),
        "h": Array("g"),
        "b": Array("p"),
        "lb": _optional(Array("n")),
        "ub": _optional(Array("n")),
        "offset": _NUMBER,
        "penalty": _optional(Array("m")),
    },
)

POINT = Struct(
    "PointArrays", {"x": Array("n"), "z": Array("g"), "y": Array("p"), "z_box": Array("n")}
)

SCALING = Struct(
    "ScalingArrays",
    {
        "D": Array("n"),
        "E": Array("m"),
        "cost": _NUMBER,
        "shrinkage": _NUMBER,
        "is_void": Array("m", "bool"),
    },
)

# The network of the `fast` policy. Without one, these lengths are zero.
WEIGHTS = Struct(
    "WeightArrays",
    {
        "hidden": Array("hidden_weights", "float32"),
        "hidden_bias": Array("hidden_units", "float32"),
        "output": Array("hidden_units", "float32"),
        "output_bias": Array("output_units", "float32"),
    },
)

SOLVE = Call(
    "solve",
    Struct(
        "SolveInputs",
        {
            "data": DATA,
            "start": _optional(POINT),
            "weights": WEIGHTS,
            "iterations": _COUNT,  # that were taken before this call
            "budget": _COUNT,  # the primary solver's steps
            "patience": _COUNT,  # its steps without progress
            "fallback_patience": _COUNT,
            "max_iter": _COUNT,
            "falls_back": _FLAG,  # whether the last solver's steps count as `used_fallback`
            "tries_active_set": _FLAG,  # whether a CPU's active-set method may go first
            "usual_steps": Array("unknowns", "int32", is_optional=True),  # of a learned start
            "eps_abs": _NUMBER,
            "eps_rel": _NUMBER,
            "probe": Array("unknowns"),  # a random (x, v), to look for a null space with
            "time_limit": _optional(_NUMBER),  # from which a front end may make the call's deadline
        },
    ),
    Struct(
        "SolveOutputs",
        {
            "point": POINT,
            "certificate": POINT,  # its x is the ray
            "scaling": SCALING,
            "status": _COUNT,
            "objective": _NUMBER,
            "violation": _NUMBER,
            "iterations": _COUNT,
            "used_fallback": _FLAG,
            "reliable_gradient": _FLAG,
        },
        is_optional=True,
    ),
)

VJP = Call(
    "vjp",
    Struct(
        "VjpInputs",
        {
            "data": DATA,
            "point": POINT,
            "scaling": SCALING,
            "is_solved": _FLAG,
            "point_cotangent": POINT,
            "objective_cotangent": _NUMBER,
            "violation_cotangent": _NUMBER,
        },
    ),
    _optional(DATA),  # the gradients
)

CALLS = (SOLVE, VJP)  # on a CPU or a GPU

_NONLINEAR_POINT = Struct("SqpPoint", {"x": Array("n"), "v": Array("m"), "z_box": Array("n")})

# A whole nonlinear solve, on a CPU only.
SQP = Call(
    "sqp",
    Struct(
        "SqpInputs",
        {
            "lower": Array("n"),
            "upper": Array("n"),
            "penalty": Array("m"),
            "data": Array("function_data"),  # what the functions read besides the variables
            "start": _NONLINEAR_POINT,
            "weights": WEIGHTS,
            "max_iter": _COUNT,
            "eps_abs": _NUMBER,
            "eps_rel": _NUMBER,
            "probe": Array("unknowns"),
            "time_limit": _optional(_NUMBER),
        },
    ),
    Struct(
        "SqpOutputs",
        {
            "point": _NONLINEAR_POINT,
            "status": _COUNT,
            "cost_scale": _NUMBER,
            "objective": _NUMBER,
            "violation": _NUMBER,
            "iterations": _COUNT,
            "qp_iterations": _COUNT,
            "reliable_gradient": _FLAG,
        },
        is_optional=True,
    ),
)


def flatten(struct: Struct, values: Mapping[str, Any] | None) -> Iterator[Any]:
    """The values of a nested mapping, in the kernel's order. None stands for absent arrays."""
    if values is not None and values.keys() != struct.members.keys():
        raise TypeError(f"{struct.name} has {list(struct.members)}, not {list(values)}.")
    for name, member in struct.members.items():
        value = None if values is None else values[name]
        yield from flatten(member, value) if isinstance(member, Struct) else [value]


def unflatten(struct: Struct, values: Iterator[Any]) -> dict[str, Any]:
    return {
        name: unflatten(member, values) if isinstance(member, Struct) else next(values)
        for name, member in struct.members.items()
    }


def arrays_in(struct: Struct) -> Iterator[Array]:
    for member in struct.members.values():
        yield from arrays_in(member) if isinstance(member, Struct) else [member]
