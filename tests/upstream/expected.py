"""What each project's tests should give. docs/adapters.md has the same lists in words."""

from typing import NamedTuple

TIGHT = {"eps_abs": 1e-9, "eps_rel": 1e-12}


class Expectation(NamedTuple):
    least_passed: int  # on our solver, with the peers of the `test` extra installed
    failures: dict[str, list[str]]  # the tests that must fail, by reason
    tightened: tuple[str, ...] = ()  # they ask for more than our default accuracy, so get TIGHT
    timed: tuple[str, ...] = ()  # they compare run times, so may fail on a busy machine


OSQP = Expectation(
    least_passed=35,
    failures={
        "there is no codegen": ["codegen_matrices_test.py::*", "codegen_vectors_test.py::*"],
        "it expects the iterations that ADMM takes": [
            "basic_test.py::test_update_max_iter[*",
            "basic_test.py::test_update_check_termination[*",
        ],
        "it expects OSQP's certificate, and there are many": [
            "dual_infeasibility_test.py::test_dual_infeasible_lp[*",
            "primal_infeasibility_test.py::test_primal_infeasible_problem[*",
        ],
        "setup refuses a non-convex P, whatever sigma is": [
            "non_convex_test.py::test_non_convex_big_sigma[*",
        ],
    },
    timed=("multithread_test.py::*",),
)

QPSOLVERS = Expectation(
    least_passed=58,
    failures={},
    tightened=("test_solve_qp.py::TestSolveQP::test_sparse_our_*",),
)

CVXPY = Expectation(
    least_passed=859,
    failures={
        "it tests the name, options or output of another solver": [
            "test_conic_solvers.py::TestHIGHS::test_highs_options[test_lp_0]",
            "test_conic_solvers.py::TestHIGHS::test_highs_warm_start[test_lp_2-*",
            "test_conic_solvers.py::TestHIGHS::test_highs_written_model_*[variables1]",
            "test_problem.py::TestProblem::test_solve_solver_path",
            "test_problem.py::TestProblem::test_solver_stats",
            "test_qp_solvers.py::test_piqp_invalid_backend",
            "test_qp_solvers.py::test_piqp_unknown_setting",
        ],
        "it expects the minimiser that another solver finds, and there are many": [
            "test_dqcp.py::TestDqcp::test_basic_minimum",
            "test_dqcp.py::TestDqcp::test_flip_bounds",
            "test_dqcp.py::TestDqcp::test_min",
            "test_linear_cone.py::TestLinearCone::test_matrix_lp",
        ],
        "it allows an active inequality no error at all": ["test_atoms.py::TestAtoms::test_cvar"],
        "it expects dual values of an unbounded problem, which has none": [
            "test_problem.py::TestProblem::test_scalar_lp",
        ],
    },
    tightened=(
        *(
            f"test_constant_atoms.py::test_constant_atoms[atom_info{number}-*"
            for number in (0, 4, 40, 89, 90, 114)
        ),
        "test_expressions.py::TestND_Expressions::test_no_segfault_multiply[shapes2]",
        "test_ignore_dpp.py::TestIgnoreDppSelection::test_dense_parameter_becomes_sparse",
    ),
)
