import contextlib
import socket
import time

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import unrolled_qp as uq
from tests.helpers import mixed_batch, python, run_python
from tests.learn.distributed_worker import STEPS, trained
from unrolled_qp.learn import checkpoint
from unrolled_qp.solvers import tensor_file


@contextlib.contextmanager
def two_processes(folder):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    with contextlib.ExitStack() as stack:
        code = "import runpy; runpy.run_module('tests.learn.distributed_worker', None, '__main__')"
        processes = [stack.enter_context(python(code, port, index, folder)) for index in (0, 1)]
        for process in processes:
            stack.callback(process.kill)
        yield processes


@pytest.mark.slow
def test_two_processes_train_as_one_does_and_resume_after_a_kill(tmp_path):
    path = tmp_path / "run-0"

    def saved_step():
        return int(tensor_file.read(path, checkpoint.FORMAT)[1]["step"]) if path.exists() else 0

    with two_processes(tmp_path) as (first, second):
        while saved_step() == 0:
            for process in (first, second):
                assert process.poll() is None, process.stderr.read()
            time.sleep(0.01)
        second.kill()  # the other one is stopped next, as a scheduler would
        second.wait()
    step = saved_step()
    assert 0 < step < STEPS

    with two_processes(tmp_path) as processes:
        outputs = [process.communicate(timeout=300)[1] for process in processes]
        assert [process.returncode for process in processes] == [0, 0], outputs
    assert f" {step}/{STEPS}" in outputs[0].split("training:")[1]
    assert not (tmp_path / "run-1").exists()

    alone = trained(mixed_batch(40), progress=False)
    moved = alone.policy.network.hidden[...] - uq.policies.Fast().network.hidden[...]
    assert np.abs(moved).max() > 0.01
    for index in (0, 1):
        shared = uq.load_solver(tmp_path / f"solver-{index}")
        jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-5), shared, alone)


@pytest.mark.parametrize("devices", [1, 4])
def test_a_batch_sharded_over_local_devices_is_solved_and_differentiated_in_place(devices):
    run_python(
        f"""
import tests.conftest, jax, numpy as np, unrolled_qp as uq
from tests.helpers import mixed_batch
jax.config.update("jax_num_cpu_devices", {devices})
batch = mixed_batch(8)
mesh = jax.make_mesh(({devices},), ("all",))
sharded = jax.device_put(batch, jax.NamedSharding(mesh, jax.P("all")))
gradient = jax.grad(lambda batch: uq.solve_batch(batch).x.sum())
for function in (lambda b: uq.solve_batch(b).x, jax.jit(lambda b: gradient(b).q)):
    result = function(sharded)
    shapes = [shard.data.shape for shard in result.addressable_shards]
    assert shapes == [(8 // {devices}, 8)] * {devices}
    np.testing.assert_allclose(result, function(batch), atol=1e-9)
"""
    )
