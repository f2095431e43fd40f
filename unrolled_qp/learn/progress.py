"""The bar that long runs show on standard error."""

import sys

from tqdm import tqdm


def progress_bar(label: str, done: int, total: int, is_shown: bool, is_kept: bool = True) -> tqdm:
    pause = 0.2 if sys.stderr.isatty() else 5  # a log keeps every line
    return tqdm(
        desc=label,
        total=total,
        initial=done,
        disable=not is_shown,
        leave=is_kept,
        mininterval=pause,
    )
