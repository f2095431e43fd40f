import gzip
import io
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.sparse
from numpy import inf
from numpy.testing import assert_array_equal

import unrolled_qp as uq
from tests.helpers import SAMPLE, mixed, mixed_arrays, mixed_batch, scattered
from unrolled_qp.formats import limits
from unrolled_qp.problem.qp import host_arrays
from unrolled_qp.problem.shared import is_shared
from unrolled_qp.problem.sparse import SparseMatrix

VERSION_1 = Path(__file__).parents[1] / "files" / "problems-v1.npz"


def of_version_1():
    G = scipy.sparse.csr_array(([1.0, 0.0, -2.0], ([0, 0, 1], [0, 2, 1])), (2, 3))
    q = np.array([[1, 2, 3], [0.1, -0.0, 5e-324]])
    return uq.QP(np.eye(3), q, G, [1, inf], h_lower=[[-inf, 0], [0.5, 0]], lb=0, offset=[7, 8])


def one_sided_zero():
    return uq.QP(scipy.sparse.csr_array(([1.0, 0, 1], ([0, 0, 1], [0, 1, 1]))), np.ones(2))


def in_float32(arrays):
    return uq.QP(**{name: np.float32(array) for name, array in arrays.items()})


PROBLEMS = {
    "dense": lambda: mixed(0),
    "sparse": lambda: scattered(30),
    "batch": lambda: mixed_batch(3),
    "batch of one": lambda: mixed_batch(1),
    "empty batch": lambda: of_version_1()[:0],
    "equal problems": lambda: uq.stack([mixed(0)] * 3),
    "stored zeros and shared arrays": of_version_1,
    "only q": lambda: uq.QP(None, [-0.0]),
    "float32": lambda: in_float32(mixed_arrays(0)),
    "float32 family": lambda: jax.tree.map(np.float32, uq.families.portfolio(2)),
    "two batch axes": lambda: uq.stack([of_version_1(), of_version_1().replace(h=[2, 3])]),
    "zeros of either sign": lambda: uq.QP(None, np.array([[0.0], [-0.0]])),
    "huge bounds": lambda: uq.QP(None, [1, 1], lb=-1e30, ub=[inf, 1e19]),
    "padded pattern": one_sided_zero,
    "on a device": lambda: jax.device_put(of_version_1()),
}


def bits(qp):
    def of(array):
        if isinstance(array, SparseMatrix):
            return of(array.values), array.pattern, array.pattern.as_given
        return None if array is None else (array.dtype, array.shape, array.tobytes())

    return {name: of(array) for name, array in host_arrays(qp).items()}


def again(folder, qp, name="qp.npz"):
    uq.save(folder / name, qp)
    return uq.load(folder / name)


@pytest.mark.parametrize("name", PROBLEMS)
def test_every_bit_comes_back(tmp_path, name):
    assert bits(again(tmp_path, qp := PROBLEMS[name]())) == bits(qp)


@pytest.mark.filterwarnings("ignore:float64 data is rounded")
def test_float64_data_is_kept_while_jax_is_in_float32(tmp_path):
    with jax.enable_x64(False):
        assert again(tmp_path, mixed(0)).q.dtype == np.float32
    assert bits(uq.load(tmp_path / "qp.npz")) == bits(mixed(0))


def test_a_file_of_version_1_opens():
    assert bits(uq.load(VERSION_1)) == bits(of_version_1())


def test_shared_arrays_are_stored_once_and_shared_again(tmp_path):
    # As separate copies, these matrices would exceed the limit.
    batch = uq.QP(np.eye(200), np.arange(2000.0)[:, None] * np.ones(200), lb=0)
    arrays = host_arrays(again(tmp_path, batch))
    assert [is_shared(arrays[name]) for name in ("P", "lb", "q")] == [True, True, False]
    assert (tmp_path / "qp.npz").stat().st_size < 1.01 * 8 * 200 * (200 + 2000)
    assert is_shared(host_arrays(again(tmp_path, jax.device_put(of_version_1())))["G"].values)


@pytest.mark.parametrize("name", ["QP.NPZ.GZ", "qp.mps.gz", "qp.QPS"])
def test_suffixes(tmp_path, name):
    qp = uq.load(SAMPLE)
    assert bits(again(tmp_path, qp, name)) == bits(qp)
    if name.lower().endswith(".gz"):
        assert gzip.decompress((tmp_path / name).read_bytes())[:2] in (b"PK", b"NA")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"unrolled_qp_version": 2, "more": [1]}, "version 2, newer .* Upgrade"),
        ({"unrolled_qp_version": 0}, "no version 0"),
        ({"unrolled_qp_version": "1"}, "not an integer"),
        ({"G_rows": [0, 0, 2]}, "outside its shape"),
        ({"G_columns": [0, 3, 1]}, "outside its shape"),
        ({"G_columns": [0, -1, 1]}, "negative"),
        ({"G_columns": [0, 0, 1]}, "repeat"),
        ({"G_columns": [2, 0, 1]}, "row by row"),
        ({"G_columns": [0.0, 2.0, 1.0]}, "not integers"),
        ({"G_rows": [0]}, "differ in length"),
        ({"G_rows": None}, "G_rows is missing"),
        ({"G_values": [[1.0, 2.0]]}, "G_values has shape"),
        ({"G": np.ones((1, 2, 3))}, "'G_columns' is no part"),
        ({"offset": None}, "offset is missing"),
        ({"lb": [[0.0]]}, "lb has shape"),
        ({"lb": [0.0, 0.0, 0.0]}, "with 2 axes"),
        ({"lb": [[0.0, np.nan, 0.0]]}, "is NaN"),
        ({"batch_shape": [3]}, "q has shape"),
        ({"batch_shape": [10**12]}, "exceeds the limit"),
    ],
)
def test_damage_is_named(tmp_path, changes, message):
    with np.load(VERSION_1) as stored:
        members = {k: v for k, v in (dict(stored) | changes).items() if v is not None}
    np.savez(tmp_path / "bad.npz", **members)
    with pytest.raises(ValueError, match=rf"bad\.npz: .*{message}"):
        uq.load(tmp_path / "bad.npz")


def test_a_flipped_byte_of_the_directory_loses_no_array(tmp_path):
    whole, expected, refusals = VERSION_1.read_bytes(), bits(of_version_1()), 0
    for place in range(whole.index(b"PK\x01\x02"), len(whole), 3):
        (damaged := io.BytesIO(whole)).getbuffer()[place] ^= 0x55
        (tmp_path / "qp.npz").write_bytes(damaged.getvalue())
        try:
            assert bits(uq.load(tmp_path / "qp.npz")) == expected
        except ValueError:
            refusals += 1
    assert refusals > 100


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_mps_keeps_every_number(tmp_path, dtype):
    rng, n, m = np.random.default_rng(0), 5, 600

    def numbers(*shape):
        return (rng.normal(size=shape) * 10.0 ** rng.choice([-30, -3, 0, 0, 0, 15], shape)).astype(
            dtype
        )

    (lower, upper), M = np.sort(numbers(2, m), axis=0), numbers(n, n)
    lower[:2], upper[1:3] = -inf, inf
    arrays = {"P": M + M.T, "q": numbers(n), "G": numbers(m, n), "h_lower": lower, "h": upper}
    arrays |= {"A": numbers(2, n), "b": numbers(2), "offset": numbers(1)[0]}
    arrays |= {"lb": dtype([0, -inf, -inf, 0.1, -0.3]), "ub": dtype([inf, inf, -0.7, 0.1, 0])}
    read = host_arrays(again(tmp_path, uq.QP(**arrays), "qp.mps"))
    for name, array in arrays.items():
        assert_array_equal(read[name], np.float64(array), name, strict=True)


def test_mps_states_the_same_problem_in_its_own_terms(tmp_path):
    P = [[2, 1 + 2**-51, 0], [1, 2, 0], [0, 0, 0]]
    qp = uq.QP(P, [0, 0, 0], [[1, 0, 0]], [3], h_lower=[3], lb=[1 + 2**-52, 0, -1e20], ub=1)
    read = again(tmp_path, qp, "qp.mps")
    assert np.asarray(read.P)[0, 1] == np.asarray(read.P)[1, 0] == 1 + 2**-52
    assert (read.G.shape, read.b.tolist(), read.lb.tolist()) == ((0, 3), [3], [1, 0, -inf])


@pytest.mark.parametrize(
    ("save", "error", "message"),
    [
        (lambda: uq.save("old.lp", mixed(0)), ValueError, r"Give a \.npz, \.mps or \.qps file"),
        (lambda: uq.save("old.mps", mixed_batch(2)), ValueError, "one problem, not a batch"),
        (lambda: uq.save(mixed(0), "old.npz"), TypeError, "the path first"),
        (lambda: uq.save("old.npz", [mixed(0)]), TypeError, "is a list. .* with stack"),
        (lambda: uq.save("old.npz", uq.load_solver("osqp")), TypeError, "save_solver"),
        (lambda: uq.save("no/old.npz", mixed(0)), FileNotFoundError, "folder does not exist"),
        (lambda: jax.jit(lambda qp: uq.save("old.npz", qp))(mixed(0)), TypeError, "outside jit"),
        (lambda: uq.save("old.npz", mixed(0).replace(q=np.nan)), ValueError, r"q\[0\] is NaN"),
        (
            lambda: uq.save("old.mps", uq.QP(None, [1], [[1]], [9e18], h_lower=[-9e18])),
            ValueError,
            "infinite as a range",
        ),
    ],
)
def test_a_refusal_names_the_fix_and_writes_nothing(tmp_path, monkeypatch, save, error, message):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(error, match=message):
        save()
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("name", "limit"), [("qp.npz", "MAX_BYTES"), ("qp.mps", "MAX_BYTES"), ("qp.mps", "MAX_LINES")]
)
def test_what_load_would_refuse_leaves_the_old_file(tmp_path, monkeypatch, name, limit):
    (tmp_path / name).write_text("old")
    monkeypatch.setattr(limits, limit, 100)
    with pytest.raises(ValueError, match="exceeds the limit"):
        uq.save(tmp_path / name, mixed(0))
    assert (tmp_path / name).read_text() == "old"
