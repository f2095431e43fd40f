"""Writing a file so that a crash or an interrupt leaves the old one, or the new one whole."""

import os
import secrets
from pathlib import Path


def require_writable(path: Path) -> None:
    if not path.parent.is_dir():
        raise FileNotFoundError(f"{path}: its folder does not exist. Create it first.")
    if path.exists() and not path.is_file():
        error = IsADirectoryError if path.is_dir() else OSError
        raise error(f"{path} is a folder or a device. Give the path of a file.")
    if not os.access(path.resolve().parent, os.W_OK):
        raise PermissionError(f"{path}: its folder is read-only. Give another path.")


def write(path: Path, content: bytes) -> None:
    require_writable(path)
    path = path.resolve()  # write through a symbolic link, without replacing it
    draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}.tmp")
    try:
        with open(draft, "xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)
