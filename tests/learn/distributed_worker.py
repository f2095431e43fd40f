"""One of two processes: `python -m tests.learn.distributed_worker PORT INDEX FOLDER`."""

import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose

import tests.conftest  # noqa: F401
import unrolled_qp as uq
from tests.helpers import mixed_batch, oracle

STEPS = 400


def trained(problems, **options):
    untrained = uq.Solver(uq.methods.FlexQP(), uq.policies.Fast())
    return uq.train(problems, solver=untrained, steps=STEPS, **options)


def main(port, index, folder):
    jax.distributed.initialize(
        f"127.0.0.1:{port}", 2, index, coordinator_bind_address=f"127.0.0.1:{port}"
    )
    own = mixed_batch(40)[20 * index : 20 * (index + 1)]
    sharding = NamedSharding(Mesh(np.array(jax.devices()), ("all",)), PartitionSpec("all"))
    batch = jax.tree.map(lambda x: jax.make_array_from_process_local_data(sharding, x), own)
    uq.save_solver(folder / f"solver-{index}", trained(batch, checkpoint=folder / f"run-{index}"))

    solutions = uq.solve_batch(batch, warm_start=uq.solve_batch(batch, max_iter=2), penalty=50.0)
    assert solutions.x.shape == (40, 8)
    assert_allclose(solutions.x.addressable_data(0), [oracle(qp, 50.0) for qp in own], atol=1e-5)
    with pytest.raises(ValueError, match="differ in problems"):
        trained(own)


if __name__ == "__main__":
    main(int(sys.argv[1]), int(sys.argv[2]), Path(sys.argv[3]))
