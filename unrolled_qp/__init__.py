"""A learned solver for convex quadratic programs in JAX."""

from unrolled_qp import families, methods, policies
from unrolled_qp.engine.batch import solve_batch
from unrolled_qp.engine.catalogue import load_solver
from unrolled_qp.engine.layer import QPLayer
from unrolled_qp.engine.solve import solve
from unrolled_qp.engine.solver import Solver
from unrolled_qp.engine.storage import save_solver
from unrolled_qp.engine.unroll import unroll
from unrolled_qp.formats import load
from unrolled_qp.learn.certify import certify
from unrolled_qp.learn.evaluate import evaluate
from unrolled_qp.learn.train import train
from unrolled_qp.learn.tune import tune
from unrolled_qp.nonlinear import tasks
from unrolled_qp.nonlinear.control import OptimalControl
from unrolled_qp.nonlinear.safety import SafetyFilter
from unrolled_qp.nonlinear.sqp import sqp
from unrolled_qp.problem.qp import QP, stack
from unrolled_qp.problem.solution import Solution, Status

__all__ = [
    "QP",
    "OptimalControl",
    "QPLayer",
    "SafetyFilter",
    "Solution",
    "Solver",
    "Status",
    "certify",
    "evaluate",
    "families",
    "load",
    "load_solver",
    "methods",
    "policies",
    "save_solver",
    "solve",
    "solve_batch",
    "sqp",
    "stack",
    "tasks",
    "train",
    "tune",
    "unroll",
]
