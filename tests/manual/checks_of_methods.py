"""What the examples must give on the pages about the methods and the benchmarks."""

import numpy as np
from numpy.testing import assert_allclose

import unrolled_qp as uq
from tests.manual.example import SOLVED, checks, simplex


@checks("methods")
def methods(example):
    solver = example.run(qp=simplex())["solver"]
    assert_allclose(uq.solve(simplex(), solver, penalty=10.0).x, [0.35, 0.65, 0], atol=1e-4)


@checks("tasks")
def tasks(example):
    page = example.run()
    assert page["drives"].arrived.mean() > 0.5
    assert np.mean(page["found"].status == SOLVED) > 0.5
