"""The programs in programs/, built once for all tests and workers around the exported models."""

import fcntl
import os
import shutil
import subprocess
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tests.export.models import models
from tests.kernel.builds import build, cmake, require

ARM = {"CMAKE_SYSTEM_NAME": "Linux", "CMAKE_SYSTEM_PROCESSOR": "aarch64"}
# The compilers for C and C++, their settings, and what runs a program.
TOOLCHAINS = {
    "clang": ("clang", "clang++", {"CMAKE_CXX_FLAGS": "-DVECTOR_BYTES=64"}, []),
    "sanitised-gcc": ("gcc", "g++", {"UNROLLED_QP_SANITISE": "ON"}, []),
    "arm": (
        *("aarch64-linux-gnu-gcc", "aarch64-linux-gnu-g++", ARM),
        ["qemu-aarch64", "-L", "/usr/aarch64-linux-gnu"],
    ),
}


class Programs(NamedTuple):
    folder: Path
    emulator: list[str]

    def run(self, program, *arguments, lines=()):
        """Each of `lines` is a word and its numbers. The result is the lines of the output."""
        text = "".join(
            f"{word} {np.size(numbers)} {' '.join(map(repr, np.ravel(numbers).tolist()))}\n"
            for word, numbers in lines
        )
        command = *self.emulator, self.folder / program, *arguments
        done = subprocess.run(command, input=text, capture_output=True, text=True, timeout=300)
        assert (done.returncode, done.stderr) == (0, ""), done.stderr
        return done.stdout.splitlines()


def programs_for(tmp_path, toolchain, target=None):
    """They are kept beside a test's `tmp_path`."""
    for_c, for_cpp, settings, emulator = TOOLCHAINS[toolchain]
    for tool in (for_c, *emulator[:1]):
        require(shutil.which(tool), tool)
    root = tmp_path.parents["PYTEST_XDIST_WORKER" in os.environ]
    folder = root / toolchain
    with open(root / f"{toolchain}.lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (folder / "build" / "driver").exists():
            for name, model in models().items():
                model.export(folder / name, name)
            where = {"FOLDER": folder, "MODELS": ";".join(models()), "CMAKE_C_COMPILER": for_c}
            source = Path(__file__).with_name("programs")
            build(source, folder / "build", for_cpp, **where, **settings)
        if target:
            cmake("--build", folder / "build", "--target", target)
    return Programs(folder / "build", emulator)
