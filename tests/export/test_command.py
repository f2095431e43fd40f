"""`unrolled-qp export`: what it writes, what it refuses, and what it leaves alone."""

import json
import re
import shutil
import subprocess
from pathlib import Path

import jax
import numpy as np
import pytest
from click.testing import CliRunner
from numpy.testing import assert_array_equal

import unrolled_qp as uq
from tests.helpers import ROOT, SAMPLE, in_jax, mixed_arrays
from tests.kernel.builds import cmake, configure, require
from unrolled_qp.cli import main
from unrolled_qp.export import folder as folders
from unrolled_qp.solvers.fused import fused_solver

OUT = Path("out")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savez("mixed.npz", **mixed_arrays(0))


def export(*arguments, code=0):
    arguments = ["export", "-o", OUT, *arguments]
    result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == code, result.stderr
    return result.stderr


def contents():
    return {path: path.read_bytes() for path in OUT.rglob("*") if path.is_file()}


def constants(*arrays):
    """As a C compiler reads them."""
    writes = "".join(f"fwrite({a}, {count}, sizeof *{a}, stdout);" for a, count, _ in arrays)
    Path("dump.c").write_text(f'#include <stdio.h>\n#include "qp_model.h"\nint main() {{{writes}}}')
    subprocess.run(["gcc", "-Iout/include", "dump.c", "out/src/qp_model.c", "-odump"], check=True)
    dumped = np.frombuffer(subprocess.check_output("./dump"), np.uint8)
    ends = np.cumsum([count * np.dtype(kind).itemsize for _, count, kind in arrays])
    return [part.view(a[2]) for part, a in zip(np.split(dumped, ends), arrays, strict=False)]


def test_the_data_weights_and_settings_are_exact():
    q = np.array([0.1, -0.0, 5e-324, 1e300, 1 / 3, 2**53 + 2, -1e-7, 123456789.0])
    np.savez("odd.npz", **(arrays := mixed_arrays(0) | {"q": q}))
    uq.save_solver("mine.safetensors", uq.load_solver("fast/svm"))
    export("odd.npz", "-s", "mine.safetensors", "--eps-abs", "1e-7", "--time-limit", "0.25")
    expected = {f"qp_model.data.{name}": np.ravel(arrays[name]) for name in ("q", "G", "lb", "h")}
    expected["qp_model.weights.hidden"] = fused_solver("fast/svm").weights["hidden"].ravel()
    for name, value in {"eps_abs": 1e-7, "time_limit": 0.25, "max_iter": np.int32(-1)}.items():
        expected[f"&qp_model.settings.{name}"] = np.ravel(value)
    found = constants(*((name, array.size, array.dtype) for name, array in expected.items()))
    assert [part.tobytes() for part in found] == [array.tobytes() for array in expected.values()]


def test_a_batch_gives_its_first_problem_on_the_pattern_of_all():
    G = np.zeros((2, 50, 60))
    G[0, 0, 1], G[0, 2, 0], G[1, 1, 1] = 7, 8, 9
    np.savez("batch.npz", P=np.eye(60), q=np.ones(60), G=G, h=np.ones(50))
    assert "holds 2 problems" in export("batch.npz")
    values, rows, starts = constants(
        ("qp_model.data.G", 3, float),
        ("qp_G_row_indices", 3, np.int32),
        ("qp_G_column_starts", 61, np.int32),
    )
    assert_array_equal([values, rows], [[8, 7, 0], [2, 0, 1]])
    assert_array_equal(starts, [0, 1, *[3] * 59])
    assert "#define QP_G_VALUES 3\n" in (OUT / "include/qp_model.h").read_text()


@pytest.mark.parametrize("is_native", [False, True])
def test_the_project_is_optimised_and_by_default_portable(is_native):
    export(SAMPLE)
    native = {"UNROLLED_QP_NATIVE": "ON"} if is_native else {}
    configure(OUT, "build", CMAKE_EXPORT_COMPILE_COMMANDS="ON", **native)
    commands = json.loads(Path("build/compile_commands.json").read_text())
    flags = {Path(one["file"]).name: one["command"] for one in commands}
    assert {name for name in flags if "float" in name} == {"float64_single.cc"}
    assert "example.c" in flags
    assert re.findall(r" -O\w", flags["workspace.cc"])[-1] == " -O2"
    assert (" -m" in flags["workspace.cc"]) == ("=native" in flags["workspace.cc"]) == is_native


@pytest.mark.slow
def test_the_project_builds_as_its_readme_says():
    export(SAMPLE)
    configure(OUT, "build")
    cmake("--build", "build")
    status, objective, *_ = subprocess.check_output("build/example", text=True).splitlines()
    assert status == "status SOLVED"
    expected = uq.Workspace(uq.load(SAMPLE)).solve().objective
    assert float(objective.removeprefix("objective ")) == pytest.approx(expected, abs=1e-6)


def test_clang_takes_the_instances_that_no_export_has():
    require(shutil.which("clang++"), "clang++")
    sources = ROOT / "kernel/core/instances/float32_batched.cc", ROOT / "kernel/xla/operations.cc"
    flags = "-std=c++17", "-fsyntax-only", "-Werror", "-Wno-bitwise-conditional-parentheses"
    headers = "-isystem", jax.ffi.include_dir()
    subprocess.run(["clang++", *flags, *headers, "-Wno-psabi", *sources], check=True)


def test_a_maximisation_is_marked_for_the_example():
    Path("most.mps").write_text(
        "NAME T\nOBJSENSE MAX\nROWS\n N C\n L R\nCOLUMNS\n X C 3 R 1\nRHS\n B R 2\nENDATA\n"
    )
    export("most.mps")
    assert constants(("qp_model.data.q", 1, float))[0] == -3
    assert "#define QP_IS_MAXIMISED 1\n" in (OUT / "include/qp_model.h").read_text()


def test_no_name_of_a_file_reaches_the_project():
    name = '*"); ${evil} @name@\n#error.npz'
    np.savez(name, **mixed_arrays(0))
    export("mixed.npz")
    before = contents()
    export(name)
    assert contents() == before


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["mixed.npz", "-s", "osqp"], "does not implement this solver"),
        (["mixed.npz", "-s", "jax.safetensors"], "does not implement this solver"),
        (["mixed.npz", "-s", "defualt"], "default"),
        (["mixed.npz", "--name", "a-b"], "cannot start C's identifiers"),
        (["mixed.npz", "--name", "a\n"], "cannot start C's identifiers"),
        (["concave.npz"], "semidefinite"),
        (["missing.npz"], "missing.npz"),
        (["empty.npz"], "empty.npz"),
        (["mixed.npz", "-o", "mixed.npz"], "is a file"),
    ],
)
def test_a_refusal_says_why_and_writes_nothing(arguments, message):
    uq.save_solver("jax.safetensors", in_jax("default"))
    np.savez("concave.npz", P=[[1, 2], [2, 1]], q=[0, 0])
    np.savez("empty.npz", P=np.eye(2), q=np.zeros((0, 2)))
    assert message in export(*arguments, code=1)
    assert not OUT.exists()


@pytest.mark.filterwarnings("always:out. kept")
def test_a_second_export_replaces_the_first_and_keeps_the_users_work():
    export("mixed.npz", "--name", "old")
    mine = {OUT / "notes.txt": b"notes", OUT / "src/core/memory.h": b"// edited"}
    for path, content in mine.items():
        path.write_bytes(content)
    date = (OUT / "src/core/call.h").stat().st_mtime_ns
    assert "kept your changes to src/core/memory.h" in export(SAMPLE)
    assert (OUT / "src/core/call.h").stat().st_mtime_ns == date
    assert mine.items() <= contents().items()
    assert [path.name for path in sorted(OUT.rglob("*_model.*"))] == ["qp_model.h", "qp_model.c"]

    (OUT / "example.c").write_text("my controller")
    export("mixed.npz")
    assert (OUT / "example.c").read_text() == "my controller"
    before = contents()
    assert "would overwrite your example.c" in export(SAMPLE, "--name", "other", code=1)
    assert contents() == before


@pytest.mark.parametrize("name", ["README.md", "CMakeLists.txt", "src", ".unrolled-qp-export"])
def test_a_file_of_the_users_is_never_overwritten(name):
    OUT.mkdir()
    (OUT / name).write_text("mine")
    assert "another folder" in export(SAMPLE, code=1)
    assert contents() == {OUT / name: b"mine"}


def test_nothing_outside_the_folder_is_written_or_deleted():
    export(SAMPLE)
    listing = OUT / ".unrolled-qp-export"
    digest = folders._digest(Path("mixed.npz").read_bytes())
    listing.write_text(f"{listing.read_text()}{digest}  ../mixed.npz\n")
    export(SAMPLE)
    assert Path("mixed.npz").exists()

    (OUT / "src/qp_model.c").unlink()
    (OUT / "src/qp_model.c").symlink_to("../../elsewhere.c")
    assert "would overwrite" in export("mixed.npz", code=1)
    assert not Path("elsewhere.c").exists()


def test_an_interrupted_export_does_not_block_the_next(monkeypatch):
    export(SAMPLE)
    before, write = contents(), folders.atomic.write

    def fails_at_the_end(path, content):
        write(path, content)
        if path.name == "qp_model.c":
            raise OSError("the disk is full")

    with monkeypatch.context() as patch:
        patch.setattr(folders.atomic, "write", fails_at_the_end)
        export("mixed.npz", code=1)
    export(SAMPLE)
    assert contents() == before
