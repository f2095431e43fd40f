import csv
import json
import shutil
import signal
import sys

import numpy as np
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose

import unrolled_qp as uq
from tests.helpers import SAMPLE, oracle, problems_in, run_python
from unrolled_qp.cli import main, sources
from unrolled_qp.learn import checkpoint

ONE_ROW = (
    "NAME T\n{sense}ROWS\n N C\n G R\nCOLUMNS\n {x} C {cost} R 1\nRHS\n B R 2\n{bounds}ENDATA\n"
)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


def run(line, *more):
    return CliRunner().invoke(main, [*line.split(), *map(str, more)], catch_exceptions=False)


def printed(result):
    return [json.loads(line) for line in result.stdout.splitlines()]


def one_row(path, cost=1, x="X", sense="", upper=None):
    bounds = "" if upper is None else f"BOUNDS\n UP B {x} {upper}\n"
    path.write_text(ONE_ROW.format(cost=cost, x=x, sense=sense, bounds=bounds))


def test_help_needs_no_jax():
    out, _ = run_python("""
import sys
from unrolled_qp.cli import main
for command in ([], *([name] for name in main.commands)):
    main([*command, "--help"], standalone_mode=False)
print("jax" in sys.modules)
""")
    assert out.count("Usage:") == 9
    assert out.split()[-1] == "False"


def test_it_solves_a_file_and_writes_the_solution_with_its_names(folder):
    result = run("solve --json -o out.json", SAMPLE)
    assert (result.exit_code, result.stderr) == (0, "")
    (row,), (written,) = printed(result), json.loads((folder / "out.json").read_text())
    qp = uq.load(SAMPLE)
    x = oracle(qp)
    assert (row["status"], row["iterations"] > 0) == ("SOLVED", True)
    assert_allclose(row["objective"], x @ np.asarray(qp.P) @ x / 2 + qp.q @ x + 7, atol=1e-5)
    assert_allclose(written["x"], x, atol=1e-5)
    assert written["names"] == {"x": [*"XYZW"], "y": ["SUM"], "z": ["CAP", "NEED", "BAND"]}


def test_each_bad_file_gets_one_line_and_the_others_are_solved(folder):
    (folder / "in" / "deep").mkdir(parents=True)
    (folder / "empty").mkdir()
    shutil.copy(SAMPLE, folder / "in" / "deep" / "good.QPS")
    (folder / "in" / "notes.txt").write_text("no problem")
    (folder / "in" / "junk.mat").write_bytes(b"\xff" * 200)
    (folder / "in" / "concave.qps").write_text(
        SAMPLE.read_text().replace("X                  4.0\n    X", "X                 -4.0\n    X")
    )
    result = run("solve in missing.mps empty")
    assert result.exit_code == 1
    named = sorted(line.split(": ")[1] for line in result.stderr.splitlines())
    assert named == ["empty", "in/concave.qps", "in/junk.mat", "missing.mps"]
    assert "not positive semidefinite" in result.stderr
    statuses = dict(line.split()[:2] for line in result.stdout.splitlines()[1:])
    assert statuses.pop("in/deep/good.QPS") == "SOLVED"
    assert list(statuses.values()) == ["INVALID"] * 3


def test_exit_codes_and_the_sense_of_the_objective(folder):
    one_row(folder / "most.mps", cost=3, sense="OBJSENSE\n MAX\n", upper=5)
    one_row(folder / "none.mps", upper=1)
    one_row(folder / "endless.mps", cost=-1)
    result = run("solve --json most.mps none.mps endless.mps -o out.json")
    assert result.exit_code == 3
    assert [(row["status"], row["objective"]) for row in printed(result)] == [
        ("SOLVED", pytest.approx(15)),
        ("INFEASIBLE", None),
        ("UNBOUNDED", None),
    ]
    assert json.loads((folder / "out.json").read_text())[2]["certificate.ray"][0] > 0
    assert run("solve --max-iter 1", SAMPLE).exit_code == 4
    late = run("solve --json --time-limit 0", SAMPLE)
    assert (late.exit_code, printed(late)[0]["status"]) == (4, "TIME_LIMIT")
    limits = "60", "inf", "-1", "nan"
    assert [run("solve --time-limit", t, SAMPLE).exit_code for t in limits] == [0, 0, 2, 2]
    assert run("solve --eps-abs nan", SAMPLE).exit_code == 2


def test_names_stay_text(folder):
    name = "=a,\x1b[31m\n.mps"
    one_row(folder / name, x="@SUM(1)")
    table, listed = run("solve -o out.csv", name).stdout, run("solve --csv", name).stdout
    assert table.splitlines()[1].startswith(r"=a,\x1b[31m\n.mps  SOLVED")
    assert next(csv.DictReader(listed.splitlines()))["problem"] == r"'=a,\x1b[31m\n.mps"
    rows = csv.DictReader((folder / "out.csv").read_text().splitlines())
    assert [row["name"] for row in rows if row["array"] == "x"] == ["'@SUM(1)"]
    assert printed(run("solve --json", name))[0]["problem"] == name


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("solve a.qps -o a.qps", "go to a .json or .csv"),
        ("solve a.qps -o no/out.json", "no/out.json"),
        ("solve a.qps -s defualt", "nearest to that are default"),
        ("solve a.qps -s a.qps", "a.qps"),
        ("train portfoilo -o out", "nearest families: portfolio"),
        ("train a.qps -o a.qps", "named like a problem"),
        ("train a.qps -o out --checkpoint out", "both the output and the checkpoint"),
        ("train svm -o out --size 3", "has one size"),
        ("generate portfoilo -o out.npz", "is no family. The nearest families: portfolio"),
        ("generate svm -o out.txt", "Give a .npz, .mps or .qps file"),
        ("generate svm -o a.qps", "Give --count 1"),
        ("generate svm -o no/out.npz", "folder does not exist"),
        ("generate svm --count 100000000 -o out.npz", "exceeds the limit of 512 MiB"),
        ("evaluate a.qps --plot out.txt", "a plot goes to"),
    ],
)
def test_bad_input_gets_one_message_and_writes_nothing(folder, line, message):
    shutil.copy(SAMPLE, folder / "a.qps")
    result = run(line)
    assert (result.exit_code, result.stdout, result.stderr.count("\n")) == (1, "", 1)
    assert message in result.stderr
    assert [path.read_text() for path in folder.iterdir()] == [SAMPLE.read_text()]


def test_a_missing_extra_names_its_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert 'pip install "unrolled-qp[plots]"' in run("evaluate svm --plot out.png").stderr
    for extra in ("cvxpy", "qpsolvers"):
        monkeypatch.setitem(sys.modules, extra, None)
        monkeypatch.delitem(sys.modules, f"unrolled_qp.interop.{extra}", raising=False)
        with pytest.raises(ImportError, match=rf"unrolled-qp\[{extra}\]"):
            __import__(f"unrolled_qp.interop.{extra}")


def test_progress_shows_on_a_terminal_only(monkeypatch):
    assert run("solve", SAMPLE).stderr == ""
    monkeypatch.setattr(sources, "shows_progress", lambda: True)
    assert "solving" in run("solve", SAMPLE).stderr


def test_training_survives_an_interrupt_and_its_solver_serves_every_command(folder, monkeypatch):
    problems_in(folder / "mine", 20)
    problems_in(folder / "new", 24)
    line, steps, save = "train mine -o out.safetensors --steps 100 --depth 4", [], checkpoint.save

    def save_and_stop_once(path, run, state, best):
        save(path, run, state, best)
        steps.append(int(state.step))
        if len(steps) == 2:
            signal.raise_signal(signal.SIGTERM)

    monkeypatch.setattr(checkpoint, "save", save_and_stop_once)
    stopped = run(line)
    assert (stopped.exit_code, "resumes from" in stopped.stderr) == (143, True)
    assert [path.name for path in folder.glob("*out*")] == ["out.safetensors.checkpoint"]
    finished = run(line)
    assert (finished.exit_code, finished.stderr) == (0, "")
    assert steps[:3] == [0, 50, 100]  # a run that began again would save step 0 again
    assert [path.name for path in folder.glob("*out*")] == ["out.safetensors"]

    assert run("solve new -s out.safetensors --no-fallback").exit_code == 0
    rows = printed(run("evaluate new -s out.safetensors -s interior-point --json --plot a.svg"))
    assert [(row["solver"], row["solved"]) for row in rows] == [
        ("out.safetensors", 24),
        ("interior-point", 24),
    ]
    assert "<svg" in (folder / "a.svg").read_text()
    assert "trained on" in run("certify mine -s out.safetensors").stderr
    (bound,) = printed(run("certify new -s out.safetensors -o sure.safetensors --json"))
    (facts,) = printed(run("info sure.safetensors --json"))
    assert (facts["certificate"], facts["problems_seen"]) == (bound, 20)


def test_generated_files_hold_the_family_s_problems_and_serve_other_commands():
    family = uq.families.osqp.portfolio(3, 5, size=1)
    assert run("generate osqp.portfolio --count 3 --seed 5 --size 1 -o all.npz").exit_code == 0
    assert run("generate osqp.portfolio --count 1 --seed 5 --size 1 -o one.mps").exit_code == 0
    assert_allclose(uq.load("all.npz").q, family.q, rtol=0)
    (facts,) = printed(run("info all.npz --json"))
    assert (facts["problems"], facts["variables"]) == family.q.shape
    rows = printed(run("solve all.npz one.mps --json"))
    assert [row["status"] for row in rows] == ["SOLVED"] * 4
    assert_allclose(rows[3]["objective"], rows[0]["objective"], atol=1e-5)


def test_tune_saves_a_better_constant_from_its_range(folder):
    problems_in(folder / "mine", 8)
    result = run("tune mine -s osqp -o tuned --search random --trials 6 --range rho 0.5 5")
    assert (result.exit_code, result.stderr) == (0, "")
    assert 0.5 <= uq.load_solver("tuned").policy.rho <= 5


def test_info_lists_what_the_other_commands_take():
    (facts,) = printed(run("info --json"))
    assert facts["kernel"] == "in use"
    assert facts["gpu_path"].startswith("none, as JAX sees no NVIDIA GPU. With one: pure JAX")
    assert {"default", "fast/svm"} <= set(facts["solvers"])
    assert {"svm", "osqp.control"} <= set(facts["families"])
    assert "kernel:         in use" in run("info").stdout
