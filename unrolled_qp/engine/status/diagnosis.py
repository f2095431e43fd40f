"""Determining a problem's status, by solving it or else the auxiliary problems that explain it.

The stages follow each other in one loop, so the solver is compiled once, and under `vmap` a group
of problems that all have a status never enters it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int32

from unrolled_qp.definitions.constants import (
    FAR,
    LAST_ATTEMPT_PATIENCE,
    NEARLY_SOLVED,
    PENALTY_GROWTH,
    PENALTY_RAISES,
)
from unrolled_qp.definitions.statuses import Stage
from unrolled_qp.engine.core import loop
from unrolled_qp.engine.core.loop import Progress
from unrolled_qp.engine.status import auxiliary, certificates
from unrolled_qp.engine.status.termination import (
    Termination,
    Tolerance,
    check_termination,
    is_saturated,
    is_success,
    is_undecided,
)
from unrolled_qp.methods.base import Problem
from unrolled_qp.problem.branching import revised, select
from unrolled_qp.problem.equilibration import power_of_two
from unrolled_qp.problem.residuals import Iterate, evaluate, primal_residual
from unrolled_qp.problem.solution import Status
from unrolled_qp.problem.standard import Point
from unrolled_qp.solvers.solver import Solver


class _Findings(NamedTuple):
    stage: Int32[Array, ""]
    best: Progress  # on the original problem
    last: Point  # the answer of the last stage
    closest: Point  # the point that violates the hard rows least
    multipliers: Point  # the Farkas certificate
    ray: Float[Array, " n"]
    raises: Int32[Array, ""]
    is_feasible: Bool[Array, ""]  # to the tolerance, so a Farkas certificate may exist too
    has_farkas: Bool[Array, ""]
    has_ray: Bool[Array, ""]
    is_least: Bool[Array, ""]  # no point has less violation than `closest`
    is_exact: Bool[Array, ""]  # the last l1 problem's solution has no more


class _Case(NamedTuple):
    """What stays the same through the stages."""

    solver: Solver
    problem: Problem
    tolerance: Tolerance
    limit: Int32[Array, ""]
    patience: Int32[Array, ""]


def determine_status(
    solver: Solver,
    problem: Problem,
    tolerance: Tolerance,
    progress: Progress,
    limit: Int32[Array, ""],
    patience: Int32[Array, ""],
) -> tuple[Progress, Point]:
    """The final answer to an undecided problem, and its certificate in the caller's units."""
    case = _Case(solver, problem, tolerance, limit, patience)
    is_open = is_undecided(progress.status) & (progress.iterations < limit)
    nothing, no = jax.tree.map(jnp.zeros_like, progress.point), jnp.array(False)

    def conclude(last: tuple[Progress, Point], is_open: Array) -> tuple[Progress, Point]:
        best, _ = last
        stage = jnp.where(is_open, jnp.int32(Stage.ORIGINAL), jnp.int32(Stage.DONE))
        points, flags = (best.point, best.point, nothing, nothing.x), [no] * 5
        found = _Findings(stage, best, *points, jnp.int32(0), *flags)
        found = lax.while_loop(
            lambda found: (found.stage != Stage.DONE) & (found.best.iterations < limit),
            lambda found: _take_stage(case, found),
            found,
        )
        return _answer(case, found)

    return revised(is_open, conclude, (progress, nothing))


def _take_stage(case: _Case, found: _Findings) -> _Findings:
    variant = _variant(case, found)
    problem, stage = variant.of(case.problem), found.stage

    def test(iterate: Iterate) -> Termination:
        return check_termination(
            problem, iterate, variant.tolerance.with_cancellation(problem, iterate)
        )

    is_warm = (stage == Stage.ORIGINAL) | (stage == Stage.PENALISED)
    start = select(is_warm, found.best.point, jax.tree.map(jnp.zeros_like, found.last))
    start = problem.admissible(select(stage == Stage.FLATTEN, found.last, start))
    no_error = jnp.asarray(jnp.inf, problem.q.dtype)
    result = Progress(start, no_error, jnp.int32(Status.MAX_ITER), found.best.iterations)

    takes_steps = (stage != Stage.FLATTEN) & (stage != Stage.DONE)
    is_last_try = (stage == Stage.PENALISED) & ~found.has_farkas
    patience = case.patience * takes_steps * jnp.where(is_last_try, LAST_ATTEMPT_PATIENCE, 1)
    result = loop.run(
        case.solver, problem, test, evaluate(problem, start), result, case.limit, patience
    )
    is_cut_short = ~is_success(result.status) & (result.iterations >= case.limit)
    has_point = jnp.isfinite(result.error) | (stage == Stage.FLATTEN)
    result = loop.polish(problem, test, result, has_point & ~is_cut_short)

    found = _updated(case, found, result)
    return found._replace(stage=jnp.where(is_cut_short, stage, _next_stage(found, result.status)))


def _variant(case: _Case, found: _Findings) -> auxiliary.Variant:
    base = auxiliary.original(case.problem, case.tolerance)
    ones, weights = jnp.ones_like(base.penalty), _weights(case, found)
    penalty = PENALTY_GROWTH ** (1 + found.raises).astype(ones.dtype)
    curvature = case.problem.kkt.largest_terms(jnp.ones_like(base.q), ones).Px.max()
    variants = (
        base,
        auxiliary.least_violation(base, ones),
        auxiliary.steepest_ray(base, curvature),
        auxiliary.flat_rays(base, curvature, is_saturated(case.problem, jnp.abs(found.last.v))),
        auxiliary.least_violation(base, weights),
        auxiliary.penalised(base, jnp.minimum(penalty * weights, FAR)),
    )
    stage = jnp.minimum(found.stage, Stage.PENALISED)
    return jax.tree.map(lambda *choices: lax.select_n(stage, *choices), *variants)


def _weights(case: _Case, found: _Findings) -> Float[Array, " m"]:
    """What violating each row counts in the caller's units, about one on the certificate's rows."""
    share, E = jnp.abs(found.multipliers.v), case.problem.scaling.E
    typical = jnp.exp(jnp.sum(share * jnp.log(E)) / share.sum())
    return jnp.where(found.has_farkas, typical / E, 1)


def _updated(case: _Case, found: _Findings, result: Progress) -> _Findings:
    """Takes what a stage's answer shows about the original problem."""
    problem, stage = case.problem, found.stage
    iterate = evaluate(problem, problem.admissible(result.point))
    tolerance = case.tolerance.with_cancellation(problem, iterate)
    best = found.best.offer(iterate.point, check_termination(problem, iterate, tolerance))

    is_feasibility = stage == Stage.FEASIBILITY
    is_in_doubt = ~(is_success(best.status) | found.is_feasible | found.has_farkas)
    multipliers, is_farkas = certificates.farkas(problem, result.point.v, tolerance, is_in_doubt)
    ray, descends = certificates.descent_ray(problem, result.point.x, tolerance, ~found.has_ray)

    allowed = tolerance.of_rows(iterate)
    now, before = (_violations(problem, i) for i in (iterate, evaluate(problem, found.closest)))
    excess = jnp.where(jnp.maximum(now, before) > allowed, now - before - allowed, 0)
    is_as_close = jnp.sum(excess / problem.scaling.E) <= 0
    is_exact = (stage == Stage.PENALISED) & is_success(result.status) & is_as_close
    has_converged = is_success(result.status) | (result.error < NEARLY_SOLVED)
    is_least = (stage == Stage.LEAST_VIOLATION) & has_converged
    is_closest = is_feasibility | (is_least & is_as_close) | is_exact
    return found._replace(
        best=best._replace(iterations=result.iterations),
        last=result.point,
        closest=select(is_closest, iterate.point, found.closest),
        multipliers=select(is_farkas, multipliers, found.multipliers),
        ray=jnp.where(descends, ray, found.ray),
        is_feasible=jnp.where(is_feasibility, jnp.all(now <= allowed), found.is_feasible),
        has_farkas=found.has_farkas | is_farkas,
        has_ray=found.has_ray | descends,
        is_least=found.is_least | is_least,
        is_exact=is_exact,
        raises=found.raises + (stage == Stage.PENALISED),
    )


def _violations(problem: Problem, iterate: Iterate) -> Float[Array, " m"]:
    return jnp.where(problem.penalties == FAR, jnp.abs(primal_residual(problem, iterate)), 0)


def _next_stage(found: _Findings, last_status: Array) -> Int32[Array, ""]:
    stage = jnp.minimum(found.stage + 1, Stage.PENALISED)
    stage += (stage == Stage.LEAST_VIOLATION) & ~found.has_farkas
    # A higher penalty mends an l1 problem that is inexact, or unbounded for want of it.
    multipliers = jnp.abs(found.best.point.v).max(initial=0)
    is_low = is_success(last_status) | (
        PENALTY_GROWTH ** found.raises.astype(multipliers.dtype) < multipliers
    )
    may_rise = jnp.where(found.has_farkas, ~found.is_exact, is_low)
    has_tried_all = (found.stage == Stage.PENALISED) & ~(
        may_rise & (found.raises <= PENALTY_RAISES)
    )
    # A ray also leads through the least-violation points, so none of them has the least cost.
    has_no_minimum = found.has_ray & (found.is_feasible | (stage == Stage.PENALISED))
    is_over = is_success(found.best.status) | has_no_minimum | has_tried_all
    return jnp.where(is_over | (found.stage == Stage.DONE), jnp.int32(Stage.DONE), stage)


def _answer(case: _Case, found: _Findings) -> tuple[Progress, Point]:
    best, is_done = found.best, found.stage == Stage.DONE
    is_open = is_done & ~is_success(best.status)
    is_unbounded = is_open & found.has_ray & found.is_feasible
    is_infeasible = is_open & found.has_farkas & found.is_least & ~is_unbounded

    status = jnp.where(is_done, Status.NUMERICAL_ERROR, Status.MAX_ITER)
    status = jnp.where(is_infeasible, Status.INFEASIBLE, status)
    status = jnp.where(is_unbounded, Status.UNBOUNDED, status)
    status = jnp.where(is_success(best.status), best.status, status).astype(best.status.dtype)
    point = select(is_infeasible | is_unbounded, found.closest.without_multipliers(), best.point)

    multipliers = found.multipliers
    proof = case.problem.scaling.undo(Point(found.ray, multipliers.v, multipliers.z_box))
    v, z_box = _normalised(is_infeasible, proof.v, proof.z_box)
    (ray,) = _normalised(is_unbounded, proof.x)
    return best._replace(point=point, status=status), Point(ray, v, z_box)


def _normalised(is_used: Array, *vectors: Array) -> list[Array]:
    factor = power_of_two(jnp.abs(jnp.concatenate(vectors)).max(), -1)
    return [jnp.where(is_used, factor * vector, 0) for vector in vectors]
