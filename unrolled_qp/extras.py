"""The optional dependencies, and what to say when one is missing."""

import contextlib
from collections.abc import Iterator


@contextlib.contextmanager
def needs(extra: str) -> Iterator[None]:
    """Wraps the imports of an extra, so that a failed one names the install command."""
    try:
        yield
    except ImportError as error:
        raise ImportError(
            f'{error}. Install the {extra} extra: pip install "unrolled-qp[{extra}]", or '
            f'pip install ".[{extra}]" in a checkout.'
        ) from error
