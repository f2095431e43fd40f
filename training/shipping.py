"""The recipes' command lines, and saving what they train as a built-in solver."""

import argparse
import dataclasses

import jax

import unrolled_qp as uq
from unrolled_qp.solvers.catalogue import PRETRAINED
from unrolled_qp.solvers.record import Record


def command_line(description):
    jax.config.update("jax_enable_x64", True)
    return argparse.ArgumentParser(description=description)


def ship(name, solver, certificate=None):
    path = PRETRAINED / f"{name}.safetensors"
    path.parent.mkdir(exist_ok=True)
    uq.save_solver(path, solver, certificate=certificate)


def without_record(solver):
    """For a solver that users train on from, whose files would all inherit a long record."""
    return dataclasses.replace(solver, record=Record())


def ship_kinds(recipe, kinds, families, description):
    """The whole of a script that trains several kinds of solver on several families."""
    parser = command_line(description)
    parser.add_argument("families", nargs="*", default=families)
    parser.add_argument("--kinds", nargs="+", choices=kinds, default=kinds)
    parser.add_argument("--paper-budget", action="store_true", help="train as long as the paper")
    given = parser.parse_args()
    for kind in given.kinds:
        for name in given.families:
            ship(f"{kind}/{name}", recipe(kind, name, given.paper_budget))
