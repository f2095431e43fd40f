"""Installs the package in each way that users do, into fresh environments, and uses it there.

The arguments are the interpreters to try, each of which needs its C headers. All that is installed
comes from the last commit. One wheel, built by this interpreter, must serve them all.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

HERE = Path(__file__).resolve().parent
ROOT = HERE.parents[1]


def run(folder, *command, **variables):
    environment = {name: os.environ[name] for name in os.environ if not name.startswith("PYTHON")}
    subprocess.run(command, cwd=folder, env=environment | variables, check=True)


def new_environment(python, folder):
    shutil.rmtree(folder, ignore_errors=True)
    run(folder.parent, python, "-m", "venv", folder)
    return folder / "bin" / "python"


def install(python, requirement, **variables):
    pip = python, "-m", "pip", "install", "--quiet", "--no-compile"
    run(python.parent, *pip, requirement, **variables)


def build(folder):
    """The wheel is built from the sdist."""
    run(folder, "git", "clone", "--quiet", ROOT, "source")
    python = new_environment(sys.executable, folder / "builder")
    install(python, "build")
    install(python, "cmake")
    run(folder, python, "-m", "build", "--quiet", "--outdir", "dist", "source")
    (wheel,), (sdist,) = (folder.glob(f"dist/*.{suffix}") for suffix in ("whl", "tar.gz"))
    assert "-cp311-abi3-" in wheel.name, f"{wheel.name} has no kernel, or not the stable ABI"
    shutil.rmtree(folder / "source")
    return wheel, sdist


def main(interpreters):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        wheel, sdist = build(folder)
        shutil.copy(HERE / "use.py", folder)
        ways = {"wheel": wheel, "sdist": sdist, "git": f"git+{ROOT.as_uri()}"}
        trials = [(python, way, ways[way], {}) for python in interpreters for way in ways]
        trials += [(interpreters[0], "Clang", sdist, {"CC": "clang", "CXX": "clang++"})]
        trials += [(interpreters[0], "no compiler", sdist, {"CC": "false", "CXX": "false"})]
        for interpreter, way, requirement, variables in trials:
            print(f"{interpreter}, {way}: ", end="", flush=True)
            python = new_environment(interpreter, folder / "environment")
            # pip would keep the wheel that it builds, and use it for the next trial.
            cache = {"PIP_CACHE_DIR": tempfile.mkdtemp(dir=folder)}
            install(python, requirement, **cache, **variables)
            kind = "pure JAX" if way == "no compiler" else "kernel"
            run(folder, python, "use.py", kind, folder / "builder" / "bin" / "cmake")


if __name__ == "__main__":
    main(sys.argv[1:] or [sys.executable])
