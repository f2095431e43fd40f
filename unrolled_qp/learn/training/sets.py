"""The problems of one run of `train`: those that it learns from, and those that it holds out."""

from typing import Any, NamedTuple

from unrolled_qp.learn.data import dataset, layouts
from unrolled_qp.learn.data.dataset import Batch, Examples
from unrolled_qp.learn.data.digests import digests_of_problems
from unrolled_qp.learn.data.sources import Stream
from unrolled_qp.learn.pac_bayes.certify import require_unseen
from unrolled_qp.learn.training import in_kernel
from unrolled_qp.learn.training.settings import plan_for
from unrolled_qp.solvers.solver import Solver


class Sets(NamedTuple):
    given: list[Examples]  # the usable ones of `problems`, or of a stream's first window
    training: list[Examples]
    held_out: list[Examples]
    stream: Stream | None
    is_supervised: bool

    @classmethod
    def of(
        cls,
        batches: list[Batch],
        for_validation: list[Batch],
        stream: Stream | None,
        start: Solver,
        settings: dict[str, Any],
        seed: int,
    ) -> "Sets":
        given, is_supervised = _examples(batches, start, settings, least=2)
        if not for_validation:
            training, held_out = dataset.split(given, seed)
            training = given if start.posterior else training
            return cls(given, training, held_out, stream, is_supervised)
        usable, _ = _examples(for_validation, start, settings, least=0)
        if not (held_out := [group for group in usable if len(group.problems)]):
            raise ValueError("No problem of validation has a solution. Give others.")
        return cls(given, given, held_out, stream, is_supervised)

    def after(self, draws: int) -> list[Examples]:
        """What there is to draw from, once a stream has been read so far."""
        streamed = self.stream and self.stream.kept_after(draws, self.is_supervised)
        return self.training + (streamed or [])


def seen_after(
    start: Solver, batches: list[Batch], for_validation: list[Batch], stream: Stream | None
) -> frozenset[int]:
    """A posterior may see the problems that it is certified on. A policy's own weights may not,
    even in validation.
    """
    if not start.posterior:
        met = (digests_of_problems(batch.problems) for batch in batches + for_validation)
        return start.record.seen.union(*met)
    if stream:
        raise ValueError("A stochastic solver's bound counts its problems. Give them as a list.")
    require_unseen(start, batches)
    return start.record.seen


def _examples(
    batches: list[Batch], start: Solver, settings: dict[str, Any], least: int
) -> tuple[list[Examples], bool]:
    """The usable problems, and whether each needs a reference solution to be so."""
    if settings["loss"] == in_kernel.LOSS:  # which would learn nothing from one without a solution
        usable = dataset.usable_examples(batches, True, least)
        return [group._replace(references=None) for group in usable], True
    plan: Any = plan_for(start, None, **settings)
    is_supervised = any(plan.needs_reference(batch.problems) for batch in batches)
    # A bound is about the problems as they are, and padding changes the steps a little.
    batches = batches if start.posterior else layouts.merged(batches)
    return dataset.usable_examples(batches, is_supervised, least), is_supervised
