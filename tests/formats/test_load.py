import gzip
import io
import zipfile

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_array_equal

import unrolled_qp as uq
from tests.helpers import mixed_arrays

SMALL = {"P": np.eye(2), "q": np.ones(2)}


class Trap:
    def __reduce__(self):
        return pytest.fail, ("the file was unpickled",)


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
def test_every_array_comes_back(tmp_path, save):
    arrays = mixed_arrays(0)
    save(tmp_path / "qp.npz", **arrays)
    qp = uq.load(str(tmp_path / "qp.npz"))
    for name, array in arrays.items():
        assert_array_equal(getattr(qp, name), array)


def test_a_saved_none_is_absent(tmp_path):
    np.savez(tmp_path / "qp.npz", **SMALL, G=None, h=None, A=None, b=None, lb=np.zeros(2), ub=None)
    qp = uq.load(tmp_path / "qp.npz")
    assert (qp.G.shape, qp.ub) == ((0, 2), None)


def test_large_matrices_of_few_nonzeros_become_sparse(tmp_path):
    np.savez(tmp_path / "qp.npz", P=np.eye(100, dtype=np.int16), q=np.ones(100))
    assert uq.load(tmp_path / "qp.npz").P.values.shape == (100,)


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        (SMALL | {"G": Trap(), "h": [1]}, "G is a pickled object"),
        (SMALL | {"P": scipy.sparse.csc_matrix(np.eye(2))}, "P is a pickled object"),
        (SMALL | {"l": [0, 0]}, "unknown array 'l'"),
        ({"P": np.eye(2)}, "no array 'q'"),
        (SMALL | {"q": [1, np.nan]}, r"q\[1\] is NaN"),
    ],
)
def test_bad_content_names_the_file_and_the_cause(tmp_path, arrays, message):
    np.savez(tmp_path / "bad.npz", **arrays)
    with pytest.raises(ValueError, match=rf"bad\.npz: {message}"):
        uq.load(tmp_path / "bad.npz")


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
def test_a_damaged_file_is_refused_or_still_whole(tmp_path, save):
    arrays, buffer, path = SMALL | {"lb": np.zeros(2)}, io.BytesIO(), tmp_path / "qp.npz"
    save(buffer, **arrays)
    whole = buffer.getvalue()
    cut = [whole[:end] for end in range(0, len(whole), 37)]
    flipped = [whole[:i] + bytes([whole[i] ^ 0x55]) + whole[i + 1 :] for i in range(len(whole))]
    refusals = []
    for content in cut + flipped:
        path.write_bytes(content)
        try:
            qp = uq.load(path)
        except ValueError as error:
            refusals.append(str(error))
            continue
        for name, array in arrays.items():
            assert_array_equal(getattr(qp, name), array)
    assert len(refusals) > len(cut)
    assert all(message.startswith(str(path)) for message in refusals)


@pytest.mark.parametrize(("old", "new"), [(b" 'shape'", b"b'shape'"), (b"'<f8'", b"',f8'")])
def test_a_bad_header_under_a_good_checksum_is_refused(tmp_path, old, new):
    with zipfile.ZipFile(tmp_path / "qp.npz", "w") as archive:
        for name, array in SMALL.items():
            buffer = io.BytesIO()
            np.save(buffer, array)
            archive.writestr(f"{name}.npy", buffer.getvalue().replace(old, new))
    with pytest.raises(ValueError, match=r"qp\.npz: "):
        uq.load(tmp_path / "qp.npz")


def test_gzipped(tmp_path):
    buffer = io.BytesIO()
    np.savez(buffer, **SMALL)
    (tmp_path / "QP.NPZ.GZ").write_bytes(gzip.compress(buffer.getvalue()))
    assert_array_equal(uq.load(tmp_path / "QP.NPZ.GZ").P, SMALL["P"])


@pytest.mark.parametrize(
    ("method", "message"),
    [(zipfile.ZIP_DEFLATED, "unpacked file exceeds"), (zipfile.ZIP_BZIP2, "does not compress")],
)
def test_a_zip_bomb_is_refused_by_its_directory(tmp_path, method, message):
    with zipfile.ZipFile(tmp_path / "qp.npz", "w", method) as archive:
        for name in SMALL:
            archive.writestr(f"{name}.npy", b"")
            archive.getinfo(f"{name}.npy").file_size = 300 * 2**20
    with pytest.raises(ValueError, match=message):
        uq.load(tmp_path / "qp.npz")


def test_a_batch_that_repeats_a_matrix_beyond_the_limit_is_refused(tmp_path):
    np.savez(tmp_path / "qp.npz", P=np.ones((300, 300)), q=np.ones(300), offset=np.ones(100_000))
    with pytest.raises(ValueError, match=r"100,000 problem\(s\) exceeds the limit"):
        uq.load(tmp_path / "qp.npz")


def test_other_files(tmp_path):
    with pytest.raises(FileNotFoundError):
        uq.load(tmp_path / "absent.npz")
    with pytest.raises(ValueError, match=r"Give a \.npz"):
        uq.load(tmp_path / "notes.txt")
