"""What the examples must give on the pages about the methods and the benchmarks."""

from numpy.testing import assert_allclose

import unrolled_qp as uq
from tests.manual.example import SOLVED, checks


@checks("methods")
def methods(example):
    page = example.run()
    solution, relaxed = page["solution"], page["relaxed"]
    assert solution.status == SOLVED
    assert_allclose(solution.x, [0.35, 0.65, 0], atol=1e-5)
    assert relaxed.status == uq.Status.RELAXED
    assert_allclose(relaxed.violation, 1, atol=1e-5)
    assert not solution.used_fallback
    assert not relaxed.used_fallback


@checks("tasks")
def tasks(example):
    page = example.run()
    assert page["plan"].status == SOLVED
    assert page["succeeded"]
    assert page["drive"].arrived
    assert page["drive"].collisions == 0
    assert_allclose(page["certificate"].failure_bound, 0.1962, atol=1e-4)
