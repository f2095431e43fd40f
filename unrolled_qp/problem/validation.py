"""What makes data bad, defined once for concrete arrays (an error) and traced ones (a flag)."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from unrolled_qp.definitions.constants import (
    INFINITE_BOUND,
    SYMMETRY_CANCELLATION,
    SYMMETRY_TOLERANCE,
)
from unrolled_qp.problem.arrays import entry_name
from unrolled_qp.problem.shapes import MATRICES
from unrolled_qp.problem.sparse import as_sparse


class Check(NamedTuple):
    name: str
    failed: Any  # one flag per stored entry
    complaint: str


def is_valid(arrays: Mapping[str, Any]) -> Bool[Array, ""]:
    """Whether one problem's arrays pass every check."""
    return ~jnp.any(jnp.stack([check.failed.any() for check in _checks(arrays, jnp)]))


def raise_if_invalid(arrays: Mapping[str, Any]) -> None:
    """Raises a ValueError for the first bad entry of a concrete problem or batch."""
    arrays = jax.tree.map(np.asarray, dict(arrays))
    with np.errstate(invalid="ignore", over="ignore"):
        for name, failed, complaint in _checks(arrays, np):
            if not failed.any():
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
            raise ValueError(f"{entry_name(name, index)} is {shown}{complaint}")


def _checks(arrays: Mapping[str, Any], xp: Any) -> Iterator[Check]:
    for name in ("P", "q", "G", "A", "offset"):
        values = as_sparse(arrays[name]).values if name in MATRICES else arrays[name]
        yield Check(name, ~xp.isfinite(values), ". Give a finite coefficient.")
    yield Check("b", ~(abs(arrays["b"]) < INFINITE_BOUND), ". Give a finite number below 1e19.")

    for low, high in (("lb", "ub"), ("h_lower", "h")):
        lower, upper = arrays.get(low), arrays.get(high)
        if lower is not None:
            yield Check(low, ~(lower < INFINITE_BOUND), ". Give a number, or -inf for no bound.")
        if upper is not None:
            yield Check(high, ~(upper > -INFINITE_BOUND), ". Give a number, or inf for no bound.")
        if lower is not None and upper is not None:
            yield Check(low, lower > upper, f", which exceeds {high} there. Make {low} <= {high}.")

    if arrays.get("penalty") is not None:
        fix = ". Give a positive number, or inf for a hard row."
        yield Check("penalty", ~(arrays["penalty"] > 0), fix)

    P = as_sparse(arrays["P"])
    if not P.pattern.is_diagonal:
        yield Check(
            "P",
            _is_asymmetric(P.values, P.mirrored_values(), xp),
            ", unlike its mirror image: P is not symmetric. If it holds one triangle, pass "
            "P + P.T - diag(diag(P)); otherwise pass (P + P.T) / 2.",
        )


def _is_asymmetric(values: Any, mirrored: Any, xp: Any) -> Any:
    relative, absolute = SYMMETRY_TOLERANCE.of(values.dtype), SYMMETRY_CANCELLATION.of(values.dtype)
    largest = abs(values).max(axis=-1, keepdims=True)
    allowed = relative * xp.maximum(abs(values), abs(mirrored)) + absolute * largest
    return abs(values - mirrored) > allowed
