import weakref

import numpy as np
import pytest

from unrolled_qp.problem.cache import MOST_BYTES, MOST_ENTRIES, bounded_cache
from unrolled_qp.problem.sparse import Pattern


def counted(size):
    """A cached function whose results have so many bytes, and a weak reference to each."""
    made = []

    def make(key):
        made.append(weakref.ref(array := np.empty(size, np.uint8)))
        return key, array

    return bounded_cache(make), made


@pytest.mark.parametrize(
    ("size", "most"), [(1, MOST_ENTRIES), (MOST_BYTES // 8, 8), (MOST_BYTES, 2)]
)
def test_the_cache_is_bounded_and_keeps_what_is_in_use(size, most):
    cached, made = counted(size)
    for key in range(1, 300):
        assert (cached(0)[0], cached(key)[0]) == (0, key)
        assert sum(reference() is not None for reference in made) <= most
    assert len(made) == 300


def test_patterns_are_equal_only_in_shape_and_keys():
    patterns = [Pattern((2, 3), [0, 4]), Pattern((2, 3), [0, 5]), Pattern((3, 2), [0, 4])]
    patterns += [
        Pattern.full((2, 3)),
        Pattern.full((3, 2)),
        Pattern((0, 2), []),
        Pattern((0, 3), []),
    ]
    copies = [Pattern(pattern.shape, pattern.keys.copy()) for pattern in patterns]
    assert [[a == b for a in patterns] for b in copies] == np.eye(7, dtype=bool).tolist()
    assert len({*patterns, *copies}) == 7
