"""A CVXPY model as a JAX function of its parameters."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from unrolled_qp.engine.batch import solve_batch
from unrolled_qp.engine.solve import solve
from unrolled_qp.interop.cvxpy.backend import symmetrised
from unrolled_qp.interop.cvxpy.maps import Compiled, picked
from unrolled_qp.problem.arrays import as_array, common_float
from unrolled_qp.problem.qp import QP, arrays_of
from unrolled_qp.problem.solution import Solution
from unrolled_qp.problem.sparse import SparseMatrix
from unrolled_qp.problem.tracing import is_traced
from unrolled_qp.problem.validation import raise_if_invalid


class Answer(NamedTuple):
    """What a `Parametrised` model returns. Check `status` before you use the rest.

    Attributes:
        variables: The values of the chosen variables.
        duals: The multipliers of the problem's constraints, with CVXPY's signs.
        objective: The value that the model minimises or maximises.
        status: A `Status`.
        solution: The solution of the QP, for `warm_start` and `reliable_gradient`.
    """

    variables: tuple[Array, ...]
    duals: tuple[Array, ...]
    objective: Array
    status: Array
    solution: Solution


class Parametrised:
    """A model that follows CVXPY's rules for parameters (DPP), as a function of their values.

    It can be jitted, vmapped and differentiated. Each value has its parameter's shape, or a
    leading batch axis as well. Like `solve`, it computes in the precision of its input.

    Args:
        problem: A model that CVXPY can reduce to a QP.
        parameters: All its parameters, in the order of the values.
        variables: The variables to return. By default, `problem.variables()`.
    """

    def __init__(
        self,
        problem: cp.Problem,
        parameters: Sequence[cp.Parameter],
        variables: Sequence[cp.Variable] | None = None,
    ) -> None:
        self.parameters = _listed(parameters, problem.parameters(), "parameter")
        chosen = problem.variables() if variables is None else variables
        self.variables = _listed(chosen, problem.variables(), "variable")
        _require_supported(problem, self.parameters)
        compiled = Compiled(problem, self.parameters)
        self._arrays = compiled.arrays()
        self._in_x = compiled.numbers_in_x(self.variables)
        self._in_duals = compiled.numbers_in_duals(problem.constraints)
        self._sense = -1 if isinstance(problem.objective, cp.Maximize) else 1

    def qp(self, *values: Any) -> QP:
        """The QP that CVXPY makes of the model, or a batch of them, which `train` takes."""
        if len(values) != len(self.parameters):
            names = ", ".join(parameter.name() for parameter in self.parameters)
            raise TypeError(f"Got {len(values)} values. Give one for each of {names}.")
        dtype, pairs = common_float(values), zip(self.parameters, values, strict=True)
        arrays = [_checked(parameter, value, dtype) for parameter, value in pairs]
        axes = [
            0 if a.ndim > p.ndim else None for p, a in zip(self.parameters, arrays, strict=True)
        ]
        counts = {len(array) for array, axis in zip(arrays, axes, strict=True) if axis == 0}
        if len(counts) > 1:
            raise ValueError(f"The batch axes have lengths {sorted(counts)}. Give them one length.")
        qp = jax.vmap(self._build, axes)(*arrays) if counts else self._build(*arrays)
        if counts and not is_traced(qp):
            raise_if_invalid(arrays_of(qp))
        return qp

    def __call__(self, *values: Any, **options: Any) -> Answer:
        """Solves the model for these values. The options are those of `solve`."""
        qp = self.qp(*values)
        found: Any = (solve_batch if qp.batch_shape else solve)(qp, **options)
        multipliers = jnp.concatenate([found.y, found.z], axis=-1)
        return Answer(
            tuple(picked(numbers, found.x) for numbers in self._in_x),
            tuple(picked(numbers, multipliers) for numbers in self._in_duals),
            self._sense * found.objective,
            found.status,
            found,
        )

    def _build(self, *values: Array) -> QP:
        entries = jnp.concatenate([jnp.ravel(value) for value in values])
        arrays = {name: affine(entries) for name, affine in self._arrays.items()}
        # An entry that the model's data never reads must still be able to make it invalid.
        offset = jnp.where(jnp.isnan(entries).any(), jnp.nan, arrays.pop("offset")[0])
        return QP(**arrays | {"P": symmetrised(arrays["P"])}, offset=offset)


def _listed(given: Any, of_problem: list[Any], kind: str) -> tuple[Any, ...]:
    leaves = (given,) if isinstance(given, cp.Expression) else tuple(given)
    for leaf in leaves:
        if not any(leaf is own for own in of_problem):
            raise ValueError(f"{leaf} is not a {kind} of this problem.")
    return leaves


def _require_supported(problem: cp.Problem, parameters: Sequence[cp.Parameter]) -> None:
    if not problem.parameters() or not problem.variables():
        raise ValueError("The problem needs a cvxpy.Parameter and a cvxpy.Variable.")
    for parameter in problem.parameters():
        if sum(parameter is given for given in parameters) != 1:
            raise ValueError(f"Give the parameter {parameter.name()} once in parameters.")
    if any(leaf.is_complex() for leaf in (*parameters, *problem.variables(), *problem.constants())):
        raise ValueError("The problem is complex. State it in its real and imaginary parts.")


def _checked(parameter: cp.Parameter, given: Any, dtype: np.dtype) -> Any:
    """CVXPY relies on a parameter's attributes. A traced value that breaks them becomes NaN."""
    name, shape = parameter.name(), parameter.shape
    value = as_array(name, given, dtype)
    value = value.todense() if isinstance(value, SparseMatrix) else value
    if shape not in (value.shape, value.shape[1:]):
        raise ValueError(f"{name} has shape {value.shape}. Give {shape}, or a batch of those.")
    for broken, rule in _rules(parameter, value):
        if is_traced(value):
            value = jnp.where(broken, jnp.nan, value)
        elif broken.any():
            raise ValueError(f"{name} must be {rule}.")
    return (value + value.mT) / 2 if _is_symmetric(parameter) else value


def _rules(parameter: cp.Parameter, value: Any) -> Iterator[tuple[Any, str]]:
    yield value != value, "free of NaN"
    if parameter.is_nonneg():
        yield value < 0, "nonnegative"
    if parameter.is_nonpos():
        yield value > 0, "nonpositive"
    if _is_symmetric(parameter):
        largest = abs(value).max(axis=(-2, -1), keepdims=True)
        yield abs(value - value.mT) > 1e-5 * largest, "symmetric"
    if parameter.attributes["diag"] or parameter.sparse_idx is not None:
        is_outside = np.ones(parameter.shape, bool)
        stored = parameter.sparse_idx
        is_outside[np.diag_indices(len(is_outside)) if stored is None else stored] = False
        yield (value != 0) & np.broadcast_to(is_outside, value.shape), "zero outside its pattern"


def _is_symmetric(parameter: cp.Parameter) -> bool:
    return any(parameter.attributes[name] for name in ("symmetric", "PSD", "NSD"))
