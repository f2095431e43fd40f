"""The definitions as C++ headers."""

import enum
import inspect
import re

from unrolled_qp.definitions import constants, digest, operands
from unrolled_qp.definitions.constants import ByPrecision
from unrolled_qp.definitions.instructions import Operation, Place
from unrolled_qp.definitions.operands import Struct
from unrolled_qp.definitions.statuses import Stage, Status


def headers() -> dict[str, str]:
    """The text of each file in kernel/core/generated."""
    instructions = _in_namespace("tape", [_enum(Operation), _enum(Place)])
    return {
        "constants.h": _header("constants.py", _constants()),
        "statuses.h": _header("statuses.py", [_enum(Status), _enum(Stage)], "<cstdint>"),
        "operands.h": _header("operands.py", _structs(), '"../array.h"'),
        "instructions.h": _header("instructions.py", [instructions], "<cstdint>"),
        "digest.h": _header("", [f'constexpr char kDigest[] = "{digest()}";']),
    }


def cpp_name(name: str) -> str:
    return "k" + name.title().replace("_", "")


def _header(source: str, blocks: list[str], include: str | None = None) -> str:
    notice = f"// Generated from unrolled_qp/definitions/{source} by `make headers`. Do not edit."
    opening = [f"{notice}\n#pragma once", *([f"#include {include}"] if include else [])]
    return "\n\n".join([*opening, _in_namespace("unrolled_qp", blocks)]) + "\n"


def _in_namespace(name: str, blocks: list[str]) -> str:
    return "\n\n".join([f"namespace {name} {{", *blocks, f"}}  // namespace {name}"])


def _constants() -> list[str]:
    """The integers, and then the real numbers in a namespace for each precision."""
    reasons = {
        name: reason
        for reason, name in re.findall(r"^# (.+)\n(\w+) = ", inspect.getsource(constants), re.M)
    }
    integers, doubles, floats = [], [], []
    for name in filter(str.isupper, vars(constants)):
        if name not in reasons:
            raise ValueError(f"{name} has no reason. Give one in a comment on the line above it.")
        value, reason, symbol = getattr(constants, name), f"// {reasons[name]}", cpp_name(name)
        if isinstance(value, int):
            integers.append(f"{reason}\nconstexpr int {symbol} = {value};")
            continue
        real = value if isinstance(value, ByPrecision) else ByPrecision(value, value)
        doubles.append(f"{reason}\nconstexpr double {symbol} = {real.float64!r};")
        floats.append(f"constexpr float {symbol} = {real.float32!r};")
    return [
        "\n".join(integers),
        _in_namespace("float64", ["\n".join(doubles)]),
        _in_namespace("float32", ["\n".join(floats)]),
    ]


def _enum(kind: type[enum.IntEnum]) -> str:
    members = "".join(f"  {cpp_name(member.name)} = {member.value},\n" for member in kind)
    return f"enum {kind.__name__} : int32_t {{\n{members}}};"


def _structs() -> list[str]:
    texts: dict[str, str] = {}

    def add(struct: Struct) -> None:
        for member in struct.members.values():
            if isinstance(member, Struct):
                add(member)
        texts.setdefault(struct.name, _struct(struct))

    for call in (*operands.CALLS, operands.SQP):
        add(call.inputs)
        add(call.outputs)
    return list(texts.values())


def _struct(struct: Struct) -> str:
    fields, visits = [], []
    for name, member in struct.members.items():
        is_optional = "true" if member.is_optional else "is_optional"
        if isinstance(member, Struct):
            fields.append(f"  {member.name} {name};")
            visits.append(f"    {name}.each(sizes, {is_optional}, visit);")
        else:
            expected = f"sizes.{member.length}, Type::{cpp_name(member.dtype)}, {is_optional}"
            fields.append(f"  Array {name};")
            visits.append(f'    visit({name}, Expected{{"{name}", {expected}}});')
    each = [
        "  template <typename Visit>",
        "  void each(const Sizes& sizes, bool is_optional, Visit&& visit) {",
        *visits,
        "  }",
    ]
    return "\n".join([f"struct {struct.name} {{", *fields, "", *each, "};"])
