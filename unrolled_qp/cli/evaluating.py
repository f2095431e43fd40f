"""The `evaluate` and `certify` commands."""

import io
from pathlib import Path
from typing import Any

import click
import numpy as np

import unrolled_qp as uq
from unrolled_qp.cli.learning import require_solver_path
from unrolled_qp.cli.output import Row, printable, show, shows_progress
from unrolled_qp.cli.running import Exit
from unrolled_qp.cli.sources import gather
from unrolled_qp.extras import needs
from unrolled_qp.formats import atomic
from unrolled_qp.learn.evaluation.results import Result
from unrolled_qp.solvers import record
from unrolled_qp.solvers.record import PACCertificate


def evaluate(
    sources: list[str],
    count: int,
    size: int | None,
    solver: list[str],
    plot: Path | None,
    form: str | None,
    **options: Any,
) -> Exit:
    if plot is not None:
        _require_drawable(plot)
    solvers = {printable(name): uq.load_solver(name) for name in solver}
    problems, code = gather(sources, count, size, options["seed"])
    found = uq.evaluate(solvers, problems, progress=shows_progress(), **options)
    if form:
        show([_row(label, result) for label, result in found.items()], form)
    else:
        click.echo(found)
    if plot is not None:
        found.plot().savefig(picture := io.BytesIO(), format=plot.suffix[1:].lower())
        atomic.write(plot, picture.getvalue())
    return code


def certify(
    sources: list[str],
    count: int,
    size: int | None,
    solver: str,
    output: Path | None,
    form: str | None,
    **options: Any,
) -> Exit:
    if output is not None:
        require_solver_path(output)
    chosen = uq.load_solver(solver)
    problems, code = gather(sources, count, size, options["seed"])
    if code:
        raise ValueError("A bound must count the whole sample. Mend or remove the bad files.")
    certificate = uq.certify(chosen, problems, progress=shows_progress(), **options)
    if output is not None:
        uq.save_solver(output, chosen, certificate=certificate)
    if form:
        show([fields_of(certificate)], form)
    else:
        click.echo(certificate)
    return code


def fields_of(certificate: PACCertificate) -> Row:
    return record.fields_of(certificate) | {
        "solver_digest": certificate.solver_digest,
        "needs_renewal": certificate.needs_renewal,
        "assumptions": list(certificate.assumptions),
    }


def _require_drawable(plot: Path) -> None:
    if plot.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise ValueError(f"{plot}: a plot goes to a .png, .svg or .pdf file.")
    atomic.require_writable(plot)
    with needs("plots"):
        import matplotlib  # noqa: F401


def _row(label: str, result: Result) -> Row:
    return {
        "solver": label,
        "problems": len(result.steps),
        "solved": int(result.is_solved.sum()),
        "mean_steps": float(result.steps.mean()),
        "median_steps": float(np.median(result.steps)),
        "most_steps": int(result.steps.max()),
        "seconds_each": result.seconds,
    }
