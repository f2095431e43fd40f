"""How large a file may be."""

MAX_BYTES = 512 * 2**20
MAX_LINES = 20_000_000
MAX_LINE_LENGTH = 65_536
MAX_LP_LINE_LENGTH = 10_000_000  # a whole objective may stand on one line
MAX_DIMENSION = 10_000_000
# A declared size costs memory but no bytes, so each unit beyond this needs a byte of file.
FREE_DIMENSION = 100_000

SAVE_LESS = "Put fewer or smaller problems in one file."


def check_bytes(size: int, what: str, fix: str = "Build so large a problem with QP.") -> None:
    if size > MAX_BYTES:
        raise ValueError(f"{what} exceeds the limit of {MAX_BYTES / 2**20:g} MiB. {fix}")


def check_lines(count: int) -> None:
    if count > MAX_LINES:
        raise ValueError(f"the file exceeds the limit of {MAX_LINES:,} lines. Use a .npz file.")


def check_dimension(count: int, what: str, file_bytes: int) -> None:
    """Refuses a number of variables or rows, before anything of that size is allocated."""
    limit = min(MAX_DIMENSION, FREE_DIMENSION + file_bytes)
    if count > limit:
        raise ValueError(
            f"{count:,} {what} exceed the limit of {limit:,} for a file of this size. "
            "Correct the number, or build the problem with QP."
        )
