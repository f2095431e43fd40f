"""The `export` command."""

from pathlib import Path
from typing import Any

from unrolled_qp import formats
from unrolled_qp.cli.output import say
from unrolled_qp.cli.running import Exit
from unrolled_qp.export import export as export_project


def export(problem: Path, solver: str, output: Path, **options: Any) -> Exit:
    qp, is_maximised, _ = formats.read(problem)
    while qp.batch_shape:
        if len(qp) == 0:
            raise ValueError(f"{problem}: this batch is empty. Give a file with a problem.")
        say(f"{problem} holds {len(qp)} problems. Taking the first, on the pattern of them all.")
        qp = qp[0]
    export_project(qp, solver, output, is_maximised=is_maximised, **options)
    say(f"Wrote {output}. Its README.md says how to build it.")
    return Exit.DONE
