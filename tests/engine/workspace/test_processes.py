"""A workspace among threads, signals and forks, over a long run, and behind `jit`."""

import gc
import pickle
import signal
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import unrolled_qp as uq
from benchmarks.accuracy import Arrays, error
from tests.helpers import mixed, mixed_arrays, run_python, scattered

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="needs fork, timers and /proc")


def test_threads_that_share_a_workspace_each_get_their_own_answer():
    workspace = uq.Workspace({"P": np.eye(30), "q": np.zeros(30)})

    def is_right(seed):
        q = np.random.default_rng(seed).normal(size=30)
        lb = None if seed % 3 else -0.5
        x = workspace.solve(q=q if seed % 2 else list(q), lb=lb).x
        return np.allclose(x, np.clip(-q, lb or -np.inf, None), atol=1e-4)

    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(is_right, range(600)))


@on_linux
@pytest.mark.parametrize("raised", [KeyboardInterrupt, RuntimeError])
def test_a_signal_leaves_it_usable_even_if_its_handler_uses_it(raised):
    qp = scattered(700)
    workspace = uq.Workspace(qp, eps_abs=0, eps_rel=0)  # which it cannot reach

    def handle(*_):
        if raised is KeyboardInterrupt:
            raise KeyboardInterrupt
        workspace.update()

    def solve_for_long():
        signal.setitimer(signal.ITIMER_REAL, 0.01, 0 if raised is KeyboardInterrupt else 0.3)
        for _ in range(100):
            workspace.solve(warm_start=False)

    previous = signal.signal(signal.SIGALRM, handle)
    try:
        with pytest.raises(raised):
            solve_for_long()
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, previous)
    workspace.eps_abs = 1e-6
    with ThreadPoolExecutor(1) as pool:  # which finds the lock free
        assert error(Arrays.of(qp), pool.submit(workspace.solve).result(timeout=60)) <= 1e-6


def test_calls_keep_no_memory_and_no_reference():
    P, q, nan = sp.csc_array(np.eye(2)), np.ones(2), np.full(2, np.nan)
    workspace, start, limit = uq.Workspace({"P": P, "q": q}), uq.Start(q), 60.0

    def run(count):
        for _ in range(count):
            workspace.solve(P=P, q=q, warm_start=start, time_limit=limit)
            workspace.solve(q=[1, 2])
            workspace.update(P=P.data)
            uq.Workspace(uq.QP(P, q)).solve()
            workspace.__getstate__()
            with pytest.raises(ValueError, match="NaN"):
                workspace.solve(q=nan)

    def references():
        return [
            sys.getrefcount(item) for item in (P, P.data, P.indices, q, start, limit, workspace)
        ]

    tracemalloc.start()
    try:
        run(100)
        gc.collect()
        before = tracemalloc.get_traced_memory()[0], references()
        run(500)
        gc.collect()
        assert references() == before[1]
        assert tracemalloc.get_traced_memory()[0] - before[0] < 10_000
    finally:
        tracemalloc.stop()


@on_linux
def test_it_is_float64_without_jaxs_runtime_and_works_after_a_fork(tmp_path):
    uq.save_solver(tmp_path / "mine", uq.load_solver("fast/svm"))
    out, _ = run_python(f"""
import multiprocessing, pickle
import jax, numpy as np, scipy.sparse, unrolled_qp as uq
from jax._src.xla_bridge import backends_are_initialized
from tests.helpers import SAMPLE

def attempt(workspace):
    try:
        return workspace.solve(q=np.array([-0.1, -0.3])).x.round(10).tolist()
    except RuntimeError as error:
        return "spawn" in str(error)

qp = uq.QP(scipy.sparse.eye_array(2), [-1, -1], ub=[0.2, 0.2])
qp = pickle.loads(pickle.dumps(uq.stack([qp, qp.replace(lb=-0.7)])[1]))
solvers = None, "interior-point", {str(tmp_path / "mine")!r}
workspaces = [uq.Workspace(qp, solver, eps_abs=1e-12, eps_rel=0) for solver in solvers]
uq.Workspace(uq.load(SAMPLE)).solve()
try:
    workspaces[0].solve(P=-np.eye(2))
except ValueError:
    print([attempt(workspace) for workspace in workspaces], backends_are_initialized())

workspaces.append(uq.Workspace(qp, "osqp"))
with multiprocessing.get_context("fork").Pool(1) as pool:
    print(pool.map_async(attempt, workspaces).get(60), qp.ub.dtype)
""")
    answers = [[0.1, 0.2]] * 3
    assert out.splitlines() == [f"{answers} False", f"{[*answers, True]} float32"]


@on_linux
def test_a_child_forked_while_another_thread_solves_does_not_hang():
    out, _ = run_python("""
import os, signal, threading, time
import unrolled_qp as uq
from tests.helpers import scattered

workspace = uq.Workspace(scattered(700), eps_abs=0, eps_rel=0, time_limit=0.3)
threading.Thread(target=workspace.solve).start()
time.sleep(0.05)
if os.fork() == 0:
    signal.alarm(20)
    try:
        workspace.update()
    finally:
        os._exit(0)
print(os.wait()[1])
""")
    assert out == "0\n"


def test_another_solver_has_the_same_interface_and_float64_whatever_the_flag():
    with jax.enable_x64(False):
        workspace = uq.Workspace(mixed_arrays(0), "flexqp")
        result = workspace.solve(**mixed_arrays(1))
        assert type(result) is type(uq.Workspace(mixed_arrays(0)).solve())
        for bad, message in ((np.eye(8) - 0.5, "semidefinite"), (np.eye(8) * np.nan, "NaN")):
            with pytest.raises(ValueError, match=message):
                workspace.solve(P=bad, warm_start=False)
        again = pickle.loads(pickle.dumps(workspace)).solve()
    assert again.iterations < result.iterations
    assert max(error(Arrays.of(mixed(1)), found, 1e-9) for found in (result, again)) <= 1e-6


def test_a_stochastic_solver_asks_for_its_key():
    workspace = uq.Workspace(mixed(0), uq.load_solver("default").stochastic())
    with pytest.raises(ValueError, match="stochastic"):
        workspace.solve()
    assert workspace.solve(key=jax.random.key(0)).status == uq.Status.SOLVED


def test_without_the_kernel_it_solves_through_jit():
    out, _ = run_python("""
import sys
sys.modules["unrolled_qp.kkt.native._kernel"] = None
import numpy as np, unrolled_qp as uq
workspace = uq.Workspace({"P": np.eye(2), "q": np.ones(2)}, "interior-point", eps_abs=1e-11)
print(*workspace.solve(q=np.array([-0.1, 0.3])).x)
""")
    assert_allclose(np.array(out.split(), float), [0.1, -0.3], rtol=0, atol=1e-10)
