"""The `generate` command, and what `info` says about a problem file."""

from pathlib import Path
from typing import Any

import click

from unrolled_qp import formats
from unrolled_qp.cli.output import printable
from unrolled_qp.cli.running import Exit
from unrolled_qp.cli.sources import drawn
from unrolled_qp.formats.npz import saved
from unrolled_qp.problem.qp import at_hand, host_arrays, sizes_of
from unrolled_qp.problem.shapes import MATRICES
from unrolled_qp.problem.sparse import pattern_of

_SAMPLE = 2  # problems, which show what a family's problems share


def generate(family: str, count: int, size: int | None, seed: int, output: Path) -> Exit:
    formats.require_writable(output, is_batch=False)
    is_batch = formats.holds_batches(output)
    if count > 1 and not is_batch:
        raise ValueError(f"{output}: MPS holds one problem. Give --count 1, or a .npz file.")
    if count > 4 * _SAMPLE:  # so that too many are refused before they are drawn
        sample = drawn(family, _SAMPLE, size, seed)
        saved.check_size(saved.as_members(host_arrays(sample)), (count,))
    batch = drawn(family, count, size, seed)
    formats.save(output, batch if is_batch else batch[0])
    click.echo(printable(f"Saved {count} problem(s) in {output}."))
    return Exit.DONE


def facts_of(path: Path) -> dict[str, Any]:
    qp, is_maximised, _ = formats.read(path)
    sizes = sizes_of(qp)
    return {
        "problems": at_hand(qp, "offset").size,
        "sense": "maximise" if is_maximised else "minimise",
        "variables": sizes["n"],
        "inequalities": sizes["m"],
        "equalities": sizes["p"],
        "stored_entries": {name: pattern_of(at_hand(qp, name)).size for name in MATRICES},
        "precision": at_hand(qp, "q").dtype.name,
    }
