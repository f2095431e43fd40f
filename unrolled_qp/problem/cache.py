"""A cache for what is made from sparsity patterns, which may be of any size."""

import functools
from collections.abc import Callable, Hashable
from typing import Any, Generic, TypeVar

MOST_ENTRIES, MOST_BYTES = 64, 2**27

Key = TypeVar("Key", bound=Hashable)
Value = TypeVar("Value")

_ABSENT: Any = object()


class bounded_cache(Generic[Key, Value]):
    """Remembers a function's latest results, and always the last two however large they are.

    When the recent results fill half of the room, they become the old ones, and the old ones that
    were not used again go. That needs no lock, which a fork could leave held.
    """

    def __init__(self, function: Callable[[Key], Value]) -> None:
        functools.update_wrapper(self, function)
        self._function = function
        self.cache_clear()

    def cache_clear(self) -> None:
        self._recent: dict[Key, Value] = {}
        self._old: dict[Key, Value] = {}
        self._recent_bytes = 0

    def __call__(self, key: Key) -> Value:
        value = self._recent.get(key, _ABSENT)
        if value is not _ABSENT:
            return value
        value = self._old.get(key, _ABSENT)
        if value is _ABSENT:
            value = self._function(key)
        size = _bytes_of(key) + _bytes_of(value)
        if 2 * len(self._recent) >= MOST_ENTRIES or 2 * (self._recent_bytes + size) > MOST_BYTES:
            self._old, self._recent, self._recent_bytes = self._recent, {}, 0
        self._recent[key] = value
        self._recent_bytes += size
        return value


def _bytes_of(item: Any) -> int:
    return sum(map(_bytes_of, item)) if isinstance(item, tuple) else getattr(item, "nbytes", 0)
