"""Each function puts an adapter in a peer's place, and returns that project's test files."""

import collections
import importlib.util
import inspect
import re
import shutil
import subprocess
import sys
import types
from pathlib import Path

import pytest

# Later source distributions leave the tests out. These tests run against the installed version.
QPSOLVERS_WITH_TESTS = "4.12.0"
# Its other files test one peer each, or no solver.
QPSOLVERS_FILES = (
    "test_combine_linear_box_inequalities.py",
    "test_solve_ls.py",
    "test_solve_problem.py",
    "test_solve_qp.py",
    "test_unfeasible_problem.py",
)
# CVXPY's refusals of a model whose cones show only when it is reduced, as with a complex `abs`.
NEEDS_CONES = "UNROLLED_QP cannot (handle: .* cones|solve this problem)"

# The plugin fills this during a test that needs more than the default accuracy.
tolerances = {}


def replace_osqp(scratch):
    """`import osqp` gives the adapter, so the real solver is never loaded."""
    from unrolled_qp.interop import osqp

    folder = Path(importlib.util.find_spec("osqp").origin).with_name("tests")
    tests = types.ModuleType("osqp.tests")
    tests.__path__ = [str(folder)]
    sys.modules.update({"osqp": osqp, "osqp.tests": tests})
    # That file tests osqp.nn, a layer for PyTorch.
    return sorted(set(folder.glob("*_test.py")) - {folder / "nn_test.py"})


def replace_qpsolvers_backends(scratch):
    """Each test is made twice: for the registered back end, and for the adapter's own functions."""
    import qpsolvers

    from unrolled_qp.interop import qpsolvers as adapter

    def routed(ours, theirs):
        def solve(*arguments, **options):
            call = inspect.signature(theirs).bind(*arguments, **options)
            if call.arguments.get("solver") == "our_functions":
                call.arguments["solver"] = None
                return ours(*call.args, **call.kwargs | tolerances)
            return theirs(*arguments, **options | tolerances)

        return solve

    # A test can still name a peer, to get a reference solution.
    for names in (qpsolvers.available_solvers, qpsolvers.dense_solvers, qpsolvers.sparse_solvers):
        names.clear()
    adapter.register("our_backend")
    adapter.register("our_functions")
    qpsolvers.solve_qp = routed(adapter.solve_qp, qpsolvers.solve_qp)
    qpsolvers.solve_problem = routed(adapter.solve_problem, qpsolvers.solve_problem)

    source = _source_of("qpsolvers", QPSOLVERS_WITH_TESTS, scratch)
    folder = (source / "tests").rename(scratch / "qpsolvers_tests")  # `tests` is our package
    return [folder / name for name in QPSOLVERS_FILES]


def replace_cvxpys_solvers(scratch):
    """Every continuous LP and QP goes to the adapter, whichever solver the test names."""
    import cvxpy as cp
    from cvxpy.problems.problem_form import make_problem_form
    from cvxpy.reductions.solvers.solving_chain import _resolve_solver

    from unrolled_qp.interop.cvxpy import UnrolledQP

    class Substitute(UnrolledQP):
        """One for each solver's name, so that CVXPY compiles again where it would have."""

        __eq__, __hash__ = object.__eq__, object.__hash__

    adapters, original = collections.defaultdict(Substitute), cp.Problem._solve
    signature = inspect.signature(original)

    def is_for_adapter(problem, solver=None, gp=False, ignore_dpp=False, **options):
        if options.get("requires_grad") or options.get("nlp") or not isinstance(solver, str | None):
            return False
        try:
            form = make_problem_form(problem, gp, ignore_dpp)
            _resolve_solver(solver, form, gp)
        except (cp.DCPError, cp.DGPError, cp.SolverError):  # a refusal that the test may expect
            return False
        return adapters[solver].can_solve(form)

    def solve(*arguments, **options):
        call = signature.bind(*arguments, **options)
        named = dict(call.arguments)
        if is_for_adapter(named.pop("self"), **named):
            call.arguments["solver"] = adapters[named.get("solver")]
            try:
                return original(*call.args, **call.kwargs | tolerances)
            except cp.SolverError as error:
                if not re.search(NEEDS_CONES, str(error)):
                    raise
            # It is no QP, so CVXPY cannot give it to OSQP either.
            call.arguments["solver"] = cp.OSQP
            with pytest.raises(cp.SolverError):
                original(*call.args, **call.kwargs)
        return original(*arguments, **options)

    cp.Problem._solve = solve
    return sorted(Path(cp.__file__).with_name("tests").glob("test_*.py"))


def _source_of(package, version, scratch):
    download = ["download", "--quiet", "--no-deps", "--no-binary", package, "--dest", scratch]
    subprocess.run([sys.executable, "-m", "pip", *download, f"{package}=={version}"], check=True)
    shutil.unpack_archive(scratch / f"{package}-{version}.tar.gz", scratch, filter="data")
    return scratch / f"{package}-{version}"
