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
from unrolled_qp.solvers.catalogue import builtin_names, load_solver
from unrolled_qp.solvers.solver import Solver
from unrolled_qp.solvers.storage import settings_of


def info(solver: str | None, form: str | None) -> Exit:
    chosen = None
    if solver is None:
        facts = _of_installation()
    elif holds_problem(Path(solver)):
        facts = facts_of(Path(solver))
    else:
        facts = _of_solver(chosen := load_solver(solver))
    certificate = None if chosen is None else chosen.certificate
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


def _of_solver(solver: Solver) -> dict[str, Any]:
    return settings_of(solver) | {
        "weights": sum(leaf.size for leaf in jax.tree.leaves(solver.policy)),
        "problems_seen": len(solver.record.seen),
    }


def _text(fact: Any) -> str:
    if isinstance(fact, list):
        return ", ".join(fact)
    if isinstance(fact, dict) and "predictors" in fact:
        sizes = (
            "{n} variables, {m} rows in G and {p} in A".format(**p["sizes"])
            for p in fact["predictors"]
        )
        return f"learned, for {'; '.join(sizes)}"
    if isinstance(fact, dict) and "name" in fact:
        return ", ".join(filter(None, [fact["name"], _text(fact["options"])]))
    if isinstance(fact, dict):
        return ", ".join(f"{name}={value}" for name, value in fact.items())
    return "automatic" if fact is None else str(fact)
