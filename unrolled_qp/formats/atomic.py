"""Writing a file so that a crash or an interrupt leaves the old one, or the new one whole."""

import contextlib
import os
import secrets
from pathlib import Path

_ACCESS_LIST = "system.posix_acl_access"


def require_writable(path: Path) -> None:
    if not path.parent.is_dir():
        raise FileNotFoundError(f"{path}: its folder does not exist. Create it first.")
    if path.exists() and not path.is_file():
        error = IsADirectoryError if path.is_dir() else OSError
        raise error(f"{path} is a folder or a device. Give the path of a file.")
    if not os.access(path.resolve().parent, os.W_OK):
        raise PermissionError(f"{path}: its folder is read-only. Give another path.")


def write(path: Path, content: bytes) -> None:
    """A file that is replaced keeps its permissions, and the draft never has wider ones."""
    require_writable(path)
    path = path.resolve()  # write through a symbolic link, without replacing it
    draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}.tmp")
    old = path.stat() if os.name == "posix" and path.exists() else None
    mode = 0o666 if old is None else old.st_mode & 0o600
    try:
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            if old is not None:
                _copy_permissions(path, old, file.fileno())
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def _copy_permissions(path: Path, old: os.stat_result, draft: int) -> None:
    with contextlib.suppress(OSError):  # only root may give a file away
        os.fchown(draft, old.st_uid, -1)
    with contextlib.suppress(OSError):  # the draft then stays private
        if os.fstat(draft).st_gid != old.st_gid:
            os.fchown(draft, -1, old.st_gid)
        if _has_access_list(path):
            os.setxattr(draft, _ACCESS_LIST, os.getxattr(path, _ACCESS_LIST))
        elif _has_access_list(draft):  # inherited from the folder
            os.removexattr(draft, _ACCESS_LIST)
        os.fchmod(draft, old.st_mode & 0o777)


def _has_access_list(file: Path | int) -> bool:
    try:
        return _ACCESS_LIST in os.listxattr(file)
    except (AttributeError, OSError):  # the system or the disk has no such lists
        return False
