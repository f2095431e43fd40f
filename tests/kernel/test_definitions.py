"""What the JAX code and the kernel share is written once, and neither side can drift from it."""

import re

import pytest

from tests.helpers import ROOT
from unrolled_qp import definitions
from unrolled_qp.definitions import constants, operands
from unrolled_qp.definitions.headers import cpp_name, headers
from unrolled_qp.kkt.native import library

CORE = ROOT / "kernel" / "core"
SOLVER_FOLDERS = ("problem", "kkt", "methods", "status", "engine", "derivative")


def cpp_code(path):
    return re.sub(r"//.*", "", path.read_text())


def test_the_generated_headers_are_up_to_date():
    stored = {path.name: path.read_text() for path in (CORE / "generated").glob("*.h")}
    assert stored == headers(), "run `make headers`"


def test_the_kernel_was_built_from_these_definitions():
    assert library.why_unavailable() is None


@pytest.mark.parametrize(
    ("name", "value", "line"),
    [
        ("POLISHING_STEPS", 9, "constexpr int kPolishingSteps = 9;"),
        ("PROGRESS", 0.25, "constexpr double kProgress = 0.25;"),
        ("LEAST_GAP", constants.ByPrecision(1e-12, 3e-6), "constexpr float kLeastGap = 3e-06;"),
    ],
)
def test_a_changed_constant_changes_the_header_and_outdates_the_kernel(
    name, value, line, monkeypatch
):
    assert line not in headers()["constants.h"]
    monkeypatch.setattr(constants, name, value)
    assert line in headers()["constants.h"]
    assert "built from other definitions" in library.why_unavailable.__wrapped__()


def test_reordered_operands_outdate_the_kernel(monkeypatch):
    before, inputs = definitions.digest(), operands.SOLVE.inputs
    swapped = inputs._replace(members=dict(reversed(inputs.members.items())))
    monkeypatch.setattr(operands, "CALLS", (operands.SOLVE._replace(inputs=swapped), operands.VJP))
    assert definitions.digest() != before


def test_both_sides_use_each_constant():
    python = [p for p in (ROOT / "unrolled_qp").rglob("*.py") if p.parent.name != "definitions"]
    cpp = {*CORE.rglob("*.h"), *CORE.parent.rglob("*.cc")} - {*CORE.glob("generated/*")}
    in_python = set(re.findall(r"\w+", " ".join(path.read_text() for path in python)))
    in_cpp = set(re.findall(r"\w+", " ".join(map(cpp_code, cpp))))
    names = [name for name in vars(constants) if name.isupper()]
    assert [name for name in names if name not in in_python] == []
    # The kernel needs only LEAST_PENALTY and FAST_LOG_LIMIT, which follow from this one.
    assert [name for name in names if cpp_name(name) not in in_cpp] == ["PENALTY_LIMIT"]


def test_the_kernels_solver_has_no_number_of_its_own():
    """A tolerance or a count typed there would have a twin in JAX that nothing checks."""
    in_formulas = {"0", "1", "2", "3", "4", "2.0f"}
    found = {
        (path.name, number)
        for folder in SOLVER_FOLDERS
        for path in (CORE / folder).glob("*.h")
        for number in re.findall(r"(?<![\w.])\d[\w.]*(?:(?<=[ep])-\d+)?", cpp_code(path))
    }
    assert {number for _, number in found} >= {"0", "1"}
    assert [(name, number) for name, number in found if number not in in_formulas] == []


def test_operands_are_matched_by_name():
    point = {"z_box": 4, "y": 3, "z": 2, "x": 1}
    assert operands.unflatten(operands.POINT, operands.flatten(operands.POINT, point)) == point
    with pytest.raises(TypeError, match="PointArrays has"):
        list(operands.flatten(operands.POINT, point | {"ray": 5}))
