"""The arguments and options that several commands share."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click


class Number(click.FloatRange):
    """Click's own range lets NaN and infinity through."""

    name = "number"

    def convert(self, value: Any, param: Any, ctx: Any) -> float:
        number = super().convert(value, param, ctx)
        return number if math.isfinite(number) else self.fail(f"{value} is not finite.", param, ctx)


class Seconds(click.FloatRange):
    """Infinity is no limit."""

    name = "seconds"

    def convert(self, value: Any, param: Any, ctx: Any) -> float:
        number = super().convert(value, param, ctx)
        return self.fail(f"{value} is not a number.", param, ctx) if math.isnan(number) else number


COUNT, POSITIVE = click.IntRange(min=1), Number(min=0, min_open=True)
FILE = click.Path(dir_okay=False, path_type=Path)

Decorator = Callable[[Any], Any]


def together(*decorators: Decorator) -> Decorator:
    def apply(command: Any) -> Any:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


def solver(role: str, **settings: Any) -> Decorator:
    return click.option("-s", "--solver", metavar="NAME|FILE", help=role, **settings)


def seed(default: int, role: str) -> Decorator:
    return click.option("--seed", type=click.IntRange(0, 2**31 - 1), default=default, help=role)


def draws(default_seed: int, role_of_seed: str) -> Decorator:
    return together(
        click.option("--count", type=COUNT, default=512, help="Problems to draw from a family."),
        click.option("--size", type=COUNT, help="The size of a family that comes in any."),
        seed(default_seed, role_of_seed),
    )


def problems(default_seed: int) -> Decorator:
    """Each command has a seed of its own, so that a solver is evaluated on unseen problems."""
    return together(
        click.argument("sources", nargs=-1, required=True, metavar="FAMILY|FOLDER|FILE..."),
        draws(default_seed, "Fixes a family's problems and all other draws."),
    )


def eps_abs(default: float) -> Decorator:
    role = "The absolute tolerance on the residuals and the gap."
    return click.option("--eps-abs", type=Number(min=0), default=default, help=role)


def eps_rel(default: float) -> Decorator:
    role = "The relative tolerance."
    return click.option("--eps-rel", type=Number(min=0), default=default, help=role)


def max_iter(default: int | None) -> Decorator:
    return click.option("--max-iter", type=COUNT, default=default, help="The limit on steps.")


def fallback(default: bool) -> Decorator:
    role = "Whether the interior-point method takes over unsolved problems."
    return click.option("--fallback/--no-fallback", default=default, help=role)


time_limit = click.option(
    "--time-limit",
    type=Seconds(min=0),
    help="The limit on the time for each file, not counting reading or compilation.",
)
penalty = click.option("--penalty", type=POSITIVE, help="Make rows soft, with this l1 weight.")
as_json = click.option("--json", "form", flag_value="json", help="Print a JSON object a line.")
as_csv = click.option("--csv", "form", flag_value="csv", help="Print CSV.")
solver_output = together(
    click.option("-o", "--output", type=FILE, required=True, help="Where to save the solver."),
    click.option(
        "--checkpoint",
        type=FILE,
        help="A file to resume from, which is kept.  [default: OUTPUT.checkpoint, until the end]",
    ),
)
