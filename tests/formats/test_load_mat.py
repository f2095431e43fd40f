import gzip
import io
import random
import struct
import zlib

import numpy as np
import pytest
import scipy.io
import scipy.sparse

import unrolled_qp as uq
from tests.formats.test_load_samples import (
    EXPECTED,
    assert_is_sample,
    load,
    load_or_fault,
    peak_bytes_of_refusal,
)

ROWS = np.vstack([EXPECTED["G"][:1], EXPECTED["A"], EXPECTED["G"][1:]])
LOWER, UPPER = [-1e20, 0.5, -1, 2], [1200, 0.5, 9.9e19, 5]
OSQP = {
    "P": scipy.sparse.csc_array(EXPECTED["P"], dtype=float),
    "q": EXPECTED["q"],
    "r": np.uint8(7),
    "A": scipy.sparse.csc_array(np.vstack([ROWS, np.eye(4)])),
    "l": LOWER + EXPECTED["lb"],
    "u": UPPER + EXPECTED["ub"],
}


def saved(variables, **options):
    buffer = io.BytesIO()
    scipy.io.savemat(buffer, variables, **options)
    return buffer.getvalue()


@pytest.mark.parametrize("variables", [OSQP | {"n": 4, "m": 8, "name": "sample"}, EXPECTED])
@pytest.mark.parametrize("options", [{}, {"do_compression": True}, {"oned_as": "column"}])
def test_both_namings(tmp_path, variables, options):
    qp = load(tmp_path, "mat", saved(variables, **options))
    assert_is_sample(qp)
    assert [matrix.values.size for matrix in (qp.P, qp.G, qp.A)] == [4, 6, 2]


@pytest.mark.parametrize("is_compressed", [False, True])
def test_only_a_cut_between_variables_goes_unnoticed(tmp_path, is_compressed):
    variables = {"q": [1.0], "A": [[1.0]], "b": [2.0], "lb": [0.0]}
    whole = saved(variables, do_compression=is_compressed)
    outcomes = [load_or_fault(tmp_path, "mat", whole[:end]) for end in range(len(whole))]
    # After q and after b, but not after A, which needs b.
    starts = [dict(list(variables.items())[:count]) for count in (1, 3)]
    ends = [len(saved(start, do_compression=is_compressed)) for start in starts]
    assert [end for end, outcome in enumerate(outcomes) if isinstance(outcome, uq.QP)] == ends


def test_gzipped(tmp_path):
    assert_is_sample(load(tmp_path, "MAT.gz", gzip.compress(saved(OSQP))))


def test_rows_that_are_not_the_identity_stay_rows(tmp_path):
    qp = load(tmp_path, "mat", saved(OSQP | {"A": ROWS, "l": LOWER, "u": UPPER}))
    assert_is_sample(qp, lb=None, ub=None)


def test_narrow_integers_sparse_vectors_and_empty_arrays(tmp_path):
    variables = EXPECTED | {
        "P": np.array(EXPECTED["P"], np.int16),
        "q": scipy.sparse.csc_array([EXPECTED["q"]]),
        "h": np.array([200, 255, 5], np.uint8),
        "lb": -1,
        "ub": [],
    }
    qp = load(tmp_path, "mat", saved(variables))
    assert_is_sample(qp, h=[200, 255, 5], lb=[-1] * 4, ub=None)


def test_a_logical_sparse_matrix_as_matlab_tags_it(tmp_path):
    content = saved({"P": scipy.sparse.csc_array(np.eye(5, dtype=bool)), "q": np.ones(5)})
    as_bytes, as_doubles = (struct.pack("<II", kind, 5) + b"\1" * 5 for kind in (2, 9))
    assert as_bytes in content
    for tagged in (content, content.replace(as_bytes, as_doubles)):
        assert np.array_equal(load(tmp_path, "mat", tagged).P, np.eye(5))


def test_big_endian(tmp_path):
    flags, shape = struct.pack(">4I", 6, 8, 6, 0), struct.pack(">4I", 5, 8, 2, 1)
    q = flags + shape + struct.pack(">HH4s", 1, 1, b"q") + struct.pack(">II2d", 9, 16, 1.5, -2)
    content = b"MATLAB 5.0".ljust(124) + b"\x01\x00MI" + struct.pack(">II", 14, len(q)) + q
    assert scipy.io.loadmat(io.BytesIO(content))["q"].tolist() == [[1.5], [-2]]
    assert load(tmp_path, "mat", content).q.tolist() == [1.5, -2]


def with_row_outside():
    matrix = OSQP["P"].copy()
    matrix.indices[-1] = 4
    return saved(OSQP | {"P": matrix})


FAULTS = {
    "unknown variable 'Aeq'": saved(OSQP | {"Aeq": [[1, 1, 1, 1]]}),
    "no variable 'q'": saved({"P": np.eye(2)}),
    "'qp' is not a real matrix": saved({"qp": OSQP}),
    "'q' is not a real matrix": saved(OSQP | {"q": [1j, 0, 0, 0]}),
    "'lb' is not a real matrix": saved(EXPECTED | {"lb": "none"}),
    "q has shape (2, 2)": saved(OSQP | {"q": np.eye(2)}),
    "found A, l, u, lb as the constraints": saved(OSQP | {"lb": 0}),
    "A has shape (8, 4), but l, u and q have 4, 8 and 4": saved(OSQP | {"l": LOWER}),
    "row 2 of A has the bounds 0.5 and 0.0": saved(OSQP | {"u": [0] * 8}),
    "both r and offset": saved(OSQP | {"offset": 1}),
    "the constant has 2 entries": saved(OSQP | {"r": [1, 2]}),
    "P is saved twice": saved(OSQP) + saved(OSQP)[128:],
    "entries outside it": with_row_outside(),
    "version 7.3 is not supported": b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM",
    "not a MAT file of version 5 to 7": saved(OSQP, format="4"),
}


@pytest.mark.parametrize("cause", FAULTS)
def test_faults(tmp_path, cause):
    assert cause in load_or_fault(tmp_path, "mat", FAULTS[cause])


def test_a_compressed_variable_is_refused_by_its_declared_size(tmp_path):
    for declared, cause in ((2**31, "exceeds the limit"), (64, "wrong length")):
        packed = zlib.compress(struct.pack("<II", 14, declared) + bytes(2**24))
        content = saved({}) + struct.pack("<II", 15, len(packed)) + packed
        assert peak_bytes_of_refusal(tmp_path, "mat", content, cause) < 2**20


def test_a_huge_empty_matrix_is_refused_before_allocating(tmp_path):
    content = saved({"q": [1], "G": scipy.sparse.csc_array((2**31 - 1, 1)), "h": 1})
    assert peak_bytes_of_refusal(tmp_path, "mat", content, "exceed the limit") < 2**20


@pytest.mark.parametrize("is_compressed", [False, True])
def test_seeded_damage_ends_in_a_problem_or_a_fault(tmp_path, is_compressed):
    whole, generator, faults = saved(OSQP, do_compression=is_compressed), random.Random(0), 0
    for _ in range(800):
        content = bytearray(whole)
        for _ in range(generator.randint(1, 3)):
            content[generator.randrange(124, len(whole))] = generator.choice([0, 1, 9, 127, 255])
        outcome = load_or_fault(tmp_path, "mat", content)
        if not isinstance(outcome, uq.QP):
            faults += 1
        elif is_compressed:  # a checksum covers every variable
            assert_is_sample(outcome)
    assert faults > 400
