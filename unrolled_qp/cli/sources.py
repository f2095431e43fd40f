"""From the names on a command line to problems."""

import difflib
import os
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from unrolled_qp import families, formats
from unrolled_qp.cli.output import shows_progress
from unrolled_qp.cli.running import FAULTS, Exit, complain
from unrolled_qp.engine.batch import solve_batch
from unrolled_qp.engine.core.preparation import raise_invalid
from unrolled_qp.families.family import Family
from unrolled_qp.learn.progress import progress_bar
from unrolled_qp.problem.qp import QP
from unrolled_qp.problem.solution import Status

FAMILIES: dict[str, Callable[..., QP]] = {
    family.__name__: family
    for module in (families, families.osqp, families.large)
    for family in (getattr(module, name) for name in module.__all__)
} | {"ill_conditioned": families.ill_conditioned}


class Files:
    """The problem files under some paths. A bad one is named once, and the others go on."""

    def __init__(self, paths: Iterable[str]) -> None:
        self.exit = Exit.DONE
        found = (file for path in paths for file in self._under(Path(path)))
        self._files = list({os.path.realpath(file): file for file in found}.values())

    def each(self, label: str, work: Callable[[Path], Any]) -> Iterator[tuple[str, Any]]:
        """Each file's name with what `work` makes of it, or with None if the file is bad."""
        with progress_bar(label, 0, len(self._files), shows_progress(), is_kept=False) as bar:
            for file in self._files:
                try:
                    result = work(file)
                except FAULTS as fault:
                    result = None
                    self.refuse(str(file), fault)
                yield str(file), result
                bar.update()

    def refuse(self, name: str, fault: BaseException) -> None:
        complain(fault, name)
        self.exit = Exit.BAD_INPUT

    def refuse_invalid(self, name: str, qp: QP, index: int) -> None:
        """Says why a problem, or that of a batch at `index`, ended `INVALID`."""
        try:
            raise_invalid(qp[index] if qp.batch_shape else qp, None)
        except ValueError as fault:
            self.refuse(f"{name}[{index}]" if qp.batch_shape else name, fault)

    def _under(self, path: Path) -> list[Path]:
        if not os.path.isdir(path):
            return [path]
        found: list[Path] = []
        for folder, inner, names in os.walk(path, onerror=lambda e: self.refuse(e.filename, e)):
            inner[:] = _visible(inner)
            found += filter(formats.holds_problem, (Path(folder, n) for n in _visible(names)))
        if not found and os.access(path, os.R_OK):
            self.refuse(str(path), ValueError("this folder holds no problem files."))
        return found


def gather(
    sources: Iterable[str], count: int, size: int | None, seed: int
) -> tuple[dict[str, QP], Exit]:
    """The good problems by name. A path that exists goes before a family of that name."""
    names = [name for name in sources if not os.path.lexists(name) and not _is_path(name)]
    problems = {name: drawn(name, count, size, seed, "file, folder or family") for name in names}
    files = Files(name for name in sources if name not in names)
    read = {name: qp for name, qp in files.each("reading", formats.load) if qp is not None}
    checks = solve_batch(read.values(), "interior-point", max_iter=0)
    for (name, qp), check in zip(read.items(), checks, strict=True):
        if (invalid := np.flatnonzero(np.asarray(check.status) == Status.INVALID)).size == 0:
            problems[name] = qp
        else:
            files.refuse_invalid(name, qp, invalid[0])
    if not problems:
        raise ValueError("There are no problems to work on.")
    return problems, files.exit


def drawn(name: str, count: int, size: int | None, seed: int, wanted: str = "family") -> QP:
    if name not in FAMILIES:
        nearest = ", ".join(difflib.get_close_matches(name, FAMILIES, n=3, cutoff=0))
        raise ValueError(f"{name} is no {wanted}. The nearest families: {nearest}.")
    if size is not None and isinstance(FAMILIES[name], Family):
        raise ValueError(f"The family {name} has one size. Leave out --size.")
    return FAMILIES[name](count, seed, **({} if size is None else {"size": size}))


def _is_path(name: str) -> bool:
    return os.sep in name or formats.holds_problem(Path(name))


def _visible(names: Iterable[str]) -> list[str]:
    return sorted(name for name in names if not name.startswith("."))
