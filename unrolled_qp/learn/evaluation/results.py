"""What `evaluate` found, as a table and as plots."""

import os
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from unrolled_qp.extras import needs
from unrolled_qp.learn.evaluation.table import aligned


class Result(NamedTuple):
    """How one solver did. The arrays list the problems in the caller's order.

    Attributes:
        is_solved: Whether each problem passed the test.
        steps: The steps spent on each, solved or not.
        seconds: The mean time for a problem, on all cores and without compilation.
    """

    is_solved: np.ndarray
    steps: np.ndarray
    seconds: float


class Evaluation(Mapping[str, Result]):
    """Each solver's `Result`, by its label. It prints as a table."""

    def __init__(
        self, results: dict[str, Result], residuals: Callable[[str, int], np.ndarray]
    ) -> None:
        self._results, self._residuals = results, residuals

    def __getitem__(self, label: str) -> Result:
        return self._results[label]

    def __iter__(self) -> Iterator[str]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    def __repr__(self) -> str:
        rows = [("solver", "solved", "mean steps", "median", "most", "ms each")]
        for label, (is_solved, steps, seconds) in self.items():
            share = f"{np.floor(1000 * is_solved.mean() + 1e-9) / 10:.1f}%"  # 100% means all
            counts = f"{steps.mean():.1f}", f"{np.median(steps):g}", str(steps.max())
            rows.append((label, share, *counts, f"{1000 * seconds:.3g}"))
        return aligned(rows)

    def residuals(self, label: str, steps: int = 30) -> np.ndarray:
        """For each problem, the largest residual or gap at the start and after each step."""
        if label not in self:
            raise KeyError(f"There is no solver {label!r}. There are {list(self)}.")
        return self._residuals(label, steps)

    def plot(self, path: str | os.PathLike[str] | None = None, *, steps: int = 30) -> Any:
        """A Matplotlib figure, also saved if there is a `path`.

        One panel has the median residual over the first `steps` steps, between its quartiles. The
        other has the share of problems solved within each number of steps.
        """
        with needs("plots"):
            from matplotlib.figure import Figure
        figure = Figure(figsize=(10, 4), layout="constrained")
        convergence, solved = figure.subplots(1, 2)
        last = max(2, *(result.steps.max() for result in self.values()))
        for label, result in self.items():
            residuals = np.nan_to_num(self.residuals(label, steps), nan=1e30).clip(1e-16, 1e30)
            low, median, high = np.percentile(residuals, [25, 50, 75], axis=0)
            (line,) = convergence.semilogy(median, label=label)
            convergence.fill_between(
                range(steps + 1), low, high, color=line.get_color(), alpha=0.15
            )
            counts = np.r_[0, np.sort(result.steps[result.is_solved]), last]
            shares = np.minimum(np.arange(len(counts)), result.is_solved.sum()) / len(result.steps)
            solved.step(np.maximum(counts, 1), shares, where="post", color=line.get_color())
        convergence.set(xlabel="steps", ylabel="largest residual or gap")
        solved.set(xlabel="steps", ylabel="share solved", xscale="log", ylim=(-0.02, 1.02))
        figure.legend(loc="outside right upper", frameon=False)
        if path is not None:
            figure.savefig(path)
        return figure
