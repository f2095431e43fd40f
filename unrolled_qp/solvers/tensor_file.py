"""Versioned, checksummed safetensors files, written atomically. Nothing is ever pickled."""

import hashlib
import json
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import safetensors
import safetensors.numpy

from unrolled_qp.formats import atomic, limits

_KEY = "unrolled_qp"


class Format(NamedTuple):
    kind: str
    version: int  # the newest version, which `write` uses


def write(path: Path, form: Format, settings: dict[str, Any], arrays: dict[str, Any]) -> None:
    # safetensors would scramble an array that is not contiguous.
    arrays = {name: np.array(array, order="C") for name, array in arrays.items()}
    header = form._asdict() | {
        "settings": settings,
        "checksum": _file_checksum(form.version, settings, arrays),
    }
    content = safetensors.numpy.save(arrays, {_KEY: json.dumps(header, sort_keys=True)})
    limits.check_bytes(len(content), f"{path}: the {form.kind}", "Use a smaller network.")
    atomic.write(path, content)


def read(path: Path, form: Format, *others: Format) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The settings and arrays in a file. A foreign, damaged, huge or newer one is a ValueError."""
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Give the path of a {form.kind} file.")
    advice = f"Check that it is a {form.kind} file of unrolled_qp."
    limits.check_bytes(path.stat().st_size, f"{path}: the file", advice)
    unreadable = f"{path} is damaged, or is not a {form.kind} file of unrolled_qp"
    try:
        with safetensors.safe_open(path, framework="numpy") as file:
            header = json.loads((file.metadata() or {})[_KEY])
            arrays = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
        form = next((other for other in others if other.kind == header["kind"]), form)
        kind, is_newer = header["kind"], header["version"] > form.version
    except (safetensors.SafetensorError, KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{unreadable} ({type(error).__name__}: {error}).") from error
    if kind != form.kind:
        raise ValueError(f"{path} holds a {kind}, not a {form.kind}.")
    if is_newer:
        raise ValueError(
            f"{path} has format version {header['version']}, newer than the version "
            f"{form.version} that this release reads. Upgrade unrolled_qp."
        )
    version = header["version"]
    if version < 1 or header.get("checksum") != _file_checksum(
        version, header.get("settings"), arrays
    ):
        raise ValueError(f"{path} is damaged: its checksum does not match. Restore it from a copy.")
    return header["settings"], arrays


def _file_checksum(version: int, settings: Any, arrays: dict[str, Any]) -> str:
    """From version 3 on it covers the version, which a flipped bit could lower."""
    return checksum([version, settings] if version >= 3 else settings, arrays)


def checksum(settings: Any, arrays: dict[str, Any]) -> str:
    digest = hashlib.sha256(json.dumps(settings, sort_keys=True).encode())
    for name in sorted(arrays):
        array = np.asarray(arrays[name])
        digest.update(f"{name} {array.dtype} {array.shape}".encode() + array.tobytes())
    return digest.hexdigest()


def named_arrays(tree: Any) -> dict[str, Any]:
    """The leaves of a pytree, each under its path."""
    return {
        jax.tree_util.keystr(path, simple=True, separator=".").removesuffix(".value"): leaf
        for path, leaf in jax.tree.leaves_with_path(tree)
    }


def filled(template: Any, arrays: dict[str, np.ndarray], path: Path) -> Any:
    """`template` with its leaves replaced by the arrays of the same names."""
    expected = {name: leaf.shape for name, leaf in named_arrays(template).items()}
    if expected != {name: array.shape for name, array in arrays.items()}:
        raise ValueError(f"{path} is damaged: its arrays do not fit its settings.")
    leaves = [jax.device_put(arrays[name]) for name in expected]
    return jax.tree.unflatten(jax.tree.structure(template), leaves)
