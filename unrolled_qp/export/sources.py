"""The kernel's source files that an export needs."""

import re
from pathlib import Path

_HERE = Path(__file__).resolve().parent
_ROOTS = (
    "c/unrolled_qp.cc",
    "c/messages.cc",
    "core/instances/float64_single.cc",
    "core/instances/workspace.cc",
    "core/options.cmake",
)


def kernel_sources() -> dict[str, bytes]:
    """The roots, all that they include, and the source file beside each header."""
    kernel, sources = _kernel_folder(), {}
    waiting = [kernel / root for root in _ROOTS]
    while waiting:
        path = waiting.pop().resolve()
        if (name := path.relative_to(kernel).as_posix()) in sources:
            continue
        sources[name] = path.read_bytes()
        included = re.findall(r'^#include "(.+?)"', sources[name].decode(), re.M)
        waiting += [path.parent / header for header in included]
        waiting += filter(Path.is_file, [path.with_suffix(".cc")])
    return dict(sorted(sources.items()))


def _kernel_folder() -> Path:
    """A wheel has a copy here, and an editable install uses the checkout's."""
    for folder in (_HERE / "kernel", _HERE.parents[1] / "kernel"):
        if (folder / _ROOTS[0]).is_file():
            return folder.resolve()
    raise FileNotFoundError("The kernel's sources are missing. Install this package again.")
