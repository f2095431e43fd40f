"""Time, memory and gradient error of `fast/FAMILY` as a layer, beside qpax, Moreau and cvxpylayers.

The loss is a random linear function of x, differentiated with respect to every array of the QP.
"""

from benchmarks import one_core  # noqa: F401, I001

import argparse
import importlib.metadata
import importlib.util
import statistics
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

import unrolled_qp as uq
from benchmarks.accuracy import Arrays
from benchmarks.differences import central_difference, exact_solution, random_direction
from benchmarks.fresh_process import in_fresh_process, peak_growth
from benchmarks.layer_peers import LAYER_PEERS, Contestant, Layer
from benchmarks.tables import print_header, print_row
from benchmarks.timing import ENOUGH, best_time

OURS = {"ours": np.float64, "ours-float32": np.float32}
CHECKED = 4  # problems whose gradient is compared with a central difference
ACCURACY = {np.float64: 1e-5, np.float32: 1e-3}  # ten times the tolerance: each tests in its way
LEGEND = f"""Times are microseconds per QP.
Solve: `jit(vmap(solve))`, with whole solutions. Value: the loss, which needs only x.
Solved: the gradient is finite, and the violation and the relative error of the objective are at
most {ACCURACY[np.float64]:g} ({ACCURACY[np.float32]:g} in float32).
Memory: how far the first pass over the whole batch raises the peak resident size of a fresh
process, after compilation. That of cvxpylayers includes compiling its eager operations.
Gradient error: the worst relative error of a directional derivative against central differences,
on the solved ones among the first {CHECKED} problems."""


class Run(NamedTuple):
    x: np.ndarray
    slopes: np.ndarray  # the derivative of each problem's loss along its direction
    seconds: float  # for the value and gradient of one problem
    without_gradient: tuple  # ours only: the seconds for a whole solution, and for the value
    megabytes: float


def contestants(family):
    def ours(model):
        return Layer(lambda qp: qp, jax.vmap(lambda qp: uq.solve(qp, f"fast/{family}").x))

    own = {name: Contestant("unrolled_qp", 256, ours, dtype) for name, dtype in OURS.items()}
    return own | LAYER_PEERS


def run(family, name, batch, directions, weights):
    """Measures one contestant. Call it in a process of its own."""
    jax.config.update("jax_enable_x64", True)
    contestant = contestants(family)[name]
    batch, directions, weights = jax.tree.map(
        lambda array: jax.device_put(array[: contestant.count].astype(contestant.dtype)),
        (batch, directions, weights),
    )
    layer = contestant.make_layer(batch[0])
    convert = jax.jit(partial(jax.jvp, jax.vmap(layer.convert)))
    data, tangents = jax.block_until_ready(convert((batch,), (directions,)))

    def loss(data):
        x = layer.solve(data)
        return (weights * x).sum(), x

    def prepared(function):
        function = jax.jit(function).lower(data).compile() if layer.can_jit else function
        return lambda: jax.block_until_ready(function(data))

    both = prepared(jax.value_and_grad(loss, has_aux=True))
    ((_, x), gradient), megabytes = peak_growth(both)
    terms = jax.tree.leaves(jax.tree.map(partial(np.multiply, dtype=float), gradient, tangents))
    slopes = sum(term.sum(axis=tuple(range(1, term.ndim))) for term in terms)

    if name == "ours":
        whole = prepared(jax.vmap(lambda qp: uq.solve(qp, f"fast/{family}")))
        functions = both, whole, prepared(lambda data: loss(data)[0])
        # In turns, so that a busy spell of the machine slows all alike.
        turns = [[best_time(function, budget=0.1) for function in functions] for _ in range(15)]
        seconds, *others = np.min(turns, axis=0) / len(x)
    else:
        seconds, others = best_time(both) / len(x), ()
    return Run(np.array(x, float), slopes, seconds, tuple(others), megabytes)


def shortfall(problem, best_x, x):
    """The larger of the violation of the rows and the relative error of the objective."""
    best, cost = (point @ (problem.P @ point) / 2 + problem.q @ point for point in (best_x, x))
    violations = np.r_[problem.G @ x - problem.h, np.abs(problem.A @ x - problem.b)]
    return violations.max(initial=abs(cost - best) / max(1, abs(best)))


def measure(family, names, count, seed):
    """Prints a row for each contestant, and returns the runs of those that solve the family."""
    batch = getattr(uq.families, family)(count, seed)
    problems = [Arrays.of(qp, sparse=True) for qp in batch]
    best_xs = [exact_solution(problem).x for problem in problems]
    weights = np.random.default_rng(seed).normal(size=batch.q.shape)
    directions = [random_direction(qp, index) for index, qp in enumerate(batch)]
    differences = map(central_difference, batch[:CHECKED], directions)
    expected = np.array([w @ d.x for w, d in zip(weights, differences, strict=False)])
    directions = jax.tree.map(lambda *arrays: np.stack(arrays), *directions)

    runs = {}
    for name in names:
        result = in_fresh_process(run, family, name, batch, directions, weights)
        shortfalls = np.array(list(map(shortfall, problems, best_xs, result.x)))
        accuracy = ACCURACY[contestants(family)[name].dtype]
        solved = (shortfalls <= accuracy) & np.isfinite(result.slopes)
        errors = np.abs(result.slopes[:CHECKED] / expected - 1)[solved[:CHECKED]]
        print_row([family, name, *cells(result, solved, errors)])
        if solved.mean() >= ENOUGH:
            runs[name] = result
    return runs


def cells(result, solved, errors):
    return [
        len(solved),
        f"{solved.mean():.1%}",
        " / ".join(f"{seconds * 1e6:.0f}" for seconds in result.without_gradient),
        f"{result.seconds * 1e6:.0f}",
        " / ".join(f"{result.seconds / seconds:.2f}" for seconds in result.without_gradient),
        f"{result.megabytes:.1f}",
        f"{errors.max():.0e}" if errors.size else "",
    ]


def report_speed_up(package, runs_by_family):
    """Over the peer's fastest method that solves each family, however wrong its gradient."""
    methods = [name for name, peer in LAYER_PEERS.items() if peer.package == package]
    ratios = {}
    for family, runs in runs_by_family.items():
        times = [runs[name].seconds for name in methods if name in runs]
        if times and "ours" in runs:
            ratios[family] = min(times) / runs["ours"].seconds
    if ratios:
        mean = statistics.geometric_mean(ratios.values())
        each = ", ".join(f"{family} {ratio:.1f}" for family, ratio in ratios.items())
        print(f"\nSpeed-up over {package} where both solve, geometric mean: {mean:.1f} ({each})")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*", default=uq.families.__all__)
    choices = *OURS, "qpax", "moreau", "cvxpylayers"
    parser.add_argument("--only", nargs="+", choices=choices, default=choices)
    parser.add_argument("--count", type=int, default=256, help="the largest batch")
    parser.add_argument("--seed", type=int, default=2024)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    peers = [choice for choice in arguments.only if choice not in OURS]
    installed = [package for package in peers if importlib.util.find_spec(package)]
    for package in peers:
        version = importlib.metadata.version(package) if package in installed else "not installed"
        print(f"{package}: {version}")
    names = [name for name in OURS if name in arguments.only]
    names += [name for name, peer in LAYER_PEERS.items() if peer.package in installed]

    header = ["family", "layer", "batch", "solved", "solve / value", "value and gradient", "ratio"]
    header += ["memory (MB)", "gradient error"]
    print_header(LEGEND, header)
    runs = {f: measure(f, names, arguments.count, arguments.seed) for f in arguments.families}
    for package in installed:
        report_speed_up(package, runs)


if __name__ == "__main__":
    main()
