"""The real sequences of problems, each a list of `QP`'s arguments in time order."""

import runpy

import numpy as np
import scipy.sparse

from benchmarks.accuracy import Arrays
from benchmarks.peers import changes
from benchmarks.public_data import DATA

FOLDER = DATA / "sequences"
STORED = (
    *("backtest", "chain80", "crane", "grid73", "ik_talos", "ik_ur5", "markowitz", "quadruped"),
    "soft_mpc",
)
CONDENSED = "condensed_quadruped", "condensed_soft_mpc"


def sequence(name, count):
    """The first `count` problems. An array that stays from one to the next is the same object."""
    reader = runpy.run_path(FOLDER / "read.py")
    if name in CONDENSED:
        simulate = runpy.run_path(FOLDER / "simulate.py")[name.removeprefix("condensed_")]
        problems = [
            dict(zip(reader["NAMES"], p, strict=True)) for p in simulate(count, condensed=True)
        ]
    else:
        problems = reader["read"](FOLDER / f"{name}.npz")[:count]
    shared = problems[:1]
    for changed in changes(problems)[1:]:
        shared.append(shared[-1] | changed)
    return shared


def as_arrays(problems):
    """With the absent arrays filled in."""
    n = len(problems[0]["q"])
    rows, no_rows, free = (
        len(problems[0].get("h", ())),
        scipy.sparse.csc_matrix((0, n)),
        np.full(n, np.inf),
    )
    absent = {"G": no_rows, "h_lower": np.full(rows, -np.inf), "h": np.zeros(0)}
    absent |= {"A": no_rows, "b": np.zeros(0), "lb": -free, "ub": free}
    return [Arrays(**absent | problem) for problem in problems]
