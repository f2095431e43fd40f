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
from unrolled_qp.engine.core.clock import TimeLimit, has_time
from unrolled_qp.engine.core.loop import Progress
from unrolled_qp.engine.status import auxiliary, certificates
from unrolled_qp.engine.status.termination import (
    Termination,
    check_termination,
    is_success,
    is_undecided,
)
from unrolled_qp.engine.status.tolerance import Tolerance
from unrolled_qp.methods.base import Problem
from unrolled_qp.problem.branching import revised, select
from unrolled_qp.problem.equilibration import power_of_two
from unrolled_qp.problem.linear_parts import without_cones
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
    typical_factor: Float[Array, ""]  # of the first certificate
    raises: Int32[Array, ""]
    is_feasible: Bool[Array, ""]  # to the tolerance, so a Farkas certificate may exist too
    has_farkas: Bool[Array, ""]
    has_ray: Bool[Array, ""]
    has_closest: Bool[Array, ""]
    is_least: Bool[Array, ""]  # no point has less violation than `closest`
    is_exact: Bool[Array, ""]  # the last stage's solution has no more, and the least cost


class _Case(NamedTuple):
    """What stays the same through the stages."""

    solver: Solver
    problem: Problem
    tolerance: Tolerance
    limit: Int32[Array, ""]
    patience: Int32[Array, ""]
    time_limit: TimeLimit | None


def determine_status(
    solver: Solver,
    problem: Problem,
    tolerance: Tolerance,
    progress: Progress,
    limit: Int32[Array, ""],
    patience: Int32[Array, ""],
    time_limit: TimeLimit | None,
) -> tuple[Progress, Point]:
    """The final answer to an undecided problem, and its certificate in the caller's units."""
    case = _Case(solver, problem, tolerance, limit, patience, time_limit)
    is_open = is_undecided(progress.status) & (progress.iterations < limit)
    nothing, no = jax.tree.map(jnp.zeros_like, progress.point), jnp.array(False)

    def goes_on(found: _Findings) -> Bool[Array, ""]:
        is_within_limits = (found.best.iterations < limit) & has_time(time_limit, after=found.best)
        return (found.stage != Stage.DONE) & is_within_limits

    def conclude(last: tuple[Progress, Point], is_open: Array) -> tuple[Progress, Point]:
        best, _ = last
        first = jnp.where(best.iterations > 0, jnp.int32(Stage.HANDED_OVER), Stage.ORIGINAL)
        stage = jnp.where(is_open, first, Stage.DONE).astype(jnp.int32)
        points, flags = (best.point, best.point, nothing, nothing.x), [no] * 6
        found = _Findings(stage, best, *points, jnp.ones_like(best.error), jnp.int32(0), *flags)
        found = lax.while_loop(goes_on, lambda found: _take_stage(case, found), found)
        return _answer(case, found)

    return revised(is_open, conclude, (progress, nothing))


def _take_stage(case: _Case, found: _Findings) -> _Findings:
    variant = _variant(case, found)
    problem, stage = variant.of(case.problem), found.stage

    def test(iterate: Iterate) -> Termination:
        return check_termination(
            problem, iterate, variant.tolerance.with_cancellation(problem, iterate)
        )

    zero = jax.tree.map(jnp.zeros_like, found.best.point)
    start = problem.admissible(select(_is_auxiliary(stage), zero, found.best.point))
    no_error = jnp.asarray(jnp.inf, problem.q.dtype)
    result = Progress(start, no_error, jnp.int32(Status.MAX_ITER), found.best.iterations)

    is_last_try = (stage == Stage.PERSISTENT) | ((stage == Stage.PENALISED) & ~found.has_farkas)
    takes_steps = (stage != Stage.HANDED_OVER) & (stage != Stage.DONE)
    attempts = takes_steps * jnp.where(is_last_try, LAST_ATTEMPT_PATIENCE, 1)
    may_give_up = ~_is_auxiliary(stage) & ~is_last_try
    patience = attempts * case.patience
    stopping = loop.Stopping(case.limit, patience, False, may_give_up, case.time_limit, False)
    result = loop.run(case.solver, problem, test, evaluate(problem, start), result, stopping)
    is_cut_short = ~is_success(result.status) & (result.iterations >= case.limit)
    has_point = jnp.isfinite(result.error) & (result.status != Status.NUMERICAL_ERROR)
    is_close = (stage == Stage.HANDED_OVER) & (found.best.error < case.tolerance.close_error)
    is_wanted = (has_point | is_close) & ~is_cut_short
    result = loop.polish(problem, test, result, is_wanted, case.time_limit)

    found = _updated(case, found, result)
    is_cut_short |= ~has_time(case.time_limit, after=found)  # in any part of the stage
    return found._replace(stage=jnp.where(is_cut_short, stage, _next_stage(found, result.status)))


def _is_auxiliary(stage: Array) -> Bool[Array, ""]:
    """Whether the stage's cost is another than the problem's."""
    return (stage == Stage.FEASIBILITY) | (stage == Stage.RAY) | (stage == Stage.LEAST_VIOLATION)


def _variant(case: _Case, found: _Findings) -> auxiliary.Variant:
    base = auxiliary.original(case.problem, case.tolerance)
    ones = jnp.ones_like(base.penalty)
    # What violating each row counts in the caller's units, about one on the certificate's rows.
    weights = jnp.where(found.has_farkas, found.typical_factor / case.problem.scaling.E, 1)
    penalty = PENALTY_GROWTH ** (1 + found.raises).astype(ones.dtype)
    curvature = case.problem.kkt.largest_terms(jnp.ones_like(base.q), ones).Px.max()
    variants = (
        base,
        base,
        auxiliary.least_violation(base, ones),
        auxiliary.steepest_ray(base, curvature),
        base,
        auxiliary.least_violation(base, weights),
        auxiliary.least_cost(base, found.last, weights),
        auxiliary.penalised(base, jnp.minimum(penalty * weights, FAR)),
    )
    stage = jnp.minimum(found.stage, Stage.PENALISED)
    return jax.tree.map(lambda *choices: lax.select_n(stage, *choices), *variants)


def _typical_factor(problem: Problem, multipliers: Point) -> Float[Array, ""]:
    """The rows' factor in the middle of a certificate, in logarithms."""
    share = jnp.abs(multipliers.v)
    return jnp.exp(jnp.sum(share * jnp.log(problem.scaling.E)) / share.sum())


def _updated(case: _Case, found: _Findings, result: Progress) -> _Findings:
    """Takes what a stage's answer shows about the original problem."""
    problem, stage = case.problem, found.stage
    iterate = evaluate(problem, problem.admissible(result.point))
    tolerance = case.tolerance.with_cancellation(problem, iterate)
    best = found.best.offer(iterate.point, check_termination(problem, iterate, tolerance))

    # The least violation gives a certificate with few rows, which tells the caller more.
    is_in_doubt = ~(found.is_feasible | found.has_farkas) | (stage == Stage.LEAST_VIOLATION)
    is_in_doubt &= ~is_success(best.status)
    x, v = result.point.x, result.point.v
    multipliers, is_farkas = certificates.farkas(
        problem, v, case.tolerance, is_in_doubt, case.time_limit
    )
    has_failed = ~(is_success(result.status) | is_farkas) & (stage != Stage.HANDED_OVER)
    has_failed &= ~_is_auxiliary(stage)
    may_descend = ~(is_success(best.status) | found.has_ray) & ((stage == Stage.RAY) | has_failed)
    ray, descends = certificates.descent_ray(
        problem, x, case.tolerance, may_descend, case.time_limit
    )

    allowed = tolerance.of_rows(iterate)
    now, before = (_violations(problem, i) for i in (iterate, evaluate(problem, found.closest)))
    excess = jnp.where(jnp.maximum(now, before) > allowed, now - before - allowed, 0)
    is_as_close = jnp.sum(excess / problem.scaling.E) <= 0
    is_exact = (stage >= Stage.LEAST_COST) & is_success(result.status) & is_as_close
    has_converged = is_success(result.status) | (result.error < NEARLY_SOLVED)
    is_least = (stage == Stage.LEAST_VIOLATION) & has_converged
    is_first = ~found.has_closest & (
        (stage == Stage.FEASIBILITY) | (stage == Stage.LEAST_VIOLATION)
    )
    is_closest = is_first | (is_least & is_as_close) | is_exact
    return found._replace(
        best=best._replace(iterations=result.iterations),
        last=result.point,
        closest=select(is_closest, iterate.point, found.closest),
        multipliers=select(is_farkas, multipliers, found.multipliers),
        typical_factor=jnp.where(
            found.has_farkas, found.typical_factor, _typical_factor(problem, multipliers)
        ),
        ray=jnp.where(descends, ray, found.ray),
        is_feasible=found.is_feasible | (is_first & jnp.all(now <= allowed)),
        has_farkas=found.has_farkas | is_farkas,
        has_ray=found.has_ray | descends,
        has_closest=found.has_closest | is_first,
        is_least=found.is_least | is_least,
        is_exact=is_exact,
        raises=found.raises + (stage == Stage.PENALISED),
    )


def _violations(problem: Problem, iterate: Iterate) -> Float[Array, " m"]:
    return jnp.where(problem.penalties == FAR, jnp.abs(primal_residual(problem, iterate)), 0)


def _next_stage(found: _Findings, last_status: Array) -> Int32[Array, ""]:
    stage = jnp.minimum(found.stage + 1, Stage.PENALISED)
    with_farkas = jnp.maximum(stage, Stage.LEAST_VIOLATION)
    # A problem that is infeasible by less than the tolerance may yet be solved.
    with_farkas += (with_farkas == Stage.LEAST_COST) & found.is_feasible
    without = jnp.where(stage == Stage.LEAST_VIOLATION, Stage.PENALISED, stage)
    stage = jnp.where(found.has_farkas, with_farkas, without).astype(stage.dtype)
    # A higher penalty mends an l1 problem that is inexact, or unbounded for want of it.
    multipliers = jnp.abs(found.best.point.v).max(initial=0)
    is_low = is_success(last_status) | (
        PENALTY_GROWTH ** found.raises.astype(multipliers.dtype) < multipliers
    )
    may_rise = found.has_farkas | is_low
    has_tried_all = (found.stage == Stage.PENALISED) & ~(
        may_rise & (found.raises <= PENALTY_RAISES)
    )
    # A ray also leads through the least-violation points, so none of them has the least cost.
    is_feasible = found.is_feasible & ~found.has_farkas
    has_no_minimum = found.has_ray & (is_feasible | (stage >= Stage.LEAST_COST))
    has_answer = is_success(found.best.status) | (found.has_farkas & found.is_exact)
    is_over = has_answer | has_no_minimum | has_tried_all
    return jnp.where(is_over | (found.stage == Stage.DONE), jnp.int32(Stage.DONE), stage)


def _answer(case: _Case, found: _Findings) -> tuple[Progress, Point]:
    best, is_done = found.best, found.stage == Stage.DONE
    is_open = is_done & ~is_success(best.status)
    is_unbounded = is_open & found.has_ray & found.is_feasible & ~found.has_farkas
    is_infeasible = is_open & found.has_farkas & found.is_least

    status = jnp.where(best.iterations < case.limit, Status.TIME_LIMIT, Status.MAX_ITER)
    status = jnp.where(is_done, Status.NUMERICAL_ERROR, status)
    status = jnp.where(is_infeasible, Status.INFEASIBLE, status)
    status = jnp.where(is_unbounded, Status.UNBOUNDED, status)
    status = jnp.where(is_success(best.status), best.status, status).astype(best.status.dtype)
    # A linear part that is a cone can have a huge unit, and so would a point well inside it.
    x = without_cones(case.problem, found.closest.x, is_unbounded)
    closest = Point(x, found.closest.v, found.closest.z_box).without_multipliers()
    point = select(is_infeasible | is_unbounded, closest, best.point)

    multipliers = found.multipliers
    proof = case.problem.scaling.undo(Point(found.ray, multipliers.v, multipliers.z_box))
    v, z_box = _normalised(is_infeasible, proof.v, proof.z_box)
    (ray,) = _normalised(is_unbounded, proof.x)
    return best._replace(point=point, status=status), Point(ray, v, z_box)


def _normalised(is_used: Array, *vectors: Array) -> list[Array]:
    factor = power_of_two(jnp.abs(jnp.concatenate(vectors)).max(), -1)
    return [jnp.where(is_used, factor * vector, 0) for vector in vectors]
