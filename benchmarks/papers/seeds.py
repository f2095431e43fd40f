"""The shipped solver of a reinforcement-learning recipe, and those of two more seeds."""

from pathlib import Path

import numpy as np

import unrolled_qp as uq
from training import reinforcement


def add_option(parser):
    parser.add_argument(
        "--weights", type=Path, default=Path("build/seeds"), help="keeps the other seeds' solvers"
    )


def three_seeds(name, folder):
    folder.mkdir(parents=True, exist_ok=True)
    paths = {seed: folder / f"{name}-{seed}.safetensors" for seed in (1, 2)}
    for seed, path in paths.items():
        if not path.exists():
            uq.save_solver(path, reinforcement.recipe(name, seed))
    return [uq.load_solver(source) for source in (name, *paths.values())]


def spread_cell(values, digits=1):
    """The shipped solver's figure, and the range of all three."""
    return f"{values[0]:.{digits}f} ({np.min(values):.{digits}f} to {np.max(values):.{digits}f})"
