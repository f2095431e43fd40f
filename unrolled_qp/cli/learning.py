"""The `train` and `tune` commands."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

import unrolled_qp as uq
from unrolled_qp.cli.output import printable, say, shows_progress
from unrolled_qp.cli.running import Exit
from unrolled_qp.cli.sources import gather
from unrolled_qp.formats import atomic, holds_problem
from unrolled_qp.solvers.solver import Solver


def train(solver: str, std: float | None, **options: Any) -> Exit:
    start = uq.load_solver(solver)
    return _improve(uq.train, start if std is None else start.stochastic(std), **options)


def tune(solver: str, ranges: list[tuple[str, float, float]], **options: Any) -> Exit:
    ends = {name: (least, greatest) for name, least, greatest in ranges}
    search = functools.partial(uq.tune, ranges=ends or None)
    return _improve(search, uq.load_solver(solver), **options)


def require_solver_path(path: Path) -> None:
    if holds_problem(path):
        raise ValueError(f"{path} is named like a problem. Give a name like mine.safetensors.")
    atomic.require_writable(path)


def _improve(
    learn: Callable[..., Solver],
    start: Solver,
    sources: list[str],
    count: int,
    size: int | None,
    output: Path,
    checkpoint: Path | None,
    **options: Any,
) -> Exit:
    state = checkpoint or output.with_name(f"{output.name}.checkpoint")
    for path in (output, state):
        require_solver_path(path)
    if state.resolve() == output.resolve():
        raise ValueError(f"{output} is both the output and the checkpoint. Give two files.")
    problems, code = gather(sources, count, size, options["seed"])
    try:
        end = learn(problems, solver=start, checkpoint=state, progress=shows_progress(), **options)
        uq.save_solver(output, end)
    except KeyboardInterrupt:
        if state.exists():
            say(f"The same command resumes from {state}.")
        raise
    if checkpoint is None:
        state.unlink()

    eps_abs, penalty, steps = options["eps_abs"], options["penalty"], end.budget
    click.echo(printable(f"Saved {output}."))
    click.echo(f"On the problems it learned from, to {eps_abs:g} within {steps} steps:")
    solvers = {"before": start, "after": end}
    click.echo(uq.evaluate(solvers, problems, eps_abs=eps_abs, max_iter=steps, penalty=penalty))
    return code
