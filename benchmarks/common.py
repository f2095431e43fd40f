"""The test problems' seed, the papers' tolerance, and the scripts' command line."""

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


def geometric_mean(values):
    return np.exp(np.log(values).mean(axis=0))
