"""Building the kernel in other ways than the install does."""

import os
import shutil
import subprocess
import sysconfig
from pathlib import Path

import pytest


def require(is_there, what):
    if not is_there:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{what} is missing")


def build(source, folder, compiler, **settings):
    """Without optimisation, which is several times quicker."""
    require(shutil.which(compiler), compiler)
    tools = Path(sysconfig.get_path("scripts"))
    settings |= {
        "CMAKE_CXX_COMPILER": compiler,
        "CMAKE_BUILD_TYPE": "Debug",
        "CMAKE_CXX_FLAGS_DEBUG": "",
        "CMAKE_MAKE_PROGRAM": tools / "ninja",
    }
    options = [f"-D{name}={value}" for name, value in settings.items()]
    for arguments in (["-S", source, "-B", folder, "-GNinja", *options], ["--build", folder]):
        done = subprocess.run([tools / "cmake", *arguments], capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
