"""Fitting a `Predictor` to problems and their active sets."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.linalg
from jaxtyping import Array

from unrolled_qp.definitions.constants import START_WIDTH
from unrolled_qp.learn.data.dataset import Examples
from unrolled_qp.problem.layout import Layout
from unrolled_qp.problem.qp import QP, at_hand
from unrolled_qp.problem.shapes import MATRICES
from unrolled_qp.problem.shared import is_shared
from unrolled_qp.solvers.predictor import LAYERS, SOURCES, Predictor, logits, stored_values

_MOST_CANDIDATES, _MOST_INPUTS, _MOST_OUTPUTS = 4096, 96, 1024
_HUGE = 1e12  # stands for an infinite bound
_OF_MATRICES = 0.3  # their weight in the choice of inputs, as the vectors matter more
_NEW_SHARE = 1e-3  # of an input's variation, which the earlier ones must not explain
_BATCH, _RATE, _DECAY = 64, 0.01, 0.05


def constant(group: Examples, steps: np.ndarray) -> Predictor:
    """It always predicts the training problem's set that is nearest to all others."""
    values = np.arange(-2, 3)
    shares = np.array([np.mean(steps == value, axis=0) for value in values])
    usual = steps[np.take_along_axis(shares, steps + 2, axis=0).sum(axis=1).argmax()]
    usual, none = usual.astype(np.int32), np.zeros(0, np.int32)
    arrays = {"usual": usual, "lowest": usual, "spans": 0 * usual, "sources": none, "keys": none}
    return Predictor(Layout.of(group.problems), group.penalty is not None, arrays)


def untrained(group: Examples, steps: np.ndarray, seed: int) -> Predictor | None:
    """With its inputs and outputs chosen. None if either does not vary."""
    base = constant(group, steps)
    arrays = base.arrays | _inputs(group.problems) | _outputs(steps, base.arrays["usual"])
    widths = arrays["keys"].size, START_WIDTH, START_WIDTH, arrays["spans"].sum()
    if not all(widths):
        return None
    rng = np.random.default_rng(seed)
    for name, inputs, outputs in zip(LAYERS, widths, widths[1:], strict=False):
        arrays[name] = (rng.normal(size=(inputs + 1, outputs)) / np.sqrt(inputs + 1)).astype(
            np.float32
        )
    return dataclasses.replace(base, arrays=arrays)


def fitted(
    predictor: Predictor, problems: QP, steps: np.ndarray, count: int, updates: int, seed: int
) -> Predictor:
    """To the first `count` problems, by the cross-entropy of each output."""
    lowest, spans = predictor.arrays["lowest"], predictor.arrays["spans"]
    owners = np.repeat(np.arange(spans.size), spans)
    levels = lowest[owners] + np.arange(owners.size) - (np.cumsum(spans) - spans)[owners]
    examples = predictor.inputs_of(problems), steps[:, owners] > levels
    with jax.enable_x64(False), jax.numpy_rank_promotion("allow"):
        layers = [predictor.arrays[name] for name in LAYERS]
        layers = _fit(layers, examples, count, updates, jax.random.key(seed % 2**31))
    found = dict(zip(LAYERS, map(np.asarray, layers), strict=True))
    return dataclasses.replace(predictor, arrays=predictor.arrays | found)


@jax.jit
def _fit(
    layers: Any, examples: tuple[Array, Array], count: Array, updates: Array, key: Array
) -> Any:
    optimiser = optax.adamw(lambda update: _RATE * (1 - update / updates), weight_decay=_DECAY)

    def loss(layers: Any, members: Array) -> Array:
        inputs, labels = (array[members] for array in examples)
        return optax.sigmoid_binary_cross_entropy(logits(layers, inputs), labels).mean()

    def update(number: Array, state: Any) -> Any:
        layers, memory = state
        members = jax.random.randint(jax.random.fold_in(key, number), (_BATCH,), 0, count)
        changes, memory = optimiser.update(jax.grad(loss)(layers, members), memory, layers)
        return optax.apply_updates(layers, changes), memory

    return jax.lax.fori_loop(jnp.int32(0), updates, update, (layers, optimiser.init(layers)))[0]


def _inputs(problems: QP) -> dict[str, np.ndarray]:
    """The entries that vary, less those that follow linearly from the others."""
    patterns, columns = Layout.of(problems)[:3], []
    places: list[tuple[int, int]] = []
    for source, name in reversed(list(enumerate(SOURCES))):
        if at_hand(problems, name) is None or is_shared(values := stored_values(problems, name)):
            continue
        values = np.clip(values, -_HUGE, _HUGE)
        varies = np.ptp(values, axis=0) > 1e-5 * np.abs(values).max(axis=0)  # in float32 too
        for entry in np.flatnonzero(varies)[: _MOST_CANDIDATES - len(places)]:
            places.append((source, patterns[source].keys[entry] if name in MATRICES else entry))
            columns.append(values[:, entry])
    if not places:
        return {}
    sources, keys = np.array(places).T
    table = np.column_stack(columns)
    centres, scales = table.mean(axis=0), 1 / table.std(axis=0)
    weighted = (table - centres) * scales * np.where(sources < len(MATRICES), _OF_MATRICES, 1)
    triangle, order = scipy.linalg.qr(weighted[:: 1 + len(table) // 512], mode="r", pivoting=True)
    news = np.abs(triangle.diagonal()[:_MOST_INPUTS])
    chosen = order[: np.count_nonzero(news > _NEW_SHARE * news[0])]
    chosen = chosen[np.lexsort((keys[chosen], sources[chosen]))]
    numbers = {"centres": centres, "scales": scales}
    with np.errstate(over="ignore"):
        numbers = {k: np.nan_to_num(v[chosen].astype(np.float32)) for k, v in numbers.items()}
    return numbers | {"sources": sources[chosen].astype(np.int32), "keys": keys[chosen]}


def _outputs(steps: np.ndarray, usual: np.ndarray) -> dict[str, np.ndarray]:
    """For the constraints that change most often. The others keep their usual steps."""
    lowest, spans = steps.min(axis=0), np.ptp(steps, axis=0)
    order = np.argsort(-np.count_nonzero(steps != usual, axis=0), kind="stable")
    is_kept = np.zeros(usual.size, bool)
    is_kept[order] = np.cumsum(spans[order]) <= _MOST_OUTPUTS
    lowest, spans = np.where(is_kept, lowest, usual), np.where(is_kept, spans, 0)
    return {"lowest": lowest.astype(np.int32), "spans": spans.astype(np.int32)}
