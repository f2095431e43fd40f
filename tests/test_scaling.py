import jax
import numpy as np
from numpy.testing import assert_array_equal

import unrolled_qp as uq
from tests.helpers import mixed_arrays
from unrolled_qp.engine.preparation import prepare


def equilibrated(arrays):
    problem, scaling, _ = jax.jit(lambda qp: prepare(qp, None, None, "dense"))(uq.QP(**arrays))
    return jax.device_get((problem, scaling))


def in_other_units(arrays, cost=1.0, rows=1.0, variables=1.0):
    rows, variables = rows * np.ones(7), variables * np.ones(8)
    return arrays | {
        "P": cost * arrays["P"] * np.outer(variables, variables),
        "q": cost * arrays["q"] * variables,
        "G": arrays["G"] * np.outer(rows, variables),
        "A": arrays["A"] * variables,
        **{name: arrays[name] * rows for name in ("h", "h_lower")},
        **{name: arrays[name] / variables for name in ("lb", "ub")},
    }


def test_badly_scaled_data_gets_entries_of_order_one_without_rounding():
    rows, variables = 10.0 ** np.linspace(-8, 8, 7), 10.0 ** np.linspace(-3, 3, 8)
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
    rescaled = in_other_units(arrays, cost=4.0**-13, rows=2.0 ** np.arange(-30, 40, 10))
    jax.tree.map(assert_array_equal, equilibrated(rescaled)[0], equilibrated(arrays)[0])
