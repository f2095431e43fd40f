"""A QP as a layer of a Flax NNX or Equinox model."""

import hashlib
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx

from unrolled_qp.engine import arguments
from unrolled_qp.engine.solve import solve
from unrolled_qp.engine.unroll import unroll
from unrolled_qp.problem import integers, shapes
from unrolled_qp.problem.arrays import as_array
from unrolled_qp.problem.qp import QP, sizes_of
from unrolled_qp.problem.solution import Solution, Status
from unrolled_qp.problem.tracing import is_traced
from unrolled_qp.solvers.catalogue import SolverLike, resolve, unshared
from unrolled_qp.solvers.solver import Solver

_OPTIONS = ("eps_abs", "eps_rel", "max_iter", "time_limit", "penalty", "fallback", "smoothing")


class _Constants:
    """A pytree whose arrays no optimiser or transform sees. Compares by content."""

    def __init__(self, tree: Any) -> None:
        if is_traced(tree):
            raise ValueError(
                "A QPLayer holds constants, but was given a traced array. Build it from NumPy "
                "arrays, and pass whatever is computed or learned when you call it."
            )
        self.tree = tree
        leaves, structure = jax.tree.flatten(tree)
        contents = [
            (array.dtype, array.shape, hashlib.sha256(array.tobytes()).digest())
            for array in map(np.asarray, leaves)
        ]
        self._key = structure, *contents

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Constants) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __repr__(self) -> str:
        return "{n} variables, {m} rows in G and {p} in A".format(**sizes_of(self.tree[0]))


class QPLayer(eqx.Module):
    """Solves `qp` with some of its arrays replaced, for one problem or a batch.

    It has no parameters, so an optimiser leaves `qp` alone. The exception is a layer with `steps`:
    it returns the last iterate of `unroll`, and the weights of its `solver` train with the model.

    Args:
        qp: Gives the sizes, the precision, the sparsity patterns and the arrays that stay fixed.
        solver: As in `solve`.
        steps: Unrolls so many steps, in place of solving to a tolerance.
        **options: `eps_abs`, `eps_rel`, `max_iter`, `time_limit`, `penalty`, `fallback` and
            `smoothing`, as in `solve`. With `steps`, only `penalty` and `through_policy`.

    Examples:
        >>> simplex = QP(P=np.eye(3), q=np.zeros(3), A=np.ones(3), b=[1], lb=0)
        >>> layer = QPLayer(simplex, smoothing=1e-3)
        >>> solution = layer(q=-scores)
        >>> solution = layer(q=-next_scores, warm_start=solution)
    """

    solver: Solver | None
    steps: int | None = eqx.field(static=True)
    _constants: _Constants = eqx.field(static=True)

    def __init__(
        self, qp: QP, solver: SolverLike = None, *, steps: int | None = None, **options: Any
    ) -> None:
        if not isinstance(qp, QP) or qp.batch_shape:
            raise TypeError("QPLayer takes one QP. Give it a batch of arrays when you call it.")
        self.steps = None if steps is None else integers.positive("steps", steps)
        _check_names(options, self.steps)
        solver = unshared(resolve(solver))
        self.solver = solver if self.steps else None
        self._constants = _Constants((qp, None if self.steps else solver, options))

    def __call__(self, *, warm_start: Any = None, **changes: Any) -> Solution:
        """`changes` are arrays of the QP, by name, and options for this call alone.

        The arrays, `penalty` and `warm_start` may have leading batch axes. The others are shared,
        as is the `key` that a stochastic solver needs.
        """
        qp, solver, options = self._constants.tree
        _check_names(changes, self.steps, also=(*shapes.AXES, "key"))
        given = options | changes | {"warm_start": warm_start}
        batched = _with_batch_axes(qp, given)

        def one(member: dict[str, Any]) -> Solution:
            arrays, options = {}, given | member
            for name in shapes.AXES.keys() & options:
                arrays[name] = options.pop(name)
            if self.steps is None:
                return solve(qp.replace(**arrays), solver, **options)
            return unroll(qp.replace(**arrays), self.solver, steps=self.steps, **options)[-1]

        function = one
        for _ in _batch_shape(batched):
            function = jax.vmap(function)
        return function({name: value for name, (value, _) in batched.items()})

    def cold_start(self, *batch_shape: int) -> Solution:
        """A warm start that changes nothing, to begin a loop that carries solutions."""
        kinds = jax.eval_shape(lambda: self(key=jax.random.key(0)))
        nothing = jax.tree.map(lambda kind: jnp.zeros(batch_shape + kind.shape, kind.dtype), kinds)
        no_claim = jnp.full_like(nothing.status, Status.MAX_ITER)
        return nothing.replace(status=no_claim)


nnx.register_data_type(QPLayer)


def _check_names(given: dict[str, Any], steps: int | None, also: tuple[str, ...] = ()) -> None:
    known = (*also, *(("penalty", "through_policy") if steps else _OPTIONS))
    for name in given:
        if name not in known:
            kind = "A QPLayer with steps" if steps else "QPLayer"
            raise TypeError(f"{kind} takes no {name!r} here. It takes {', '.join(known)}.")


def _with_batch_axes(qp: QP, given: dict[str, Any]) -> dict[str, tuple[Any, tuple[int, ...]]]:
    """Those of the given values that have batch axes, each with their shape."""
    found = {}
    for name, value in given.items():
        if arguments.has_multipliers(value):
            found[name] = value, np.shape(value.x)[:-1]
        elif value is not None and name in (*shapes.AXES, "penalty", "warm_start"):
            array = as_array(name, value, qp.q.dtype)
            is_own = name in shapes.AXES
            found[name] = (
                array,
                (shapes.batch_axes(name, array, sizes_of(qp)) if is_own else array.shape[:-1]),
            )
    return {name: pair for name, pair in found.items() if pair[1]}


def _batch_shape(batched: dict[str, tuple[Any, tuple[int, ...]]]) -> tuple[int, ...]:
    distinct = {shape for _, shape in batched.values()}
    if len(distinct) > 1:
        each = ", ".join(f"{name} has {shape}" for name, (_, shape) in batched.items())
        raise ValueError(f"The batch shapes differ: {each}. Give each the same one, or none.")
    return distinct.pop() if distinct else ()
