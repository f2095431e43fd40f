"""pandas tables and arrays of objects as data."""

from decimal import Decimal
from fractions import Fraction

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import unrolled_qp as uq
from tests.helpers import mixed, mixed_arrays


def nullable(array):
    return (pd.DataFrame if np.ndim(array) == 2 else pd.Series)(array, dtype="Float64")


@pytest.mark.parametrize("convert", [nullable, lambda array: np.array(array, object)])
def test_every_array_may_be_a_table_or_hold_objects(convert):
    given = {name: convert(array) for name, array in mixed_arrays(0).items() if name != "offset"}
    for qp in (uq.QP(**given, offset=Decimal("1.5")), mixed(1).replace(**given)):
        jax.tree.map(assert_array_equal, qp, mixed(0))
    options = {"warm_start": np.ones(8), "penalty": np.full(9, 50.0)}
    found = uq.solve(mixed(0), **{name: convert(array) for name, array in options.items()})
    assert_array_equal(found.x, uq.solve(mixed(0), **options).x)


def test_columns_may_differ_in_type():
    G = pd.DataFrame({"a": [True, False], "b": pd.array([1, 2], "Int64"), "c": [0.5, 1.5]})
    qp = uq.QP(None, [Fraction(1, 4), Decimal("0.5"), np.True_], G, [10**30, 1])
    assert_array_equal(qp.G, [[1, 1, 0.5], [0, 2, 1.5]])
    assert_array_equal(qp.q, [0.25, 0.5, 1])
    assert_array_equal(qp.h, [1e30, 1])


def test_the_columns_count_towards_the_precision():
    P, q = nullable(np.eye(2)), np.ones(2, np.float32)
    assert uq.QP(P, q).q.dtype == np.float64
    assert uq.QP(P.astype("Float32"), q).q.dtype == np.float32


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"P": nullable([[1, 0], [None, 1]])}, r"P\[1, 0\] is missing \(<NA>\)"),
        ({"q": nullable([1, None])}, r"q\[1\] is missing \(<NA>\)"),
        ({"q": pd.array([1, None], "Int64")}, r"q\[1\] is missing"),
        ({"lb": [0, None]}, r"lb\[1\] is missing \(None\)"),
        ({"q": [1, "1.5"]}, r"q\[1\] is the text '1.5'"),
        ({"q": pd.Series(["1", "1.5"], dtype="string")}, r"q\[0\] is the text '1'"),
        ({"P": pd.DataFrame({"a": [1, 0], "b": ["0", "1"]})}, r"P\[0, 1\] is the text '0'"),
        ({"q": np.array([1, 1j], object)}, r"q\[1\] is a complex"),
        ({"ub": 10**400}, "too large"),
    ],
)
def test_what_is_not_a_number_is_named(changes, message):
    with pytest.raises(ValueError, match=message):
        uq.QP(**{"P": np.eye(2), "q": np.ones(2)} | changes)
