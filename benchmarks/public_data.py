"""The public test sets, and the verdict on an answer to one of their problems."""

import csv
from pathlib import Path
from typing import NamedTuple

from benchmarks.accuracy import error

DATA = Path(__file__).parents[2] / "shared" / "data"
EPS_ABS = 1e-6


class Entry(NamedTuple):
    name: str
    path: Path
    objective: float | None


class ProblemSet(NamedTuple):
    entries: list[Entry]
    eps_rel: float
    seconds: float  # the time limit
    status: str = "SOLVED"


def problem_sets(data=DATA):
    def listed(folder, keep=lambda row: True):
        with open(data / folder / "index.csv") as index:
            return [
                Entry(row["name"], data / folder / row["file"], _number(row["objective"]))
                for row in csv.DictReader(index)
                if keep(row)
            ]

    def is_medium(row):
        return int(row["n"]) + int(row["m"]) <= 5000 and int(row["nnz"]) <= 60_000

    large = listed("maros_meszaros", lambda row: not is_medium(row))
    return {
        "medium": ProblemSet(listed("maros_meszaros", is_medium), eps_rel=0, seconds=3),
        "netlib": ProblemSet(listed("netlib"), eps_rel=1e-9, seconds=3),
        "infeasible": ProblemSet(listed("netlib_infeasible"), 1e-9, seconds=3, status="INFEASIBLE"),
        "robots": ProblemSet(listed("robots"), eps_rel=1e-9, seconds=3),
        "large": ProblemSet(large + listed("qplib"), eps_rel=1e-9, seconds=20),
    }


def _number(text):
    return float(text) if text else None


def verdict(problem_set, entry, problem, offset, claim, answer):
    """One of "right", "inexact" (solved, but not to the tolerance), "wrong" and "no claim"."""
    if claim not in ("SOLVED", "INFEASIBLE", "UNBOUNDED"):
        return "no claim"
    if claim != "SOLVED":
        return "right" if claim == problem_set.status else "wrong"
    passes = error(problem, answer, problem_set.eps_rel) <= EPS_ABS
    if problem_set.status != "SOLVED":
        return "no claim" if passes else "wrong"  # it may be infeasible by less than the tolerance
    objective = answer.x @ (problem.P @ answer.x) / 2 + problem.q @ answer.x + offset
    known = objective if entry.objective is None else entry.objective
    if abs(objective - known) > 2e-5 * max(abs(known), 1):  # some are published 7e-6 off
        return "wrong"
    return "right" if passes else "inexact"
