import jax
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_array_equal

import unrolled_qp as uq
from tests.helpers import mixed, mixed_batch


@pytest.mark.parametrize("index", [1, -1, slice(1, None), [2, 0], np.array([True, False, True])])
def test_indexing_picks_from_every_field(index):
    solutions = uq.solve_batch(mixed_batch(3))
    expected = jax.tree.map(lambda array: np.asarray(array)[index], solutions)
    jax.tree.map(assert_array_equal, solutions[index], expected)


def test_it_has_a_length_and_several_axes_and_takes_a_traced_index():
    solutions = uq.solve_batch(mixed_batch(3))
    assert [float(one.objective) for one in solutions] == solutions.objective.tolist()
    twice = jax.tree.map(lambda array: np.stack([array, array]), solutions)
    assert (len(twice), twice[..., -1].x.shape, twice[:, 0].status.shape) == (2, (2, 8), (2,))
    assert_array_equal(jax.jit(lambda index: twice[0, index].x)(2), solutions.x[2])
    for index in (3, (0, 0)):
        with pytest.raises(IndexError):
            solutions[index]
    assert solutions[0]
    with pytest.raises(TypeError, match="that of one problem"):
        _x, _y = solutions[0]


def test_replace_makes_a_warm_start():
    solution = uq.solve(mixed(0))
    changed = solution.replace(y=[0.0, 0.0])
    assert changed.x is solution.x
    assert uq.solve(mixed(0), warm_start=changed).iterations > 0
    with pytest.raises(TypeError, match="no field 'w'"):
        solution.replace(w=0)


@pytest.mark.parametrize("kind", [tuple, list, lambda parts: parts[:1] * 2, lambda p: {"x": p[0]}])
def test_the_parts_of_a_start_need_their_class(kind):
    parts = tuple(uq.Start.of(uq.solve(mixed(0))))
    with pytest.raises(ValueError, match=r"a Solution, or uq\.Start\(x, y, z, z_box\)"):
        uq.solve(mixed(0), warm_start=kind(parts))


def test_a_list_of_sparse_matrices_points_to_stack():
    G = scipy.sparse.eye_array(2)
    with pytest.raises(ValueError, match=r"uq\.stack"):
        uq.QP(np.eye(2), np.ones((2, 2)), [G, 2 * G], np.ones(2))
