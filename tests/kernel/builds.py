"""Building the kernel in other ways than the install does."""

import os
import shutil
import subprocess
import sysconfig

import pytest


def require(is_there, what):
    if not is_there:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{what} is missing")


def cmake(*arguments):
    done = subprocess.run([_tool("cmake"), *arguments], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def configure(source, folder, **settings):
    settings["CMAKE_MAKE_PROGRAM"] = _tool("ninja")
    options = [f"-D{name}={value}" for name, value in settings.items()]
    cmake("-S", source, "-B", folder, "-GNinja", *options)


def build(source, folder, compiler, **settings):
    """Without optimisation, which is several times quicker."""
    require(shutil.which(compiler), compiler)
    quick = {"CMAKE_BUILD_TYPE": "Debug", "CMAKE_CXX_FLAGS_DEBUG": ""}
    configure(source, folder, CMAKE_CXX_COMPILER=compiler, **quick, **settings)
    cmake("--build", folder)


def _tool(name):
    return shutil.which(name, path=sysconfig.get_path("scripts")) or shutil.which(name)
