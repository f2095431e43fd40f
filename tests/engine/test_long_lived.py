"""A process that forks, sends problems to others, or meets many shapes."""

import pickle
import sys

import jax
import numpy as np
import pytest

import unrolled_qp as uq
from tests.helpers import mixed, run_python
from unrolled_qp.engine.batching import programs
from unrolled_qp.problem import arrays


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
def test_a_forked_child_answers_or_advises_spawn():
    out, _ = run_python("""
import os, signal
import jax, numpy as np, unrolled_qp as uq
batch = uq.QP(np.eye(40), np.ones((2000, 40), np.float32), lb=-0.5)
qp, _ = batch[0], uq.unroll
uq.solve_batch(batch), jax.jit(lambda x: x + 1)(1), uq.train, uq.sqp
calls = (
    lambda: uq.solve(qp).x[0],
    lambda: uq.solve_batch(batch).x[-1, -1],
    lambda: uq.solve(qp, "osqp"),
    lambda: uq.unroll(qp),
    lambda: jax.vmap(uq.solve)(batch[:2]),
    lambda: jax.grad(lambda q: uq.solve(qp.replace(q=q)).x.sum())(np.ones(40, np.float32)),
    lambda: uq.train(batch),
    lambda: uq.sqp(lambda x: x @ x, [1.0]),
)
if os.fork() == 0:
    signal.alarm(60)
    for call in calls:
        try:
            print(call(), flush=True)
        except RuntimeError as error:
            print("spawn" in str(error), flush=True)
    os._exit(0)
os.wait()
""")
    assert out.split() == ["-0.5", "-0.5", *["True"] * 6]


@pytest.mark.parametrize("place", [lambda qp: qp, jax.device_put], ids=["host", "device"])
def test_a_problem_that_is_unpickled_without_float64_warns(place):
    content = pickle.dumps(place(mixed(0)))
    assert pickle.loads(content).q.dtype == np.float64
    arrays._warn_about_precision.cache_clear()
    with jax.enable_x64(False), pytest.warns(UserWarning, match="rounded to float32"):
        assert pickle.loads(content).q.dtype == np.float32


def test_jaxs_programs_go_when_maps_run_short_but_not_on_every_call(monkeypatch):
    cleared, share = [], [0.5]
    monkeypatch.setattr(jax, "clear_caches", lambda: cleared.append(share[0]))
    monkeypatch.setattr(programs, "_programs", {})
    monkeypatch.setattr(programs, "_most_share", programs._most_share)
    monkeypatch.setattr(programs, "_share_of_maps_in_use", lambda: share[0])
    for share[0] in (0.5, 0.9, 0.91, 0.95):
        jax.jit(lambda x: x + 1)(1)
        jax.eval_shape(lambda qp: uq.solve(qp), mixed(0))
    assert cleared == [0.9, 0.95]
