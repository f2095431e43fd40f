"""The `solve` command."""

import functools
import itertools
import operator
import time
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax

from unrolled_qp import formats
from unrolled_qp.cli.output import Row, as_csv, as_json, show
from unrolled_qp.cli.running import Exit
from unrolled_qp.cli.sources import Files
from unrolled_qp.engine.batch import solve_batch
from unrolled_qp.formats import atomic
from unrolled_qp.problem.arrays import in_numpy
from unrolled_qp.problem.solution import Solution, Status
from unrolled_qp.solvers.catalogue import resolve

_NO_OPTIMUM = Status.INFEASIBLE, Status.UNBOUNDED
_NO_CLAIM = Status.MAX_ITER, Status.TIME_LIMIT, Status.NUMERICAL_ERROR
_NAMED_LIKE = {"x": "x", "y": "y", "z": "z", "z_box": "x", "ray": "x"}


class Outcome(NamedTuple):
    summary: Row
    arrays: dict[str, list[float]]
    names: Mapping[str, Sequence[str]] | None


def solve(
    paths: list[str], solver: str, seed: int, output: Path | None, form: str | None, **options: Any
) -> Exit:
    if output is not None:
        if output.suffix.lower() not in _WRITERS:
            raise ValueError(f"{output}: solutions go to a .json or .csv file.")
        atomic.require_writable(output)
    chosen, files = resolve(solver), Files(paths)
    outcomes: list[Outcome] = []
    key = jax.random.key(seed) if chosen.posterior else None
    solve_all = functools.partial(solve_batch, solver=chosen, key=key, **options)

    def work(file: Path) -> list[Outcome]:
        return list(_outcomes(file, files, solve_all, keeps_arrays=output is not None))

    try:
        for name, found in files.each("solving", work):
            outcomes += [Outcome(_summary(name), {}, None)] if found is None else found
    finally:  # an interrupt does not lose what is solved
        show([outcome.summary for outcome in outcomes], form)
    if output is not None and any(outcome.arrays for outcome in outcomes):
        atomic.write(output, _WRITERS[output.suffix.lower()](outcomes).encode())

    statuses = {Status[outcome.summary["status"]] for outcome in outcomes}
    if files.exit:
        return Exit.BAD_INPUT
    if statuses.intersection(_NO_CLAIM):
        return Exit.NO_CLAIM
    return Exit.NO_SOLUTION if statuses.intersection(_NO_OPTIMUM) else Exit.DONE


def _outcomes(file: Path, files: Files, solve: Any, keeps_arrays: bool) -> Iterator[Outcome]:
    """A file may hold a batch."""
    qp, is_maximised, names = formats.read(file)
    start = time.perf_counter()
    found = in_numpy(solve(qp if qp.batch_shape else jax.tree.map(lambda a: a[None], in_numpy(qp))))
    seconds = (time.perf_counter() - start) / max(len(found.status), 1)
    for index in range(len(found.status)):
        summary = _summary(f"{file}[{index}]" if qp.batch_shape else str(file))
        own = jax.tree.map(operator.itemgetter(index), found)
        if own.status == Status.INVALID:
            files.refuse_invalid(str(file), qp, index)
            yield Outcome(summary, {}, None)
        else:
            summary |= _figures(own, is_maximised) | {"seconds": _rounded(seconds)}
            yield Outcome(summary, _arrays(own) if keeps_arrays else {}, names)


def _summary(name: str) -> dict[str, Any]:
    """The summary of a refused problem, whose figures a solve fills in."""
    figures = "objective", "violation", "iterations", "used_fallback", "seconds"
    return {"problem": name, "status": Status.INVALID.name} | dict.fromkeys(figures)


def _figures(solution: Solution, is_maximised: bool) -> dict[str, Any]:
    status, cost = Status(int(solution.status)), float(solution.objective)
    return {
        "status": status.name,
        "objective": None if status in _NO_OPTIMUM else 0.0 - cost if is_maximised else cost,
        "violation": _rounded(float(solution.violation)),
        "iterations": int(solution.iterations),
        "used_fallback": bool(solution.used_fallback),
    }


def _rounded(value: float) -> float:
    return float(f"{value:.3g}")


def _arrays(solution: Solution) -> dict[str, list[float]]:
    certificates = {Status.INFEASIBLE: ("y", "z", "z_box"), Status.UNBOUNDED: ("ray",)}
    arrays = {name: getattr(solution, name).tolist() for name in ("x", "y", "z", "z_box")}
    for name in certificates.get(Status(int(solution.status)), ()):
        arrays[f"certificate.{name}"] = getattr(solution.certificate, name).tolist()
    return arrays


def _as_json(outcomes: list[Outcome]) -> str:
    objects = (
        as_json({**summary, **arrays, "names": names}) for summary, arrays, names in outcomes
    )
    return "[\n" + ",\n".join(objects) + "\n]\n"


def _as_csv(outcomes: list[Outcome]) -> str:
    def rows() -> Iterator[tuple[Any, ...]]:
        yield "problem", "status", "array", "name", "value"
        for summary, arrays, names in outcomes:
            problem = summary["problem"], summary["status"]
            yield *problem, "objective", None, summary["objective"]
            for array, values in arrays.items():
                labels = names[_NAMED_LIKE[array.split(".")[-1]]] if names else itertools.count()
                yield from ((*problem, array, *pair) for pair in zip(labels, values, strict=False))

    return as_csv(rows())


_WRITERS = {".json": _as_json, ".csv": _as_csv}
