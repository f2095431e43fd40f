"""The `info` command."""

import importlib.metadata
import textwrap
from pathlib import Path
from typing import Any

import click
import jax

from unrolled_qp.cli.evaluating import fields_of
from unrolled_qp.cli.output import printable, show
from unrolled_qp.cli.problem_files import facts_of
from unrolled_qp.cli.running import Exit
from unrolled_qp.cli.sources import FAMILIES
from unrolled_qp.formats import holds_problem
from unrolled_qp.kkt.native import cuda, library
from unrolled_qp.solvers.catalogue import builtin_names, load_solver, source_of
from unrolled_qp.solvers.record import PACCertificate
from unrolled_qp.solvers.solver import backend_for
from unrolled_qp.solvers.storage import read_stored, stored


def info(solver: str | None, form: str | None) -> Exit:
    if solver is None:
        facts, certificate = _of_installation(), None
    elif holds_problem(Path(solver)):
        facts, certificate = facts_of(Path(solver)), None
    else:
        facts, certificate = _of_solver(solver)
    if form:
        show([facts | ({"certificate": fields_of(certificate)} if certificate else {})], form)
        return Exit.DONE
    for name, fact in facts.items():
        label = f"{name.replace('_', ' ')}:".ljust(16)
        indents: Any = {"initial_indent": label, "subsequent_indent": " " * len(label)}
        click.echo(textwrap.fill(printable(_text(fact)), 100, break_on_hyphens=False, **indents))
    if certificate:
        click.echo(printable(str(certificate)).replace("\\n", "\n"))
    return Exit.DONE


def _of_installation() -> dict[str, Any]:
    reason = library.why_unavailable()
    if jax.default_backend() != "cpu":
        reason = "it runs on a CPU only."
    return {
        "version": importlib.metadata.version("unrolled-qp"),
        "jax": jax.__version__,
        "devices": list(map(str, jax.devices())),
        "kernel": "in use" if reason is None else f"not in use: {reason}",
        "gpu_path": _gpu_path(),
        "solvers": list(builtin_names()),
        "families": list(FAMILIES),
    }


def _gpu_path() -> str:
    """What a solve on a GPU runs, and why."""
    is_asked_for, missing = cuda.is_asked_for(), cuda.why_unavailable()
    if missing:
        path = f"{'an error' if is_asked_for else 'pure JAX'}, since {missing}"
    elif is_asked_for:
        path = f"the CUDA kernel, since {cuda.VARIABLE} is cuda."
    else:
        path = f"pure JAX. The CUDA kernel is built, and {cuda.VARIABLE}=cuda turns it on."
    return path if cuda.has_device() else f"none, as JAX sees no NVIDIA GPU. With one: {path}"


def _of_solver(name: str) -> tuple[dict[str, Any], PACCertificate | None]:
    """Only Python can build a solver with a user's own classes, but its file describes it."""
    source = source_of(name)
    settings, arrays = ({}, {}) if isinstance(source, str) else read_stored(source)
    if any("class" in settings.get(role, ()) for role in ("method", "policy", "start")):
        fields = settings.get("certificate")
        here = backend_for(settings["backend"])
        certificate = fields and PACCertificate(**fields, solver_digest="", backend_here=here)
    else:
        solver = load_solver(name)
        (settings, arrays), certificate = stored(solver), solver.certificate
    settings.pop("certificate", None)
    weights = sum(array.size for key, array in arrays.items() if key.startswith("policy."))
    counts = {"weights": weights, "problems_seen": len(arrays.get("seen", ()))}
    return settings | counts, certificate


def _text(fact: Any) -> str:
    if isinstance(fact, list):
        return ", ".join(fact)
    if isinstance(fact, dict) and "predictors" in fact:
        sizes = (
            "{n} variables, {m} rows in G and {p} in A".format(**p["sizes"])
            for p in fact["predictors"]
        )
        return f"learned, for {'; '.join(sizes)}"
    if isinstance(fact, dict) and "class" in fact:
        return ", ".join(filter(None, [f"{fact['class']} (not built in)", _text(fact["options"])]))
    if isinstance(fact, dict) and "name" in fact:
        return ", ".join(filter(None, [fact["name"], _text(fact["options"])]))
    if isinstance(fact, dict):
        return ", ".join(f"{name}={value}" for name, value in fact.items())
    return "automatic" if fact is None else str(fact)
