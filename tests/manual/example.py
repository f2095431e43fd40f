"""Running the code of one page of the manual."""

import dataclasses
import itertools
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import unrolled_qp as uq
from tests.helpers import ROOT

DOCS = ROOT / "docs"
SOLVED = uq.Status.SOLVED
CHECKS = []


def checks(page, *marks):
    """Makes `function(example)` a test of that page."""

    def register(function):
        CHECKS.append(pytest.param(page, function, id=f"{page}-{function.__name__}", marks=marks))
        return function

    return register


def blocks_of(page, language="python"):
    return re.findall(rf"```{language}\n(.*?)```", (DOCS / f"{page}.md").read_text(), re.S)


@dataclasses.dataclass
class Example:
    page: str
    folder: Path  # the working directory, which starts empty
    patch: pytest.MonkeyPatch
    was_read: bool = False

    def blocks(self, language="python"):
        self.was_read = True
        return blocks_of(self.page, language)

    def run(self, chosen=slice(None), **given):
        """The names that the code defines. `given` has those that it leaves to its reader."""
        names = {"itertools": itertools, "jax": jax, "jnp": jnp, "np": np, "uq": uq} | given
        exec("\n".join(self.blocks()[chosen]), names)
        return names

    def shorten_training(self):
        train, tune = uq.train, uq.tune
        self.patch.setattr(uq, "train", lambda *a, **given: train(*a, **given | {"steps": 2}))
        self.patch.setattr(uq, "tune", lambda *a, **given: tune(*a, **given | {"trials": 2}))


def simplex():
    return uq.QP(np.eye(3), np.array([0.1, -0.2, 3]), A=np.ones(3), b=[1], lb=0)
