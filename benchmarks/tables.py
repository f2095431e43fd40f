"""Printing results as Markdown tables."""

import numpy as np


def print_row(cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def print_header(title, cells):
    print(f"\n{title}\n")
    print_row(cells)
    print_row(["---"] * len(cells))


def steps_cell(steps, share_solved):
    """The mean, and the share solved unless that is all."""
    return f"{np.mean(steps):.1f}" + ("" if share_solved == 1 else f" ({share_solved:.1%})")


def result_cell(result):
    return steps_cell(result.steps, result.is_solved.mean())
