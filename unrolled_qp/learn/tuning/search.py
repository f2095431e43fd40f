"""Where `tune` looks for a policy's constants, and which ones it tries next."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from unrolled_qp.extras import needs
from unrolled_qp.policies.base import Policy
from unrolled_qp.policies.constants import recheck, spans_of, with_constants
from unrolled_qp.solvers.solver import options_of

_RANDOM_TRIALS = 6  # before there is enough to fit a Gaussian process to


class Space(NamedTuple):
    """The ranges of the constants. One that spans a factor of ten or more is logarithmic."""

    ranges: dict[str, tuple[float, float]]

    @classmethod
    def of(cls, policy: Policy, ranges: Mapping[str, Any] | None) -> "Space":
        known = [name for name, value in options_of(policy).items() if isinstance(value, float)]
        name_of_policy = type(policy).__name__
        if not known:
            raise ValueError(f"The policy {name_of_policy} has no constants. Use train instead.")
        if ranges is None:
            ranges = {name: span[:2] for name, span in spans_of(policy).items()}
        if not isinstance(ranges, Mapping) or not ranges or not set(ranges) <= set(known):
            raise ValueError(
                f"ranges is {ranges!r}. Give a dictionary of (least, greatest) for some of the "
                f"constants of {name_of_policy}: {known}."
            )
        return cls({name: _ends(policy, name, ends) for name, ends in ranges.items()})

    def present(self, policy: Policy) -> np.ndarray:
        return np.array([getattr(policy, name) for name in self.ranges])

    def named(self, values: np.ndarray) -> dict[str, float]:
        return dict(zip(self.ranges, map(float, values), strict=True))

    def at(self, shares: np.ndarray) -> np.ndarray:
        """The constants at a point of the unit cube."""
        low, high = self._warped(self._ends)
        values = low + shares * (high - low)
        return np.exp(values, out=values, where=self._is_logarithmic).clip(*self._ends)

    def shares(self, values: np.ndarray) -> np.ndarray:
        low, high = self._warped(self._ends)
        return (self._warped(values.clip(*self._ends)) - low) / (high - low)

    def holds(self, values: np.ndarray) -> bool:
        return np.array_equal(values, values.clip(*self._ends))

    @property
    def _ends(self) -> np.ndarray:
        return np.array(list(self.ranges.values())).T

    @property
    def _is_logarithmic(self) -> np.ndarray:
        low, high = self._ends
        return (low > 0) & (high >= 10 * low)

    def _warped(self, values: np.ndarray) -> np.ndarray:
        return np.log(values, out=values.copy(), where=self._is_logarithmic)


def _ends(policy: Policy, name: str, ends: Any) -> tuple[float, float]:
    unfit = ValueError(
        f"The range of {name} is {ends!r}. Give two finite numbers, the lower first."
    )
    try:
        low, high = map(float, ends)
    except (TypeError, ValueError):
        raise unfit from None
    if not -np.inf < low < high < np.inf:
        raise unfit
    for end in (low, high):
        recheck(with_constants(policy, {name: end}))
    return low, high


# From the constants tried so far and their scores, of which lower is better.
Searcher = Callable[[Space, np.ndarray, np.ndarray, np.random.Generator], np.ndarray]


def searcher(search: str) -> Searcher:
    if search not in ("bayesian", "random"):
        raise ValueError(f'search is {search!r}. Give "bayesian" or "random".')
    if search == "random":
        return _at_random
    with needs("tuning"):
        import bayes_opt  # noqa: F401
    return _by_gaussian_process


def _at_random(space: Space, tried: np.ndarray, scores: np.ndarray, rng: Any) -> np.ndarray:
    return space.at(rng.random(len(space.ranges)))


def _by_gaussian_process(
    space: Space, tried: np.ndarray, scores: np.ndarray, rng: Any
) -> np.ndarray:
    """Fitted afresh each time, so that a resumed search repeats an unbroken one."""
    from bayes_opt import BayesianOptimization, acquisition
    from sklearn.gaussian_process.kernels import Matern

    if len(scores) <= _RANDOM_TRIALS:
        return _at_random(space, tried, scores, rng)
    optimiser = BayesianOptimization(
        f=None,
        pbounds=dict.fromkeys(space.ranges, (0.0, 1.0)),
        acquisition_function=acquisition.UpperConfidenceBound(kappa=1.5),
        random_state=int(rng.integers(2**31)),
        verbose=0,
        allow_duplicate_points=True,
    )
    # Step counts are noisy, and some constants matter far more than others.
    kernel = Matern(np.full(len(space.ranges), 0.5), length_scale_bounds=(0.1, 10), nu=2.5)
    optimiser.set_gp_params(kernel=kernel, alpha=1e-3, n_restarts_optimizer=1)
    distinct = np.unique(tried, axis=0, return_index=True)[1]
    for values, score in zip(tried[distinct], scores[distinct], strict=True):
        if space.holds(values):
            optimiser.register(space.named(space.shares(values)), -np.log1p(score))
    # Most of the space fails equally, so the search box shrinks around the best trial.
    best, radius = space.shares(tried[np.argmin(scores)]), max(3 / len(scores), 0.1)
    box = np.clip([best - radius, best + radius], 0, 1)
    optimiser.set_bounds(dict(zip(space.ranges, map(tuple, box.T), strict=True)))
    with warnings.catch_warnings(action="ignore"):  # about length scales at their bounds
        suggestion = optimiser.suggest()
    return space.at(np.array([suggestion[name] for name in space.ranges]))
