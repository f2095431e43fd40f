"""What each command takes, and what `--help` says."""

from pathlib import Path
from typing import Any

import click

from unrolled_qp.cli import options
from unrolled_qp.cli.options import COUNT, FILE, POSITIVE
from unrolled_qp.cli.running import run


@click.group(context_settings={"help_option_names": ["-h", "--help"], "show_default": True})
@click.version_option(package_name="unrolled-qp", prog_name="unrolled-qp")
def main() -> None:
    """Solve convex quadratic programs, and train solvers for them.

    \b
    Exit codes:
      0    done, and every problem is solved
      1    a bad file or other input
      2    wrong usage
      3    a problem is infeasible or unbounded
      4    a problem ended with no claim
      130  interrupted (143 by SIGTERM)
    """


@main.command()
@click.argument("paths", nargs=-1, required=True, metavar="FILE|FOLDER...")
@options.solver("The solver.", default="default")
@options.eps_abs(1e-6)
@options.eps_rel(1e-9)
@options.max_iter(None)
@options.time_limit
@options.penalty
@options.fallback(True)
@options.seed(0, "Fixes the draws of a stochastic solver.")
@click.option("-o", "--output", type=FILE, help="Write the solutions to a .json or .csv file.")
@options.as_json
@options.as_csv
def solve(**given: Any) -> None:
    """Solve the problems in files and folders.

    It reads .mps, .qps, .sif, .lp, .qplib, .mat and .npz files, which may be gzipped.
    """
    run("solving", "solve", given)


@main.command()
@click.argument("family")
@options.draws(0, "Fixes the problems.")
@click.option("-o", "--output", type=FILE, required=True, help="A .npz file; .mps for one problem.")
def generate(**given: Any) -> None:
    """Draw problems from a family, and save them in a file.

    `info` lists the families.
    """
    run("problem_files", "generate", given)


@main.command()
@options.problems(default_seed=0)
@options.solver_output
@options.solver("Where to start.", default="default")
@click.option("--steps", type=COUNT, help="Updates of the weights.")
@click.option("--batch-size", type=COUNT, help="Problems in an update.")
@click.option("--depth", type=COUNT, help="Solver steps that the loss unrolls.")
@click.option("--learning-rate", type=POSITIVE, help="The first learning rate.")
@click.option("--loss", metavar="NAME", help="The loss. Each policy has its default.")
@click.option(
    "--learn-start/--no-learn-start",
    default=True,
    help="Whether to learn a start if one saves time.",
)
@click.option(
    "--dtype",
    type=click.Choice(["float64", "float32"]),
    default="float64",
    help="The precision of the updates.",
)
@options.eps_abs(1e-6)
@options.penalty
@click.option(
    "--stochastic",
    "std",
    type=POSITIVE,
    metavar="STD",
    help="Put this much noise on the weights, and train on the PAC-Bayes bound.",
)
def train(**given: Any) -> None:
    """Train a solver on a family or on your own problems.

    After an interrupt, the same command resumes.
    """
    run("learning", "train", given)


@main.command()
@options.problems(default_seed=1)
@options.solver(
    "A solver to compare; repeat it for more.",
    multiple=True,
    default=("default", "interior-point", "osqp"),
)
@options.eps_abs(1e-3)
@options.eps_rel(0)
@options.max_iter(4000)
@options.penalty
@options.fallback(False)
@click.option("--plot", type=FILE, help="Draw the convergence into a .png, .svg or .pdf file.")
@options.as_json
@options.as_csv
def evaluate(**given: Any) -> None:
    """Compare solvers by their steps and time."""
    run("evaluating", "evaluate", given)


@main.command()
@options.problems(default_seed=2)
@options.solver("The solver, which must not have been trained on these.", default="default")
@options.eps_abs(1e-3)
@options.eps_rel(0)
@options.max_iter(30)
@options.penalty
@click.option(
    "--confidence",
    type=options.Number(0, 1, min_open=True, max_open=True),
    default=0.99,
    help="The probability that the bounds hold.",
)
@click.option("-o", "--output", type=FILE, help="Save the solver with its certificate.")
@options.as_json
def certify(**given: Any) -> None:
    """Bound the share of new problems that a solver fails on."""
    run("evaluating", "certify", given)


@main.command()
@options.problems(default_seed=0)
@options.solver_output
@options.solver("A solver with constants, such as osqp or flexqp.", required=True)
@click.option("--trials", type=COUNT, default=40, help="How often all problems are solved.")
@click.option(
    "--range",
    "ranges",
    type=(str, float, float),
    multiple=True,
    metavar="NAME LEAST GREATEST",
    help="A constant to tune; repeat it for more.  [default: all]",
)
@click.option(
    "--search",
    type=click.Choice(["bayesian", "random"]),
    default="bayesian",
    help="The first needs the tuning extra.",
)
@options.eps_abs(1e-6)
@options.max_iter(None)
@options.penalty
def tune(**given: Any) -> None:
    """Search for the best constants of a solver.

    After an interrupt, the same command resumes.
    """
    run("learning", "tune", given)


@main.command()
@click.argument("problem", type=click.Path(path_type=Path))
@click.option(
    "-o",
    "--output",
    type=click.Path(path_type=Path),
    required=True,
    metavar="FOLDER",
    help="Where to write the project.",
)
@options.solver("The solver, such as one that `train` saved.", default="default")
@options.eps_abs(1e-6)
@options.eps_rel(1e-9)
@options.max_iter(None)
@click.option("--time-limit", type=options.Seconds(min=0), help="The limit on each solve's time.")
@options.penalty
@options.fallback(True)
@click.option("--name", default="qp", help="What the problem's names in C start with.")
def export(**given: Any) -> None:
    """Write a C project that solves problems like the one in a file.

    Their sizes and sparsity patterns are fixed, and all their numbers may change. Of a batch, it
    takes the first problem, on the union of the batch's patterns.
    """
    run("exporting", "export", given)


@main.command()
@click.argument("solver", required=False, metavar="[SOLVER|FILE]")
@options.as_json
def info(**given: Any) -> None:
    """List the solvers and families, and say if the kernel is in use.

    With the name or file of a solver, or with a problem file, describe that.
    """
    run("describing", "info", given)
