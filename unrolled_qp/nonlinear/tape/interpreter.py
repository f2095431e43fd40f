"""Evaluating a jaxpr on arrays of scalar expressions, with its loops unrolled."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal, Var

from unrolled_qp.nonlinear.tape import arrays, elementwise
from unrolled_qp.nonlinear.tape.arrays import Scalars, each
from unrolled_qp.nonlinear.tape.expressions import (
    Expression,
    Graph,
    Marker,
    UnsupportedError,
    apply,
    varies,
    where,
)
from unrolled_qp.problem.tracing import is_traced

# The operands whose entries each of these only moves. The others are indices.
_MOVED = {
    "dynamic_update_slice": (0, 1),
    "gather": (0,),
    "pad": (0, 1),
    "scatter": (0, 2),
    "tile": (0,),
}
_CALLS = "closed_call", "jit", "remat2"

_held = functools.partial(apply, Marker.HOLD)


class Interpreter:
    def __init__(self, graph: Graph, follows_custom_rules: bool = True) -> None:
        self._graph, self._follows_custom_rules = graph, follows_custom_rules

    def constant(self, value: Any) -> Scalars:
        self._graph.require_room(np.size(value))
        if is_traced(value) or not is_plain(jax.typeof(value)):
            return self._unknown("an array of another type", np.shape(value))
        return np.asarray(value, float).astype(object)

    def run(self, jaxpr: Any, given: Sequence[Scalars]) -> list[Scalars]:
        """An open jaxpr is given its constants first."""
        if hasattr(jaxpr, "consts"):
            jaxpr, given = jaxpr.jaxpr, [*map(self.constant, jaxpr.consts), *given]
        if jaxpr.effects:
            raise UnsupportedError("they have side effects")
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))

        def read(variables: Any) -> list[Scalars]:
            return [
                self.constant(v.val) if isinstance(v, Literal) else values[v] for v in variables
            ]

        for equation in jaxpr.eqns:
            self._graph.require_room(sum(v.aval.size for v in equation.outvars))
            found = self._evaluate(equation, read(equation.invars))
            for variable, own in zip(equation.outvars, found, strict=True):
                values[variable] = np.asarray(own, object).reshape(variable.aval.shape)
        return read(jaxpr.outvars)

    def _evaluate(self, equation: Any, given: list[Scalars]) -> Sequence[Any]:
        name, params = equation.primitive.name, equation.params
        if name in _CALLS:
            return self.run(params.get("jaxpr") or params["call_jaxpr"], given)
        if name in _CONTROL:
            return _CONTROL[name](self, equation, given)
        if all(is_plain(variable.aval) for variable in (*equation.invars, *equation.outvars)):
            dtype = equation.outvars[0].aval.dtype
            if rule := arrays.rule_for(name, dtype):
                found = rule(*given, **params)
                return found if equation.primitive.multiple_results else [found]
            if rule := elementwise.rule_for(name, dtype, params):
                return [each(rule, *given)]
            if (moved := _moved(equation, given)) is not None:
                return [moved]
            if not any(map(_has_unknowns, given)):
                return list(map(self.constant, _bind(equation, given)))
        return [self._unknown(name, variable.aval.shape) for variable in equation.outvars]

    def _unknown(self, name: str, shape: tuple[int, ...]) -> Scalars:
        return np.full(shape, self._graph.made(Marker.UNKNOWN, name), object)

    def _scan(self, equation: Any, given: list[Scalars]) -> list[Any]:
        params = equation.params
        shared, carried = params["num_consts"], params["num_carry"]
        carry, by_step = given[shared : shared + carried], given[shared + carried :]
        stacked = [np.empty(variable.aval.shape, object) for variable in equation.outvars[carried:]]
        for step in range(params["length"])[:: -1 if params["reverse"] else 1]:
            now = [array[step, ...] for array in by_step]
            found = self.run(params["jaxpr"], [*given[:shared], *carry, *now])
            carry = found[:carried]
            for stack, own in zip(stacked, found[carried:], strict=True):
                stack[step, ...] = own
        return [*carry, *stacked]

    def _cond(self, equation: Any, given: list[Scalars]) -> list[Scalars]:
        """Every branch runs. One that is not taken passes no NaN to the derivatives."""
        index, *operands = given

        def run_branch(number: int, branch: Any) -> list[Scalars]:
            is_taken = elementwise.RULES["eq"](index[()], float(number))
            guarded = (each(lambda a: where(is_taken, a, _held(a)), own) for own in operands)
            return self.run(branch, list(guarded))

        by_branch = [run_branch(*pair) for pair in enumerate(equation.params["branches"])]
        select = elementwise.RULES["select_n"]
        return [each(select, index, *cases) for cases in zip(*by_branch, strict=True)]

    def _linear_solve(self, equation: Any, given: list[Scalars]) -> list[Scalars]:
        """It finds the matrix by multiplying unit vectors, and ignores JAX's own factors."""
        lengths, product = equation.params["const_lengths"], equation.params["jaxprs"].matvec
        sides = given[sum(lengths) :]
        if len(sides) != 1 or len(equation.outvars) != 1:
            raise UnsupportedError("they solve a linear system in several arrays")
        (side,) = sides
        self._graph.require_room(side.size**2)
        units = np.eye(side.size).astype(object).reshape(-1, *side.shape)
        columns = [self.run(product, [*given[: lengths.matvec], own])[0].ravel() for own in units]
        return [arrays.solution_of(np.column_stack(columns), side.ravel())]

    def _custom_jvp(self, equation: Any, given: list[Scalars]) -> list[Scalars]:
        """In place of the function, its Taylor series by its own rule, which has the same value
        and first two derivatives.
        """
        varying = [k for k, array in enumerate(given) if any(map(varies, array.flat))]
        if not varying or not self._follows_custom_rules:
            return self.run(equation.params["call_jaxpr"], given)

        def series(point: list[Any], step: list[Any]) -> list[Any]:
            def function(*moved: Any) -> list[Any]:
                replaced = dict(zip(varying, moved, strict=True))
                return _call(equation, [replaced.get(k, own) for k, own in enumerate(point)])

            start = [point[k] for k in varying]
            (values, slopes), (_, curvatures) = jax.jvp(
                lambda *moved: jax.jvp(function, moved, tuple(step)), start, step
            )
            return [
                value + slope + curvature / 2 if jnp.issubdtype(value.dtype, np.floating) else value
                for value, slope, curvature in zip(values, slopes, curvatures, strict=True)
            ]

        kinds = [variable.aval for variable in equation.invars]
        steps = [each(functools.partial(apply, Marker.STEP), given[k]) for k in varying]
        jaxpr = jax.make_jaxpr(series)(kinds, [kinds[k] for k in varying])
        plain = Interpreter(self._graph, follows_custom_rules=False)
        return plain.run(jaxpr, [*(each(_held, array) for array in given), *steps])


_CONTROL: dict[str, Callable[..., Any]] = {
    "cond": Interpreter._cond,
    "custom_jvp_call": Interpreter._custom_jvp,
    "custom_linear_solve": Interpreter._linear_solve,
    "scan": Interpreter._scan,
}


def is_plain(kind: Any) -> bool:
    """Whether its entries behave as float64 does, unlike bits, keys and complex numbers."""
    return isinstance(kind.dtype, np.dtype) and kind.dtype.kind in "bif"


def _has_unknowns(array: Scalars) -> bool:
    return any(isinstance(entry, Expression) for entry in array.flat)


def _call(equation: Any, operands: Sequence[Any]) -> list[Any]:
    """JAX's own evaluation of one equation."""
    inputs = [Var(variable.aval) for variable in equation.invars]
    jaxpr = equation.params["call_jaxpr"].jaxpr.replace(
        constvars=[],
        invars=inputs,
        outvars=equation.outvars,
        eqns=[equation.replace(invars=inputs)],
    )
    return jax.core.eval_jaxpr(jaxpr, [], *operands)


def _bind(equation: Any, known: Sequence[np.ndarray], **changes: Any) -> list[Any]:
    operands = (own.astype(v.aval.dtype) for own, v in zip(known, equation.invars, strict=True))
    primitive = changes.pop("primitive", equation.primitive)
    with jax.core.eval_context():
        found = primitive.bind(*operands, **equation.params | changes)
    return found if primitive.multiple_results else [found]


def _moved(equation: Any, given: list[Scalars]) -> Scalars | None:
    """For a primitive that only moves entries, by known indices. JAX moves their numbers."""
    name = equation.primitive.name
    is_added = name == "scatter-add" and equation.params["unique_indices"]
    moved = _MOVED.get("scatter" if is_added else name)
    if not moved or any(_has_unknowns(own) for k, own in enumerate(given) if k not in moved):
        return None
    if equation.outvars[0].aval.dtype.itemsize < 4:
        return None
    operands = [np.full(given[0].shape, 0.0, object), *given[1:]] if is_added else list(given)
    entries = [float(np.nan if (fill := equation.params.get("fill_value")) is None else fill)]
    for k in moved:
        numbers = len(entries) + np.arange(operands[k].size).reshape(operands[k].shape)
        entries += operands[k].flat
        operands[k] = numbers
    changes: dict[str, Any] = {"fill_value": 0} if name == "gather" else {}
    if is_added:
        changes = {"primitive": jax.lax.scatter_p, "update_jaxpr": None, "update_consts": ()}
    found = np.array(entries, object)[np.asarray(_bind(equation, operands, **changes)[0], int), ...]
    return given[0] + found if is_added else found
