"""What makes data bad, defined once for concrete arrays (an error) and traced ones (a flag)."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, NoReturn

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from unrolled_qp.definitions.constants import (
    INFINITE_BOUND,
    SYMMETRY_CANCELLATION,
    SYMMETRY_OF_PRODUCTS,
    SYMMETRY_TOLERANCE,
)
from unrolled_qp.problem.arrays import entry_name, fetched
from unrolled_qp.problem.bounds import PAIRS, uncrossed
from unrolled_qp.problem.held import is_on_host
from unrolled_qp.problem.shapes import MATRICES
from unrolled_qp.problem.shared import one_copy
from unrolled_qp.problem.sparse import SparseMatrix, as_sparse


class CrossedBoundsError(ValueError):
    """The data is sound, except that a lower bound exceeds its upper one."""


class NotConvexError(ValueError):
    """The data is sound, except that P is not positive semidefinite."""


class Check(NamedTuple):
    name: str
    failed: Any  # one flag per stored entry
    complaint: str
    error: type[ValueError] = ValueError


def is_valid(arrays: Mapping[str, Any]) -> Bool[Array, ""]:
    """Whether one problem's arrays pass every check."""
    return ~jnp.any(jnp.stack([check.failed.any() for check in _checks(arrays, jnp)]))


def raise_if_invalid(arrays: Mapping[str, Any]) -> None:
    """Raises a ValueError for the first bad entry of a concrete problem or batch."""
    arrays = {name: a if a is None or is_on_host(a) else fetched(a) for name, a in arrays.items()}
    arrays |= {name: _once_if_shared(arrays[name]) for name in MATRICES}
    with np.errstate(invalid="ignore", over="ignore"):
        for name, failed, complaint, error in _checks(arrays, np):
            if not np.count_nonzero(failed):
                continue
            index = np.unravel_index(np.argmax(failed), failed.shape)
            values = arrays[name]
            if name in MATRICES:
                matrix = as_sparse(values)
                value, entry = matrix.values[index], index[-1]
                index = (*index[:-1], matrix.pattern.rows[entry], matrix.pattern.columns[entry])
            else:
                value = values[index]
            shown = "NaN" if np.isnan(value) else f"{value:g}"
            raise error(f"{entry_name(name, index)} is {shown}{complaint}")


def raise_refused(arrays: Mapping[str, Any]) -> NoReturn:
    """Says what is wrong with a concrete problem that a solver found invalid."""
    raise_if_invalid(arrays)
    diagonal = as_sparse(fetched(arrays["P"])).diagonal()
    lowest = int(np.argmin(diagonal))
    cause = "it has a negative eigenvalue"
    if diagonal[lowest] < 0:
        cause = f"P[{lowest}, {lowest}] is {diagonal[lowest]:g}"
    raise NotConvexError(
        f"P is not positive semidefinite: {cause}. Only convex problems can be solved. Check the "
        "sign of the cost, or add a multiple of the identity to P."
    )


def _once_if_shared(matrix: Any) -> Any:
    if isinstance(matrix, SparseMatrix):
        return matrix.with_values(one_copy(matrix.values))
    return one_copy(matrix) if matrix.ndim > 2 else matrix


def _checks(arrays: Mapping[str, Any], xp: Any) -> Iterator[Check]:
    for name in ("P", "q", "G", "A", "offset"):
        values = as_sparse(arrays[name]).values if name in MATRICES else arrays[name]
        yield Check(name, ~xp.isfinite(values), ". Give a finite coefficient.")
    yield Check("b", ~(abs(arrays["b"]) < INFINITE_BOUND), ". Give a finite number below 1e19.")

    for low, high in PAIRS:
        lower, upper = arrays.get(low), arrays.get(high)
        if lower is not None:
            yield Check(low, ~(lower < INFINITE_BOUND), ". Give a number, or -inf for no bound.")
        if upper is not None:
            yield Check(high, ~(upper > -INFINITE_BOUND), ". Give a number, or inf for no bound.")

    if arrays.get("penalty") is not None:
        fix = ". Give a positive number, or inf for a hard row."
        yield Check("penalty", ~(arrays["penalty"] > 0), fix)

    P = as_sparse(arrays["P"])
    if not P.pattern.is_diagonal:
        yield Check(
            "P",
            is_asymmetric(P, xp),
            ", unlike its mirror image: P is not symmetric. If it holds one triangle, pass "
            "P + P.T - diag(diag(P)); otherwise pass (P + P.T) / 2.",
        )

    for low, high in PAIRS:  # last, as their error says that nothing else is wrong
        lower, upper = arrays.get(low), arrays.get(high)
        if lower is not None and upper is not None and _may_have(lower > upper, xp):
            complaint = f", which exceeds {high} there. Make {low} <= {high}."
            yield Check(low, uncrossed(lower, upper) > upper, complaint, CrossedBoundsError)


def _may_have(flags: Any, xp: Any) -> bool:
    """On the host, an exact test spares most data the one that allows for rounding."""
    return xp is not np or bool(np.count_nonzero(flags))


def is_asymmetric(P: SparseMatrix, xp: Any) -> Any:
    """A flag for each entry of a symmetric pattern."""
    values, mirrored = P.values, P.mirrored_values()
    if not _may_have(differs := values != mirrored, xp):
        return differs
    roots = xp.sqrt(abs(P.diagonal()))
    if P.pattern.is_full:  # which then needs no tables of indices
        products = (roots[..., :, None] * roots[..., None, :]).reshape(values.shape)
    else:
        products = roots[..., P.pattern.rows] * roots[..., P.pattern.columns]
    allowed = (
        SYMMETRY_TOLERANCE.of(P.dtype) * xp.maximum(abs(values), abs(mirrored))
        + SYMMETRY_OF_PRODUCTS * products
        + SYMMETRY_CANCELLATION.of(P.dtype) * abs(values).max(axis=-1, keepdims=True, initial=0)
    )
    return abs(values - mirrored) > allowed
