"""What a solver carries beside its weights: the problems they have seen, and a certificate."""

import dataclasses
import textwrap
from typing import Any

import numpy as np

# Raise this whenever a change alters some solver's steps or the termination test.
ALGORITHM_VERSION = 2


@dataclasses.dataclass(frozen=True, kw_only=True)
class PACCertificate:
    """Two bounds on how a solver does on new problems. Print it to see its assumptions.

    Attributes:
        loss_bound: An upper bound on the expected `loss` over `depth` steps.
        failure_bound: An upper bound on the share of problems not solved within `max_iter`.
        confidence: The probability that both bounds hold at once.
        sample_loss: The mean loss on the sample.
        sample_failures: The share of the sample that was not solved.
        loss: The name of the loss.
        depth: The steps that the loss unrolls.
        max_iter: The steps within which a problem must be solved, without the fallback.
        eps_abs: The absolute tolerance to which it must be solved.
        eps_rel: The relative tolerance.
        problems: The number of problems in the sample.
        repeats: The draws of the weights for each problem.
        divergence: The KL divergence of the posterior from the prior, or None for fixed weights.
        sizes: How many different sizes the sample has.
        patterns: How many different sparsity patterns it has.
        known_unseen: Whether the solver had a complete record of its training problems to check.
        has_penalty: Whether the sample came with penalties.
        has_warm_start: Whether it came with warm starts.
        algorithm: The version of the library's algorithms that it was measured with.
        backend: What took the steps, and on which kind of device. Version 1 did not record it.
    """

    loss_bound: float
    failure_bound: float
    confidence: float
    sample_loss: float
    sample_failures: float
    loss: str
    depth: int
    max_iter: int
    eps_abs: float
    eps_rel: float
    problems: int
    repeats: int
    divergence: float | None
    sizes: int
    patterns: int
    known_unseen: bool
    has_penalty: bool = False
    has_warm_start: bool = False
    algorithm: int = 1
    backend: str | None = None
    solver_digest: str = dataclasses.field(repr=False, compare=False)
    backend_here: str | None = dataclasses.field(default=None, repr=False, compare=False)

    @property
    def options(self) -> dict[str, Any]:
        """The keywords of `solve` and `solve_batch` that make the call that is certified."""
        limits = {"max_iter": self.max_iter, "eps_abs": self.eps_abs, "eps_rel": self.eps_rel}
        return limits | {"fallback": False}

    @property
    def needs_renewal(self) -> bool:
        """Whether the solver would now take other steps than those that were measured."""
        return self._change is not None

    @property
    def _change(self) -> str | None:
        if self.algorithm != ALGORITHM_VERSION:
            return (
                f"version {self.algorithm} of the algorithms, and this release has version "
                f"{ALGORITHM_VERSION}"
            )
        if self.backend_here not in (None, self.backend):
            return f"the back end {self.backend}, and the solver now has {self.backend_here}"
        return None

    @property
    def assumptions(self) -> tuple[str, ...]:
        """What must be true for the bounds to hold, as sentences."""
        covered = "one shared sparsity pattern, so other patterns are not covered"
        if self.patterns > 1:
            sizes = f" of {self.sizes} sizes" if self.sizes > 1 else ""
            covered = f"many sparsity patterns ({self.patterns}{sizes})"
        weights = "as it is" if self.divergence is None else "with a fresh key for each problem"
        checked = "The solver's record of its training problems holds none of them"
        if not self.known_unseen:
            checked = "The solver has no complete record of its training problems to check that"
        start = "a warm start like the sample's" if self.has_warm_start else "a cold start"
        penalty = "with penalties like the sample's" if self.has_penalty else "without a penalty"
        return (
            f"New problems come from the distribution of the sample, which has {covered}.",
            f"The {self.problems} problems of the sample were drawn independently.",
            f"They played no part in choosing the prior or these settings. {checked}.",
            f"The solver runs {weights}, from {start} and {penalty}, in float64.",
        )

    def __str__(self) -> str:
        claims = (
            f"the expected {self.loss} loss after {self.depth} steps is at most "
            f"{_rounded_up(self.loss_bound):.4f} (sample: {self.sample_loss:.4f})",
            f"at most {_rounded_up(self.failure_bound):.2%} of problems are not solved within "
            f"{self.max_iter} steps without the fallback, at eps_abs={self.eps_abs:g} and "
            f"eps_rel={self.eps_rel:g} (sample: {self.sample_failures:.2%})",
        )
        heading = f"With confidence {100 * self.confidence:g}%:"
        lines = [heading, *_listed(claims), "Assumptions:", *_listed(self.assumptions)]
        if self.needs_renewal:
            notice = "This certificate must be renewed with certify. It was measured with"
            lines.insert(0, textwrap.fill(f"{notice} {self._change}.", 100))
        return "\n".join(lines)


def _rounded_up(bound: float) -> float:
    return float(np.ceil(bound * 1e4) / 1e4)


def _listed(items: tuple[str, ...]) -> list[str]:
    return [textwrap.fill(item, 100, initial_indent="- ", subsequent_indent="  ") for item in items]


@dataclasses.dataclass(frozen=True)
class Record:
    """All records compare equal, so that a solver with new weights needs no new compilation."""

    seen: frozenset[int] = dataclasses.field(default=frozenset(), compare=False)
    certificate: PACCertificate | None = dataclasses.field(default=None, compare=False)
    # The digests of the parts that have seen nothing else.
    parts: frozenset[str] = dataclasses.field(default=frozenset(), compare=False)


def fields_of(certificate: PACCertificate) -> dict[str, Any]:
    """All that was measured."""
    names = (field.name for field in dataclasses.fields(certificate) if field.compare)
    return {name: getattr(certificate, name) for name in names}
