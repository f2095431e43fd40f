"""A part of the public problems. `benchmarks.public_sets` runs them all."""

import numpy as np
import pytest

import unrolled_qp as uq
from benchmarks.accuracy import Arrays
from benchmarks.cold_peers import COLD_PEERS
from benchmarks.public_data import problem_sets, verdict
from benchmarks.public_runs import run_ours, run_peer
from tests.helpers import member


def case(data, set_name, name):
    problem_set = problem_sets(data)[set_name]
    entry = next(entry for entry in problem_set.entries if entry.name == name)
    qp = uq.load(entry.path)
    return problem_set, entry, qp, Arrays.of(qp, sparse=True)


@pytest.mark.parametrize(
    ("set_name", "name"),
    [
        ("medium", "QPILOTNO"),
        ("medium", "QFFFFF80"),
        ("medium", "VALUES"),
        ("medium", "QFORPLAN"),
        ("large", "LISWET8"),
        ("large", "LISWET11"),
        ("netlib", "forplan"),
        ("netlib", "gfrd-pnc"),
        ("infeasible", "cplex1"),
        ("infeasible", "vol1"),
    ],
)
def test_the_hardest_get_the_right_answer(data, set_name, name):
    assert run_ours(*case(data, set_name, name)).verdict == "right"


def test_every_robot_problem_is_solved(data):
    robots, by_size = problem_sets(data)["robots"], {}
    for entry in robots.entries:
        qp = uq.load(entry.path)
        by_size.setdefault((qp.q.size, qp.h.size, qp.b.size), []).append((entry, qp))
    for group in by_size.values():
        solutions = uq.solve_batch(uq.stack(qp for _, qp in group))
        assert set(np.asarray(solutions.status)) == {uq.Status.SOLVED}
        assert solutions.iterations.mean() < 15
        for index, (entry, qp) in enumerate(group):
            solution = member(solutions, index)
            assert verdict(robots, entry, Arrays.of(qp), 0, "SOLVED", solution) == "right"
            if entry.objective is not None:
                assert solution.objective == pytest.approx(entry.objective, abs=2e-6, rel=1e-8)


@pytest.mark.parametrize("peer", COLD_PEERS)
def test_each_peer_is_driven_correctly(data, peer):
    for set_name, name in (("medium", "HS118"), ("netlib", "afiro"), ("infeasible", "galenet")):
        assert run_peer(COLD_PEERS[peer], *case(data, set_name, name)).verdict == "right"


def test_the_verdict_sees_each_kind_of_fault(data):
    problem_set, entry, qp, problem = case(data, "medium", "HS21")
    _, answer = COLD_PEERS["PIQP"](problem, 1e-9, 0, 1)

    def judged(claim, answer):
        return verdict(problem_set, entry, problem, float(qp.offset), claim, answer)

    assert judged("SOLVED", answer) == "right"
    assert judged("SOLVED", answer._replace(z=answer.z + 1e-3, z_box=0 * answer.x)) == "inexact"
    assert judged("SOLVED", answer._replace(x=answer.x + 1)) == "wrong"
    assert (judged("INFEASIBLE", answer), judged("MAX_ITER", answer)) == ("wrong", "no claim")
