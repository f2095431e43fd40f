"""Writing an export into a folder, without harm to any file of the user's.

A list of digests in the folder tells the files that an earlier export wrote from all others.
"""

import hashlib
import os
import warnings
from collections.abc import Mapping
from pathlib import Path

from unrolled_qp.formats import atomic

_LIST = ".unrolled-qp-export"
_HEADING = "# The SHA-256 digests of the files that unrolled-qp export wrote."

Written = set[tuple[str, str]]  # each file's name and digest


def write_folder(folder: Path, files: Mapping[str, bytes]) -> None:
    """A file that the user has edited stays, and stops the export if it would have to change."""
    if os.path.lexists(folder) and not folder.is_dir():
        raise FileExistsError(f"{folder} is a file. Give a folder, which need not exist yet.")
    earlier = _read_list(folder / _LIST)
    wanted = {(name, _digest(content)) for name, content in files.items()}
    found = {(name, _digest_of(folder, name)) for name, _ in earlier | wanted}
    ours = {name for name, _ in found & (earlier | wanted)}
    theirs = {name for name, digest in found if digest is not None} - ours
    if blocking := sorted(theirs & {name for name, _ in wanted - earlier}):
        raise FileExistsError(
            f"{folder}: the export would overwrite your {_some(blocking)}. "
            "Move that away, or give another folder."
        )

    folder.mkdir(parents=True, exist_ok=True)
    _write_list(folder / _LIST, earlier | wanted)  # so that an interrupt strands no file
    # What is unchanged keeps its date, and so is not compiled again.
    for name in sorted({name for name, _ in wanted - found} - theirs):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        atomic.write(folder / name, files[name])
    for name in ours - files.keys():
        (folder / name).unlink()
    _write_list(folder / _LIST, wanted)
    if kept := sorted(theirs & files.keys()):
        warnings.warn(f"{folder}: kept your changes to {_some(kept)}.", stacklevel=2)


def _some(names: list[str]) -> str:
    return ", ".join(names[:3]) + (f" and {len(names) - 3} more" if len(names) > 3 else "")


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _digest_of(folder: Path, name: str) -> str | None:
    """None if the place is free. Only a plain file inside the folder can match a digest."""
    path = folder.resolve() / name
    nearest = next(place for place in (path, *path.parents) if os.path.lexists(place))
    if os.path.realpath(nearest) != str(nearest) or not path.is_relative_to(folder.resolve()):
        return "a link, or a way out"
    if nearest != path:
        return None if nearest.is_dir() else "a file in the way"
    return _digest(path.read_bytes()) if path.is_file() else "no file"


def _read_list(path: Path) -> Written:
    if not os.path.lexists(path):
        return set()
    heading, *lines = path.read_text(errors="replace").splitlines() or [""]
    if heading != _HEADING or path.is_symlink():
        raise FileExistsError(f"{path} is not an export's list of files. Give another folder.")
    return {(name, digest) for digest, _, name in (line.partition("  ") for line in lines)}


def _write_list(path: Path, written: Written) -> None:
    lines = _HEADING, *(f"{digest}  {name}" for name, digest in sorted(written))
    atomic.write(path, "".join(f"{line}\n" for line in lines).encode())
