"""Sequential quadratic programming on plain functions."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from unrolled_qp.engine.batching import programs
from unrolled_qp.nonlinear.model import checks
from unrolled_qp.nonlinear.model.blocks import Block, Function
from unrolled_qp.nonlinear.model.dense import DenseModel
from unrolled_qp.nonlinear.sqp import driver
from unrolled_qp.nonlinear.sqp.options import Options, QPSolver
from unrolled_qp.problem.solution import Status
from unrolled_qp.problem.standard import Point, split
from unrolled_qp.problem.tracing import is_tracing


class SQPSolution(driver.Outcome):
    """A point and its multipliers, with `f'(x) + y h'(x) + z g'(x) + z_box = 0` at an optimum.

    Attributes:
        x: The variables.
        y: The multipliers of the rows of `h`.
        z: The multipliers of the rows of `g`.
        z_box: The multipliers of the bounds: positive at an upper one, negative at a lower one.
        status: A value of `Status`. Optimality and infeasibility are local, with no certificate.
        objective: `f(x)` and the squares of any `residuals`, without any penalty.
        violation: The sum of the constraint violations.
        iterations: The number of SQP iterations, each of which solves one QP.
        qp_iterations: The total number of steps that the QP solver took.
        reliable_gradient: Whether this is a strict minimum with no weakly active constraint.
    """

    x: Float[Array, "*batch n"]
    y: Float[Array, "*batch p"]
    z: Float[Array, "*batch m"]
    z_box: Float[Array, "*batch n"]


def sqp(
    f: Function | None,
    x0: Any,
    g: Function | None = None,
    h: Function | None = None,
    lb: Any = None,
    ub: Any = None,
    solver: QPSolver = None,
    *,
    eps_abs: Any = None,
    eps_rel: Any = None,
    max_iter: Any = 200,
    hessian: str = "exact",
    warm_start: SQPSolution | None = None,
    penalty: Any = None,
    key: PRNGKeyArray | None = None,
    record: bool = False,
    residuals: Function | None = None,
    time_limit: Any = None,
) -> SQPSolution:
    """Minimises `f(x)` subject to `g(x) <= 0`, `h(x) = 0` and `lb <= x <= ub`, locally.

    The solution is differentiable in the bounds, the penalty and any arrays that the functions
    close over. Each call traces the functions again, so put repeated calls under `jit`.

    Args:
        f: A twice differentiable JAX function of a vector. It is only evaluated within the bounds.
        x0: The initial point. It need not be feasible.
        g: A function like `f` that returns any number of rows, for the inequalities.
        h: Likewise, for the equalities.
        lb: The lower bounds: a number or a vector.
        ub: The upper bounds.
        solver: For the subproblems: a `Solver`, a name, a path, or a function like `solve`.
        eps_abs: The absolute tolerance of the KKT residuals, with the default of `solve`.
        eps_rel: The relative tolerance.
        max_iter: The maximum number of SQP iterations.
        hessian: "exact" uses the Hessian of the Lagrangian, and "gauss-newton" that of `f`, plus
            `2 J'J` for the Jacobian `J` of any `residuals`.
        warm_start: An earlier result, whose point takes the place of `x0`.
        penalty: Makes constraints soft, adding `penalty * violation` to the cost. It is a number,
            or one for each row of `g` and then of `h`. `inf` keeps a row hard.
        key: Draws the weights of a stochastic solver.
        record: Whether to keep the QPs, for the result's `subproblems()`.
        residuals: A function like `g`, whose squares are added to the cost. `f` may then be None.
        time_limit: The most seconds, after which it ends with `TIME_LIMIT`. Compilation does not
            count.

    Raises:
        ValueError: For wrong shapes, and for values that are not finite at the start. Under `jit`
            or `vmap` the latter give the status `INVALID` instead.

    Examples:
        >>> sqp(lambda x: x.sum(), [1.0, 0.0], h=lambda x: x @ x - 2).x  # [-1, -1]
    """
    checks.require_cost("f", f, residuals)
    checks.require_functions(0, g=g, h=h)
    x0 = checks.start_vector("x0", x0)
    functions = {
        "f": functools.partial(checks.cost_of, "f", f),
        "residuals": functools.partial(checks.rows_of, "residuals", residuals),
        "g": functools.partial(checks.rows_of, "g", g),
        "h": functools.partial(checks.rows_of, "h", h),
    }
    block = Block(lambda x: [function(x) for function in functions.values()], jnp.asarray(x0))
    model = DenseModel(
        checks.bounds(("lb", "ub"), (lb, ub), x0.shape, x0.dtype),
        checks.penalty_weights(
            "penalty", penalty, (block.inequalities + block.equalities,), x0.dtype
        ),
        block.inequalities,
        block,
    )
    start = _start(block, x0, warm_start)
    options = Options(
        x0.dtype, solver, eps_abs, eps_rel, max_iter, hessian, key, record, time_limit
    )

    if is_tracing((model, start, options)):
        programs.make_room()
        return jax.jit(lambda: _run(model, start, options))()  # not cached
    model = dataclasses.replace(model, block=block.with_cache_key(start.x))
    solution = programs.call(_run, model, start, options)
    if driver.is_known_invalid(solution):
        checks.raise_not_finite(functions, model.box.clip(start.x), "the start")
    return solution


def _run(model: DenseModel, start: Point, options: Options) -> SQPSolution:
    point, outcome = driver.run(model, start, options)
    z, y = split(point.v, model.inequalities)
    return SQPSolution(**outcome, x=point.x, y=y, z=z, z_box=point.z_box)


def _start(block: Block, x0: Any, warm_start: SQPSolution | None) -> Point:
    if warm_start is None:
        rows = block.inequalities + block.equalities
        return Point(jnp.asarray(x0), jnp.zeros(rows, x0.dtype), jnp.zeros_like(x0))
    if not isinstance(warm_start, SQPSolution):
        raise TypeError("warm_start takes a result of sqp. Give a point alone as x0.")
    sizes = {"x": x0.size, "z": block.inequalities, "y": block.equalities, "z_box": x0.size}
    x, z, y, z_box = (
        checks.shaped(f"warm_start.{name}", getattr(warm_start, name), (size,), x0.dtype)
        for name, size in sizes.items()
    )
    x = jnp.where(warm_start.status == Status.INVALID, x0, x)
    return Point(x, jnp.append(z, y), jnp.asarray(z_box))
