"""What all writers share: a replaced file keeps its permissions, and huge files are refused."""

import os
import struct
import tracemalloc

import pytest

import unrolled_qp as uq
from tests.helpers import mixed
from unrolled_qp.formats import atomic, limits
from unrolled_qp.learn import checkpoint
from unrolled_qp.solvers import tensor_file


@pytest.fixture
def path(tmp_path):
    usual = os.umask(0o022)
    (tmp_path / "file").write_bytes(b"old")
    yield tmp_path / "file"
    os.umask(usual)


def mode_of(file):
    return os.stat(file).st_mode & 0o777


def test_a_new_file_follows_the_umask(path):
    atomic.write(path.with_name("new"), b"new")
    assert mode_of(path.with_name("new")) == 0o644


@pytest.mark.parametrize("mode", [0o600, 0o640, 0o666, 0o444, 0o755, 0o200])
def test_the_mode_is_kept_and_the_draft_is_private_from_the_start(path, mode, monkeypatch):
    drafts, usual = [], os.open

    def watched(*arguments):
        descriptor = usual(*arguments)
        drafts.append(mode_of(descriptor))
        return descriptor

    path.chmod(mode)
    (link := path.with_name("link")).symlink_to(path)
    with monkeypatch.context() as patch:
        patch.setattr(os, "open", watched)
        atomic.write(link, b"newer")
    assert (mode_of(path), path.stat().st_size, drafts) == (mode, 5, [mode & 0o600])


@pytest.mark.skipif(os.geteuid() != 0, reason="only root may give a file away")
def test_the_owner_and_group_are_kept_or_else_the_file_is_private(path, monkeypatch):
    def refuse(*_):
        raise PermissionError

    os.chown(path, 1234, 5678)
    path.chmod(0o640)
    atomic.write(path, b"new")
    assert (path.stat().st_uid, path.stat().st_gid, mode_of(path)) == (1234, 5678, 0o640)
    monkeypatch.setattr(os, "fchown", refuse)
    atomic.write(path, b"newer")
    assert (path.read_bytes(), mode_of(path)) == (b"newer", 0o600)


def test_an_access_list_is_kept_and_none_is_gained(path):
    # The owner, a named user, the group, the mask and the others.
    entries = (1, 6, -1), (2, 4, 1234), (4, 0, -1), (16, 4, -1), (32, 0, -1)
    listed = struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *entry) for entry in entries)
    name = "system.posix_acl_access"
    try:
        os.setxattr(path, name, listed)
    except (AttributeError, OSError):
        pytest.skip("this disk has no access lists")
    atomic.write(path, b"new")
    assert os.getxattr(path, name) == listed
    os.removexattr(path, name)
    os.setxattr(path.parent, "system.posix_acl_default", listed)
    atomic.write(path, b"newer")
    assert name not in os.listxattr(path)


@pytest.mark.parametrize(
    "read",
    [
        uq.load_solver,
        lambda path: uq.solve(mixed(0), path),
        lambda path: uq.Workspace(mixed(0), path),
        lambda path: tensor_file.read(path, checkpoint.FORMAT),
    ],
)
def test_a_huge_solver_or_checkpoint_is_refused_unread(path, read):
    os.truncate(path, limits.MAX_BYTES + 1)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="file: the file exceeds the limit of 512 MiB"):
            read(path)
        assert tracemalloc.get_traced_memory()[1] < limits.MAX_BYTES / 8
    finally:
        tracemalloc.stop()


def test_a_solver_that_could_not_be_read_again_is_not_written(path, monkeypatch):
    solver = uq.load_solver("default")
    monkeypatch.setattr(limits, "MAX_BYTES", 100)
    with pytest.raises(ValueError, match="the solver exceeds the limit"):
        uq.save_solver(path, solver)
    assert path.read_bytes() == b"old"
