"""Each call here would take minutes. One process makes them all, and signals itself in each."""

import json
import signal
import time

import pytest

from tests.helpers import python, run_python

CALLS = """
import json, os, signal, threading, time
import jax, numpy as np
jax.config.update("jax_enable_x64", True)
import unrolled_qp as uq
from tests.engine.test_time_limit import ENDLESS, endless_in_jax
from tests.helpers import mixed, mixed_batch, scattered

class Terminated(Exception): ...
def terminate(*_): raise Terminated
signal.signal(signal.SIGTERM, terminate)
signal.signal(signal.SIGINT, signal.default_int_handler)

def stop(name, call, number=signal.SIGINT):
    sent = []
    def send():
        sent.append(time.perf_counter())
        os.kill(os.getpid(), number)
    threading.Timer(0.3, send).start()
    try:
        call()
    except KeyboardInterrupt if number == signal.SIGINT else Terminated:
        delay = time.perf_counter() - sent[0]
        time.sleep(0.2)
        before = time.process_time()
        time.sleep(0.1)
        print(json.dumps([name, [delay, time.process_time() - before]]), flush=True)

large, medium, small = scattered(5000), scattered(300), mixed_batch(8)[np.arange(256) % 8]
many = jax.tree.map(lambda a: np.broadcast_to(a, (2000, *a.shape)), medium)
pair, tight = uq.stack([large] * 4), {"eps_abs": 0, "eps_rel": 0}
for qp in (large, medium):
    uq.solve(qp, max_iter=0)
stop("solve", lambda: uq.solve(large, **tight))
stop("terminated", lambda: uq.solve(large, **tight), signal.SIGTERM)
workspace = uq.Workspace(large, **tight)
stop("workspace", workspace.solve)
stop("update", lambda: [workspace.update(P=large.P.values * k) for k in range(2, 1000)])
stop("batch", lambda: uq.solve_batch(many, **tight))
stop("large batch", lambda: uq.solve_batch(pair, **tight), signal.SIGTERM)
solver = endless_in_jax()
uq.solve(mixed(0), solver, **ENDLESS | {"max_iter": 1})
stop("steps in JAX", lambda: uq.solve(mixed(0), solver, **ENDLESS))
assert uq.solve(mixed(0), solver, fallback=False).status == uq.solve(medium).status == 1
"""


@pytest.fixture(scope="module")
def stops():
    return dict(map(json.loads, run_python(CALLS)[0].splitlines()))


@pytest.mark.parametrize(
    "name", ["solve", "terminated", "workspace", "update", "batch", "large batch", "steps in JAX"]
)
def test_a_signal_raises_soon_and_leaves_no_work_running(stops, name):
    delay, work_afterwards = stops[name]
    assert delay < 3
    assert work_afterwards < 0.02


def test_the_command_stops_inside_a_solve():
    code = """
from tests.helpers import SAMPLE, scattered
from unrolled_qp import formats
from unrolled_qp.cli import main, solving

def read(file):
    qp = scattered(5000)
    solving.solve_batch([qp], max_iter=0)
    print("solving", flush=True)
    return qp, False, None

formats.read = read
main(["solve", str(SAMPLE), "--eps-abs", "0", "--eps-rel", "0"])
"""
    with python(code) as process:
        assert process.stdout.readline() == "solving\n"
        time.sleep(0.5)
        process.send_signal(signal.SIGTERM)
        assert process.communicate(timeout=10)[1].endswith("interrupted\n")
    assert process.returncode == 143
