"""A network that predicts the active set of one family's problems from the entries that vary.

Each variable and row stands on a *step*: 0 if it is inactive, 1 at its upper limit, 2 if it is soft
and violates that limit, and -1 and -2 likewise at its lower one. A constraint that has been seen on
`span + 1` steps has `span` outputs, and its step is the lowest plus the number of positive ones.
The network has two hidden layers of rectified units. kernel/core/start_network.h is its twin.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from unrolled_qp.definitions.constants import START_INPUT_LIMIT, START_WIDTH
from unrolled_qp.problem import shared
from unrolled_qp.problem.layout import Layout
from unrolled_qp.problem.qp import QP, at_hand, float_of
from unrolled_qp.problem.shapes import MATRICES
from unrolled_qp.problem.solution import Start
from unrolled_qp.problem.sparse import Pattern, as_sparse
from unrolled_qp.problem.tracing import is_traced
from unrolled_qp.solvers import tensor_file

SOURCES = ("P", "G", "A", "q", "h_lower", "h", "b", "lb", "ub")  # of the inputs, as in the kernel
LAYERS = ("first", "second", "last")

# A batch stores the union of its nonzeros, so two of one family may differ in a few entries.
_LEAST_OVERLAP = 0.9
_VECTOR_SPEED = 8  # multiply-adds in the time of an indexed one
_ACTIVE = 1e-12  # a multiplier that says only which side is active


@dataclasses.dataclass(frozen=True, eq=False)
class Predictor:
    """Its arrays are NumPy's, and never change.

    sources, keys    each input's place in `SOURCES`, and its flat index in that array
    centres, scales  of the inputs
    first, ...       each layer's weights, with a row for each input and the bias last
    lowest, spans    of each variable's and then each row's steps
    usual            the steps of a typical problem
    """

    layout: Layout
    has_penalty: bool
    arrays: dict[str, np.ndarray] = dataclasses.field(repr=False)

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Predictor) and self.digest == other.digest)

    def __hash__(self) -> int:
        return hash(self.digest)

    def __repr__(self) -> str:
        inputs, outputs = self.arrays["keys"].size, self.arrays["spans"].sum()
        return f"Predictor({inputs} inputs, {outputs} outputs, {self.digest[:16]})"

    @functools.cached_property
    def digest(self) -> str:
        return tensor_file.checksum(*self.stored())

    @property
    def work(self) -> float:
        """Of a prediction, in the units of the kernel's estimates."""
        return sum(self.arrays[name].size for name in LAYERS if name in self.arrays) / _VECTOR_SPEED

    def stored(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """Its settings and arrays in a file. A full pattern needs no keys."""
        layout = self.layout
        settings = {"sizes": layout.sizes, "bounds": sorted(layout.bounds)}
        patterns = {name: getattr(layout, name) for name in MATRICES}
        keys = {name: pattern.keys for name, pattern in patterns.items() if not pattern.is_full}
        return settings | {"has_penalty": self.has_penalty}, self.arrays | keys

    @classmethod
    def restored(cls, settings: dict[str, Any], arrays: dict[str, np.ndarray]) -> "Predictor":
        sizes, arrays = settings["sizes"], dict(arrays)
        shapes = {
            name: (sizes[axis], sizes["n"]) for name, axis in zip(MATRICES, "nmp", strict=True)
        }
        P, G, A = (
            Pattern(shape, arrays.pop(name)) if name in arrays else Pattern.full(shape)
            for name, shape in shapes.items()
        )
        return cls(Layout(P, G, A, frozenset(settings["bounds"])), settings["has_penalty"], arrays)

    def suits(self, layout: Layout, has_penalty: bool) -> bool:
        """Whatever the format in which the matrices are stored."""
        own = self.layout
        if (own.sizes, own.bounds, self.has_penalty) != (layout.sizes, layout.bounds, has_penalty):
            return False
        return all(map(_overlap, own[:3], layout[:3]))

    def start_for(self, qp: QP, penalty: Any) -> Start:
        (_, v, z_box), g = self.guess_for(qp, penalty), self.layout.sizes["m"]
        return Start(None, v[..., g:], v[..., :g], z_box)

    def guess_for(self, qp: QP, penalty: Any) -> tuple[Any, Any, Any]:
        """The fields of a `Point`. NaN for x marks it as no more than an active set."""
        steps, n, dtype = self.steps_for(qp), self.layout.P.shape[0], float_of(qp)
        z_box, v = (
            shared.mapped(lambda own: own * np.array(_ACTIVE, dtype), part)
            for part in (steps[..., :n], steps[..., n:])
        )
        if self.has_penalty:
            xp: Any = jnp if is_traced((v, penalty)) else np
            weights = xp.where(xp.isfinite(penalty), penalty, _ACTIVE)
            v = xp.where(abs(steps[..., n:]) == 2, xp.sign(v) * weights, v)
        return np.broadcast_to(np.full(n, np.nan, dtype), z_box.shape), v, z_box

    def steps_for(self, qp: QP) -> Any:
        """In NumPy, unless the problem is traced."""
        steps = self.arrays["lowest"].astype(np.int8)
        if not self._outputs_by_step:
            return np.broadcast_to(steps, (*qp.batch_shape, steps.size))
        with jax.numpy_rank_promotion("allow"):
            is_above = logits([self.arrays[name] for name in LAYERS], self.inputs_of(qp)) > 0
            for outputs, has_step in self._outputs_by_step:
                steps = steps + (is_above.take(outputs, axis=-1) & has_step)
        return steps

    @functools.cached_property
    def _outputs_by_step(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each step above the lowest, each constraint's output and whether it has one."""
        spans = self.arrays["spans"]
        firsts = np.cumsum(spans) - spans
        return [(np.where(spans > k, firsts + k, 0), spans > k) for k in range(spans.max())]

    def inputs_of(self, qp: QP) -> Any:
        sources, entries = self.arrays["sources"], self.entries_in(Layout.of(qp))
        values = {source: stored_values(qp, SOURCES[source]) for source in np.unique(sources)}
        xp: Any = jnp if is_traced(list(values.values())) else np
        columns = [
            xp.asarray(stored)[..., entries[sources == source]]
            if stored.shape[-1]
            else xp.zeros((*qp.batch_shape, np.sum(sources == source)))
            for source, stored in values.items()
        ]
        with np.errstate(over="ignore"):
            given = xp.where(entries >= 0, xp.concatenate(columns, axis=-1), 0)
            scaled = (given - self.arrays["centres"]) * self.arrays["scales"]
        return scaled.clip(-START_INPUT_LIMIT, START_INPUT_LIMIT).astype(np.float32)

    def entries_in(self, layout: Layout) -> np.ndarray:
        """Where each input is among its array's stored values, or -1 if it is not stored."""
        entries = self.arrays["keys"].copy()
        for source, pattern in enumerate(layout[:3]):
            if (is_own := self.arrays["sources"] == source).any():
                found = pattern.locate(entries[is_own])
                entries[is_own] = np.where(found < pattern.size, found, -1)
        return entries

    def packed(self, layout: Layout) -> tuple[np.ndarray, np.ndarray]:
        """The indices and the weights, in the order in which the kernel reads them."""
        own = self.arrays
        inputs = np.column_stack([own["sources"], self.entries_in(layout)])
        indices = np.concatenate([own["lowest"], own["spans"], inputs.ravel()], dtype=np.int32)
        if not own["spans"].any():
            return indices, np.zeros(0, np.float32)
        last = np.pad(own["last"], ((0, 0), (0, -own["last"].shape[1] % START_WIDTH)))
        blocks = np.hsplit(last, last.shape[1] // START_WIDTH)
        parts = own["centres"], own["scales"], own["first"], own["second"], *blocks
        return indices, np.concatenate([part.ravel() for part in parts], dtype=np.float32)


def logits(layers: list[Any], inputs: Any) -> Any:
    for depth, layer in enumerate(layers):
        inputs = (inputs * (inputs > 0) if depth else inputs) @ layer[:-1] + layer[-1]
    return inputs


def stored_values(qp: QP, name: str) -> Any:
    array = at_hand(qp, name)
    return as_sparse(array).values if name in MATRICES else array


@functools.lru_cache(maxsize=64)
def _overlap(first: Pattern, second: Pattern) -> bool:
    if first.is_full or second.is_full:
        return True
    in_both = np.count_nonzero(first.locate(second.keys) < first.size)
    return bool(in_both >= _LEAST_OVERLAP * min(first.size, second.size))
