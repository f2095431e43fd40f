"""Finding the GPU and the packages, and building this checkout. It imports none of them."""

import importlib.util
import os
import re
import shutil
import subprocess
import sys
import time
import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[2]
BUILD = ROOT / "build" / "gpu-check"

_ASK_JAX = "import jax; print(jax.devices('cuda')[0].device_kind)"


def cores():
    has_affinity = hasattr(os, "sched_getaffinity")
    return sorted(os.sched_getaffinity(0) if has_affinity else range(os.cpu_count()))


def find_gpu():
    """Its name, or None. Exits if there is one that JAX cannot use."""
    complaint = ""
    if importlib.util.find_spec("jax_plugins"):  # without which JAX need not even start
        environment = os.environ | {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
        asked = subprocess.run(
            [sys.executable, "-c", _ASK_JAX], capture_output=True, text=True, env=environment
        )
        if asked.returncode == 0:
            return asked.stdout.splitlines()[-1]
        complaint = asked.stderr[-1500:]
    if shutil.which("nvidia-smi"):
        listed = subprocess.run(["nvidia-smi", "-L"], capture_output=True, text=True).stdout
        if listed.startswith("GPU"):
            sys.exit(
                f"{complaint}nvidia-smi shows {listed.splitlines()[0]}, but JAX sees "
                f"no GPU: JAX's CUDA plugin is missing from {sys.executable}, or does not load. "
                'Install "jax[cuda13]" or "jax[cuda12]", and unset JAX_PLATFORMS.'
            )
    return None


def require_packages(builds):
    needs = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    names = [re.match(r"[\w-]+", need)[0] for need in needs]
    names += ["pip", "scikit-build-core"] if builds else []
    missing = [name for name in names if not importlib.util.find_spec(name.replace("-", "_"))]
    if missing:
        sys.exit(
            f"{sys.executable} lacks {', '.join(missing)}. The check downloads nothing, so install "
            "what is missing, or put it on PYTHONPATH."
        )


def build(seconds):
    """Returns the folder of the package. The objects are kept, so a second build is quick."""
    package, log, start = BUILD / "package", BUILD / "build.log", time.monotonic()
    print(f"Building this checkout. The log is {log}.")
    shutil.rmtree(package, ignore_errors=True)
    package.mkdir(parents=True)
    command = [sys.executable, "-m", "pip", "install", "--verbose", "--target", package, ROOT]
    command += ["--no-build-isolation", "--no-deps", "--no-index"]
    command += [f"--config-settings=build-dir={BUILD / 'objects'}"]
    # CMake and Ninja may belong to a virtual environment that is not activated.
    path = os.pathsep.join([os.environ["PATH"], str(Path(sys.executable).parent)])
    with log.open("w") as out:
        options = {"stdout": out, "stderr": out, "env": os.environ | {"PATH": path}}
        try:
            subprocess.run(command, timeout=seconds, **options)
        except subprocess.TimeoutExpired:
            sys.exit("The build used up the time. Run again, and it goes on where it stopped.")
    # pip also succeeds if the kernel does not compile.
    if not list(package.glob("unrolled_qp/kkt/native/_kernel.*")):
        sys.exit(f"{log.read_text()[-6000:]}\nThe build made no kernel. Its whole log is {log}.")
    print(f"The build took {time.monotonic() - start:.0f} s.")
    return package


def use_build(package):
    """Makes `import unrolled_qp` find that folder, and not the checkout or an editable install."""
    if package is None:
        return
    sys.meta_path[:] = [f for f in sys.meta_path if "unrolled_qp" not in type(f).__module__]
    sys.path.insert(0, str(package))
    importlib.invalidate_caches()
    found = importlib.util.find_spec("unrolled_qp").origin
    if not Path(found).is_relative_to(package):
        sys.exit(f"Python imports {found}, and not the build in {package}.")
