"""`make gpu-check`, as far as it can be tested without a GPU."""

import os
import signal
import subprocess
import sys
import time
from functools import partial

import jax
import numpy as np
import pytest

import unrolled_qp as uq
from benchmarks.gpu import correctness, jobs, speed_tables, training
from benchmarks.gpu.check import verdict
from benchmarks.gpu.comparison import LIMITS, answering, faults, rows, sample_of
from benchmarks.gpu.jobs import Finding, Job
from benchmarks.gpu.paths import CPU, CUDA, JAX
from benchmarks.gpu.speed import CONTROL, Run
from tests import gpu_jobs
from tests.helpers import ROOT, mixed, python


def test_without_a_gpu_it_says_so_and_a_missing_plugin_is_named(tmp_path):
    def run():
        hidden = {"PATH": str(tmp_path), "JAX_PLATFORMS": "cpu"}
        options = {"cwd": ROOT, "env": os.environ | hidden, "capture_output": True, "text": True}
        return subprocess.run([sys.executable, "-m", "benchmarks.gpu"], **options)

    without = run()
    assert without.returncode == 0
    assert without.stdout.startswith("This machine has no GPU")
    assert without.stdout.count("\n") == 1

    (tmp_path / "nvidia-smi").write_text("#!/bin/sh\necho 'GPU 0: Some GPU'\n")
    (tmp_path / "nvidia-smi").chmod(0o755)
    unusable = run()
    assert unusable.returncode == 1
    assert "Some GPU, but JAX sees no GPU: JAX's CUDA plugin is missing" in unusable.stderr


@pytest.fixture(scope="module")
def solved():
    """The last of the problems is infeasible."""
    batch = uq.stack(mixed(seed, infeasible=seed == 3) for seed in range(4))
    return batch, jax.device_get(jax.jit(answering(jax.vmap(uq.solve), True))(batch))


@pytest.mark.parametrize(
    ("field", "index", "value", "fault"),
    [
        ("x", 4, 0.5, "1 of 8 claims fail the check in NumPy"),
        ("z", 5, np.nan, "1 of 8 claims fail the check in NumPy"),
        ("status", 0, uq.Status.INFEASIBLE, "1 of 8 claims fail the check in NumPy"),
        ("status", 0, uq.Status.UNBOUNDED, "1 of 8 claims fail the check in NumPy"),
        ("status", 0, uq.Status.RELAXED, "1 of 8 claims fail the check in NumPy"),
        ("status", 7, uq.Status.SOLVED, "1 of 8 claims contradict"),
        ("objective", 6, 1e3, "1 of 8 claims contradict"),
        ("status", 6, uq.Status.MAX_ITER, "1 of 8 end otherwise"),
        ("status", slice(None), 0, "8 of 8 end otherwise"),
        ("iterations", slice(None), 90, "The median is 90 steps"),
        ("reliable_gradient", slice(None), False, "reliable gradients differ"),
        ("q", slice(None), 0, "reliable gradients differ"),
        ("q", 3, np.nan, "1 of 8 gradients are not finite"),
    ],
)
def test_the_comparison_fails_on_each_kind_of_wrong_answer(solved, field, index, value, fault):
    batch, expected = solved
    twice, found = rows(solved, np.arange(8) % len(batch))
    compare = partial(faults, sample_of(twice, 8), found, expected, LIMITS["float64"], 1e-3)
    assert compare() == []
    getattr(found.gradient if field == "q" else found.solutions, field)[index] = value
    assert fault in " ".join(compare())


def test_a_relaxed_answer_passes_only_with_its_own_penalty(solved):
    batch, _ = solved
    found = jax.device_get(answering(partial(uq.solve_batch, penalty=0.5), False)(batch))
    assert uq.Status.RELAXED in found.solutions.status
    compare = partial(faults, sample_of(batch, 4), found, found, LIMITS["float64"])
    assert compare(0.5) == []
    assert compare(0.4)
    assert compare(0.6)


def test_a_crash_or_hang_fails_the_check_and_the_other_jobs_go_on(capsys):
    hanging = {"work": gpu_jobs.hang, "patience": (60, 0.2), "group": "hanging"}
    planned = [
        Job("crash", partial(gpu_jobs.die, signal.SIGKILL)),
        Job("after the crash", gpu_jobs.double, needs="crash"),
        Job("error", gpu_jobs.double, is_essential=False),
        *(Job(f"hang {index}", **hanging) for index in range(3)),
        Job("first", partial(gpu_jobs.double, 1)),
        Job("second", gpu_jobs.double, needs="first"),
    ]
    outcome = jobs.run(planned, 1, time.monotonic() + 100)
    assert list(outcome.findings) == [2, 4]
    assert outcome.left_out == ["after the crash", "hang 2"]
    assert not verdict(outcome, planned, [])
    out = capsys.readouterr().out
    assert "FAILED: crash died with exit code -9" in out
    assert "FAILED: hang 1 was stopped" in out
    assert "\nerror raised TypeError" in out
    assert "Failures: 3." in out


def test_the_other_jobs_stand_still_during_a_turn(tmp_path):
    file = tmp_path / "ticks"
    planned = [Job(work.__name__, partial(work, file)) for work in (gpu_jobs.tick, gpu_jobs.watch)]
    outcome = jobs.run(planned, 2, time.monotonic() + 100)
    assert outcome.findings["ticks during the turn"].value == 0
    assert (outcome.broken, outcome.left_out) == ({}, [])


def test_a_wrong_or_missing_check_fails_and_a_missing_time_does_not():
    late = jobs.run([Job("late", gpu_jobs.hang)], 1, time.monotonic())
    assert verdict(late, [], required=[])
    assert not verdict(late, [], required=["late"])
    assert not verdict(jobs.Outcome({"a": Finding("a", "", ["Wrong."])}, {}, []), [], [])


def test_a_target_is_a_geometric_mean_over_the_times_that_count():
    times = {CPU: (4e-6, 4e-6, 4e-6), CUDA: (1e-6, 2e-6, 4e-6), JAX: (1e-6, None, None)}
    runs = {path: [Run(family, path, True) for family in CONTROL] for path in times}
    findings = {
        run: Finding(run, "", value=seconds)
        for path in times
        for run, seconds in zip(runs[path], times[path], strict=True)
    }
    target = partial(speed_tables.target, findings, "")
    assert target(runs[CUDA], 1)[2:] == ["2.00 us", "MISSED"]
    assert target(runs[JAX], 3, CPU)[2:] == ["4.00 times", "met on the 1 of 3 families that count"]


@pytest.mark.parametrize(("after", "is_wrong"), [(30, False), (90, True), (np.nan, True)])
def test_training_must_learn_about_as_much_as_on_the_cpu(after, is_wrong):
    results = {CPU: training.Result(1, 100, 20), JAX: training.Result(1, 100, after)}
    keys = {path: f"training, defaults, float32, {path}" for path in results}
    findings = {keys[path]: Finding(keys[path], "", value=results[path]) for path in results}
    assert bool(training.with_comparisons(findings)[keys[JAX]].faults) == is_wrong


@pytest.mark.slow
def test_the_rehearsal_runs_every_part():
    code = "from benchmarks.gpu.__main__ import main; sys.exit(main())"
    with python(code, "--rehearse", "--no-build", "--minutes", 60) as process:
        out, err = process.communicate()
    assert process.returncode == 0, out + err
    assert "REHEARSAL" in out
    assert out.count("| right | right |") >= len(correctness.CASES)
    assert "jobs were left out" not in out
    assert out.count("| double_integrator |") == 5
    assert out.count("| - |") == 1 + 4 * ("qpax is LEFT OUT" in out)  # and `unroll` has no kernel
