"""Runs other projects' own tests against our adapters.

python -m tests.upstream                    all three projects
python -m tests.upstream cvxpy -k dual      one of them, with options for pytest
"""

import contextlib
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from tests.upstream import expected, substitutes
from tests.upstream.plugin import Audit

PROJECTS = {
    "osqp": (substitutes.replace_osqp, expected.OSQP),
    "qpsolvers": (substitutes.replace_qpsolvers_backends, expected.QPSOLVERS),
    "cvxpy": (substitutes.replace_cvxpys_solvers, expected.CVXPY),
}


def run(project, *options):
    substitute, expectation = PROJECTS[project]
    # Some of the tests write files where they run.
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        files = substitute(Path(scratch))
        isolation = ["-c", os.devnull, f"--rootdir={files[0].parent}", "-p", "no:cacheprovider"]
        brevity = ["-q", "--tb=short", "--disable-warnings"]
        audit = Audit(project, expectation, is_whole_run=not options)
        return pytest.main([*map(str, files), *isolation, *brevity, *options], plugins=[audit])


def run_all():
    """Each in its own process, as CVXPY and qpsolvers import the real OSQP."""
    runs = [subprocess.run([sys.executable, "-m", __package__, project]) for project in PROJECTS]
    return any(each.returncode for each in runs)


if __name__ == "__main__":
    arguments = sys.argv[1:]
    if arguments and arguments[0] not in PROJECTS:
        sys.exit(f"Name one of {', '.join(PROJECTS)}, or none.\n\n{__doc__}")
    sys.exit(run(*arguments) if arguments else run_all())
