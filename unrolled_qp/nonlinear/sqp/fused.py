"""The whole of SQP in one call of the C++ kernel, whose twin in kernel/core/sqp follows loop.py."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from unrolled_qp.definitions.operands import SQP
from unrolled_qp.engine import fused
from unrolled_qp.engine.core.plan import plan_on
from unrolled_qp.engine.fused.calls import attributes_of, inputs_of_plan
from unrolled_qp.engine.fused.primitive import JaxLowering, call
from unrolled_qp.engine.fused.tables import Analysed
from unrolled_qp.kkt.native import library
from unrolled_qp.kkt.native.packing import packed
from unrolled_qp.nonlinear.model.base import Model
from unrolled_qp.nonlinear.sqp import loop
from unrolled_qp.nonlinear.sqp.newton import noise
from unrolled_qp.nonlinear.sqp.options import Options
from unrolled_qp.nonlinear.tape.program import Program
from unrolled_qp.problem.standard import Point


def can_run(options: Options) -> bool:
    """Whether it can, if the functions have tapes."""
    return options.record_capacity is None and library.runs_here() and fused.can_run(options.solver)


def iterate(program: Program, model: Model, start: Point, options: Options) -> loop.Ending:
    real, (n,), (m,) = start.x.dtype, start.x.shape, start.v.shape
    plan = plan_on(options.drawn_solver(), None, real, None, None, None, True, 0)
    of_plan = inputs_of_plan(plan)
    data = jnp.concatenate(
        [np.zeros(0, real), *(jnp.ravel(own).astype(real) for own in program.data)]
    )
    inputs = {
        "lower": model.box.lower,
        "upper": model.box.upper,
        "penalty": model.penalty,
        "data": jax.lax.stop_gradient(data),
        "start": vars(start),
        "weights": of_plan["weights"],
        "max_iter": options.max_iter,
        "probe": noise(n + m, real),
        "time_limit": options.time_limit and options.time_limit.seconds_left(after=start),
    } | options.tolerance._asdict()
    settings = (  # `Settings` of kernel/core/sqp/program.h
        *(data.size, options.is_exact, options.is_real_time),
        attributes_of(plan, of_plan)["hidden_units"],
        *(plan.budget, plan.patience, plan.fallback_patience, plan.max_iter),
    )
    number, count, flag = (jax.ShapeDtypeStruct((), kind) for kind in (real, np.int32, bool))
    kinds: Any = start, count, number, number, number, count, count, flag
    found = call(
        SQP,
        Analysed(program.layout, (True, True, True) if plan.primary else None),
        inputs,
        _outputs(loop.Ending(*kinds)),
        JaxLowering(lambda *given: _outputs(loop.iterate(*given)[0]), (model, start, options)),
        packed([np.array(settings), *program.tables]).tobytes(),
        is_float64=real == np.float64,
    )
    return loop.Ending(Point(**found.pop("point")), **found)


def _outputs(ending: loop.Ending) -> dict[str, Any]:
    return ending._asdict() | {"point": vars(ending.point)}
