import dataclasses

import jax
import numpy as np
from numpy.testing import assert_array_equal

import unrolled_qp as uq
from tests.helpers import mixed_arrays
from tests.planted import in_other_units, planted
from unrolled_qp.engine.core.preparation import prepare


@jax.jit
def prepared(qp):
    return prepare(qp, None, None, "dense")


def equilibrated(arrays):
    problem = jax.device_get(prepared(uq.QP(**arrays)).problem)
    return problem, problem.scaling


def test_badly_scaled_data_gets_entries_of_order_one_without_rounding():
    rows, variables = 10.0 ** np.linspace(-8, 8, 9), 10.0 ** np.linspace(-3, 3, 8)
    arrays = in_other_units(mixed_arrays(0), 1e5, rows, variables)
    problem, scaling = equilibrated(arrays)
    largest = np.abs(problem.kkt.C).max(axis=1)
    assert ((largest >= 0.5) & (largest < 2)).all()
    assert np.abs(problem.kkt.C).max(axis=0).min() > 0.01
    assert 0.5 <= max(np.abs(problem.q).max(), np.abs(problem.kkt.P).max(axis=0).mean()) < 2
    assert_array_equal(problem.kkt.P / np.outer(scaling.D, scaling.D) / scaling.cost, arrays["P"])
    assert_array_equal((problem.kkt.C / np.outer(scaling.E, scaling.D))[:7], arrays["G"])


def test_the_units_of_the_cost_and_the_rows_do_not_matter():
    arrays = mixed_arrays(1)
    rescaled = in_other_units(arrays, cost=4.0**-13, rows=2.0 ** np.arange(-40, 50, 10))
    problems = (dataclasses.replace(equilibrated(a)[0], scaling=None) for a in (rescaled, arrays))
    jax.tree.map(assert_array_equal, *problems)


def test_far_apart_units_of_the_variables_are_undone_on_sparse_problems():
    units = 10.0 ** np.linspace(-5, 5, 9)
    problems = [problem for problem in map(planted, range(60)) if problem.is_unique]
    assert len(problems) > 10
    for problem in problems:
        D = equilibrated(in_other_units(problem.arrays, variables=units))[1].D * units
        assert D.max() / D.min() < 100


def test_a_tiny_solution_is_magnified():
    arrays = mixed_arrays(0)
    tiny = {name: 1e-7 * arrays[name] for name in ("q", "h", "h_lower", "b", "lb", "ub")}
    assert 0.1 < np.abs(equilibrated(arrays | tiny)[0].box.lower[0]) < 10
