"""Exported programs, with each compiler and processor, against `Workspace`."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import unrolled_qp as uq
from benchmarks.known_statuses import STATUSES, known
from tests.export.models import changes_of, in_c_order, models
from tests.export.toolchains import TOOLCHAINS
from tests.helpers import oracle
from unrolled_qp.export.model import sealed

OK, NULL, DATA, ABSENT, SETTINGS, VERSION, MODEL = range(7)
SETUP, SOLVE, UPDATE = ((word, []) for word in ("setup", "solve", "update"))


def drive(programs, name, *lines):
    return list(map(json.loads, programs.run("driver", name, lines=lines)))


def update(changes):
    return [*((name, in_c_order(array)) for name, array in changes.items()), UPDATE]


def workspace_of(name):
    qp, solver, options, _ = models()[name]
    return uq.Workspace(qp, solver, **options)


def assert_same(found, expected):
    assert (found["error"], found["status"]) == (OK, expected.status.name)
    if expected.status == uq.Status.INFEASIBLE:  # whose x and certificate are not unique
        assert_allclose(found["violation"], expected.violation, rtol=1e-5)
        proof = np.concatenate([found[f"certificate.{part}"] for part in ("y", "z", "z_box")])
        assert np.abs(proof).max() >= 1
        return
    for field in ("x", "objective", "violation"):
        assert_allclose(found[field], getattr(expected, field), rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("toolchain", TOOLCHAINS)
def test_a_program_follows_the_workspace_through_a_sequence(built, toolchain):
    seen, same_steps = set(), []
    for name, model in models().items():
        workspace, sequence = workspace_of(name), changes_of(model.qp)
        lines = (line for changes in sequence for line in (*update(changes), SOLVE))
        _, *calls = drive(built(toolchain), name, SETUP, *lines)
        assert_allclose(
            calls[1]["x"], oracle(model.qp, model.options.get("penalty", np.inf)), atol=1e-5
        )
        for changes, updated, solved in zip(sequence, calls[::2], calls[1::2], strict=True):
            try:
                workspace.update(**changes)
                assert updated["error"] == OK
            except ValueError:
                assert updated["error"] == DATA
                seen.add("refused")
            assert_same(solved, expected := workspace.solve())
            seen.add(solved["status"])
            same_steps.append(solved["iterations"] == expected.iterations)
    assert seen == {"SOLVED", "RELAXED", "INFEASIBLE", "UNBOUNDED", "refused"}
    assert np.mean(same_steps) > 0.8  # rounding differs, but the solver is the same


@pytest.mark.parametrize("toolchain", TOOLCHAINS)
def test_the_example_prints_the_answer(built, toolchain):
    printed = dict(line.split(" ", 1) for line in built(toolchain).run("example"))
    expected = workspace_of("dense").solve()
    assert printed["status"] == "SOLVED"
    assert float(printed["objective"]) == pytest.approx(expected.objective, abs=1e-7)
    assert_allclose(np.array(printed["x"].split(), float), expected.x, atol=1e-6)


@pytest.mark.parametrize("name", models())
def test_nothing_is_allocated_after_the_set_up(built, name):
    qp = models()[name].qp
    lines = [line for changes in changes_of(qp) for line in (*update(changes), SOLVE)]
    starts = ("cold_start", []), SOLVE, ("x", qp.q), ("warm_start", []), SOLVE
    impossible = ("settings", [0, 0, 300, 100]), ("q", 2 * qp.q), UPDATE, SOLVE
    set_up, *calls = drive(built("clang"), name, SETUP, *lines, *starts, *impossible)
    assert set_up["allocations"] > 0
    assert [call["allocations"] for call in calls] == [0] * len(calls)


def test_nor_on_problems_that_are_degenerate_infeasible_or_unbounded(built):
    problems = (known(seed, status, 8, 7, 2).arrays for seed in range(10) for status in STATUSES)
    lines = (line for arrays in problems for line in (*update(arrays), SOLVE))
    _, *calls = drive(built("clang"), "dense", SETUP, *lines)
    assert [call["status"] for call in calls[1::2]] == [status.name for status in STATUSES] * 10
    assert [call["allocations"] for call in calls] == [0] * len(calls)


def test_starts_and_settings_reach_the_solver(built):
    answer, cold = workspace_of("sparse").solve(), ("cold_start", [])
    start = [(name, getattr(answer, name)) for name in ("x", "y", "z", "z_box")]
    calls = drive(
        *(built("sanitised-gcc"), "sparse", SETUP),
        *(*start, ("warm_start", []), SOLVE, cold, SOLVE),
        *(("settings", [1e-8, 0, 1, np.inf]), cold, SOLVE),
        *(("settings", [1e-8, 0, -1, 0]), cold, SOLVE),
    )
    assert {call["error"] for call in calls} == {OK}
    warm, from_zero, one_step, no_time = (call for call in calls if "status" in call)
    assert warm["iterations"] <= 1 < from_zero["iterations"]
    for name, values in start:
        assert_allclose([warm[name], from_zero[name]], [values] * 2, atol=1e-5)
    assert (one_step["status"], one_step["iterations"]) == ("MAX_ITER", 1)
    assert no_time["status"] == "TIME_LIMIT"


def test_an_unbounded_problem_gives_its_ray(built):
    *_, found = drive(built("sanitised-gcc"), "linear", SETUP, ("q", [-1, 0]), UPDATE, SOLVE)
    assert (found["status"], np.sign(found["certificate.x"]).tolist()) == ("UNBOUNDED", [1, 0])


def test_a_bad_call_returns_its_error_and_changes_nothing(built):
    qp, nan = models()["sparse"].qp, np.nan
    bad_settings = [-1, 0, 5, 1], [1, nan, 5, 1], [np.inf, 0, 5, 1], [1, 0, -2, 1], [1, 0, 5, nan]
    calls = drive(
        *(built("sanitised-gcc"), "sparse", SOLVE, UPDATE, SETUP),
        *(("settings", settings) for settings in bad_settings),
        *update({"q": -qp.q, "h_lower": qp.h - 9}),
        *update({"q": -qp.q, "penalty": np.ones(qp.h.size + qp.b.size)}),
        *update({"q": -qp.q, "lb": qp.ub + 1}),
        *(("z", qp.h), ("warm_start", []), SOLVE),
    )
    expected = [NULL, NULL, OK, *[SETTINGS] * 5, ABSENT, ABSENT, DATA, NULL, OK]
    assert [call["error"] for call in calls] == expected
    assert_same(calls[-1], workspace_of("sparse").solve())


def damaged(tables, changed):
    """The line that sets up with `changed` in place of `tables`."""
    shared = min(len(tables), len(changed))
    places = np.flatnonzero(tables[:shared] != changed[:shared])
    return "setup", np.r_[len(changed), np.column_stack([places, changed[places]]).ravel()]


def test_damaged_tables_and_other_versions_are_refused(built):
    tables, rng = sealed(models()["dense"].tables()), np.random.default_rng(0)
    places = np.r_[0, 1, rng.integers(len(tables), size=50).clip(1)]
    versions = [tables + (np.arange(len(tables)) == place) for place in places]
    versions += [tables[:length] for length in (0, 1, 2, 9, -1)] + [np.append(tables, 0), tables]
    calls = drive(built("sanitised-gcc"), "dense", *(damaged(tables, own) for own in versions))
    assert [call["error"] for call in calls] == [VERSION, *[MODEL] * (len(calls) - 2), OK]


@pytest.mark.parametrize("name", ["sparse", "supernodal"])
def test_no_wrong_index_leads_outside_an_array_even_with_a_true_checksum(built, name):
    plain, rng = models()[name].tables(), np.random.default_rng(0)
    places, first = [], 0
    while first < len(plain):  # each table's length, its first and last number, and another
        places += [first, *(first + np.r_[1, plain[first], rng.integers(plain[first] + 1)])]
        first += 1 + plain[first]
    tables, far, near = sealed(plain), [], []
    for place in np.unique(np.clip(places, 0, len(plain) - 1)):
        for lines, value in [
            (far, rng.choice([-(2**31), 2**31 - 1])),
            (near, plain[place] + rng.choice([-1, 1])),
        ]:
            changed = plain.copy()
            changed[place] = value
            lines += [damaged(tables, sealed(changed)), ("settings", [0, 0, 1, np.inf]), SOLVE]
    errors = [call["error"] for call in drive(built("sanitised-gcc"), name, *far, *near)[::3]]
    # A flag may have any value, and an index next to the true one may be as harmless.
    assert errors[: len(far) // 3].count(OK) <= 5
    assert errors.count(MODEL) > 0.8 * len(errors)
