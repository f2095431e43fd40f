import numpy as np
import pytest

from benchmarks.accuracy import Answer, Arrays, error
from benchmarks.peers import PEERS
from tests.helpers import mixed, python
from unrolled_qp import QP


@pytest.mark.parametrize(
    ("x", "z", "expected"),
    [(1, 0, 0), (0, 0, 1), (0, 1, 5), (2, -1, 2), (np.nan, 0, np.inf)],
    ids=["optimal", "not stationary", "gap", "wrong sign", "not finite"],
)
def test_the_check_sees_each_kind_of_error(x, z, expected):
    problem = Arrays.of(QP([[1]], [-1], G=[[1]], h=[5]))
    assert error(problem, Answer([x], [], [z], [0])) == expected


@pytest.mark.parametrize("name", PEERS)
def test_each_peer_is_driven_correctly(name):
    peer, options = PEERS[name]
    problems = [Arrays.of(mixed(seed)) for seed in range(4)]
    for option in options:
        solver = peer(problems, 1e-8, option)
        for index, problem in enumerate(problems):
            solver.solve(index)
            assert error(problem, solver.answer()) <= 1e-6


@pytest.mark.slow
def test_the_benchmark_of_new_sizes_runs_and_every_solver_passes_its_check():
    code = "from benchmarks.new_size import main; main()"
    with python(code, "dense_3", "sparse_12", "--rounds", 1) as process:
        out, err = process.communicate()
    assert process.returncode == 0, err
    assert "| sparse_12 |" in out
    assert "inf" not in out


@pytest.mark.slow
def test_the_speed_benchmark_runs_and_every_solver_passes_its_check(tmp_path):
    parts = "batches", "steps", "single", "closed-loop", "first-call"
    options = "--count", 16, "--plot", tmp_path / "speed.svg", "--only", *parts
    with python(
        "from benchmarks.speed import main; main()", "oscillating_masses", *options
    ) as process:
        out, err = process.communicate()
    assert process.returncode == 0, err
    assert out.count("| oscillating_masses |") == len(parts)
    assert "%" not in out
    assert "<svg" in (tmp_path / "speed.svg").read_text()
