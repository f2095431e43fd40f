"""What the reproductions share."""

import argparse

import jax
import numpy as np

TOLERANCE = 1e-3
TEST_SEED = 11


def command_line(description, names, count, what="families"):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument(what, nargs="*", default=list(names), help=f"some of {list(names)}")
    parser.add_argument("--count", type=int, default=count, help="test problems in each batch")
    jax.config.update("jax_enable_x64", True)
    return parser


def steps_cell(steps, share_solved):
    """The mean, and the share solved unless that is all."""
    return f"{np.mean(steps):.1f}" + ("" if share_solved == 1 else f" ({share_solved:.1%})")


def result_cell(result):
    return steps_cell(result.steps, result.is_solved.mean())


def geometric_mean(values):
    return np.exp(np.log(values).mean(axis=0))
