"""The kernel's symbolic analysis. The sanitisers run the tests named `kernel_alone` too."""

import numpy as np
import pytest
import scipy.sparse as sparse
from numpy.testing import assert_array_equal

import unrolled_qp as uq
from benchmarks.public_data import problem_sets
from tests.helpers import run_python, scattered
from unrolled_qp.definitions.constants import LARGE_FACTOR
from unrolled_qp.engine.core.backends import structure_of
from unrolled_qp.engine.fused.tables import Analysed, tables_if_worth_factoring, tables_of
from unrolled_qp.kkt import Structure, capacity, fill
from unrolled_qp.kkt.analysis import analyse, analyse_without_kernel, from_tables
from unrolled_qp.kkt.native import library
from unrolled_qp.kkt.native.packing import unpacked
from unrolled_qp.problem.layout import Layout
from unrolled_qp.problem.sparse import Pattern

ROWS, COLUMNS = 6, 23  # how many tables each has, in a factor that is not large


def pattern(matrix):
    rows, columns = matrix.nonzero()
    return Pattern.of_any(matrix.shape, [rows.astype(np.int64) * matrix.shape[1] + columns])


def random_layout(rng):
    """Tiny to medium, empty to full, and often with repeated rows or a few dense ones."""
    n, g, p = rng.integers([1, 0, 0], rng.choice([3, 12, 70]))

    def block(rows):
        is_stored = rng.random((rows, n)) < rng.choice([0, 0.03, 0.1, 0.3, 1])
        is_stored[rng.random(rows) < 0.03] = True
        return is_stored[rng.integers(rows, size=rows)] if rng.random() < 0.3 else is_stored

    P = block(n)
    return Layout(pattern(P | P.T), pattern(block(g)), pattern(block(p)), frozenset())


def assert_is_the_factor(analysis, structure):
    size, order = structure.size, analysis.order
    assert_array_equal(np.sort(order), np.arange(size))
    stored = np.full((size, size), -1)
    for source, (row, column) in enumerate(zip(structure.rows, structure.columns, strict=True)):
        if row >= column:
            stored[row, column] = stored[column, row] = source
    stored = stored[np.ix_(order, order)]
    is_filled = (stored >= 0) | np.eye(size, dtype=bool)
    for k in range(size):
        is_filled[k:, k:] |= np.outer(is_filled[k:, k], is_filled[k:, k])
    assert_array_equal([analysis.columns, analysis.rows], np.nonzero(np.triu(is_filled)))
    assert_array_equal(analysis.sources, stored[analysis.rows, analysis.columns])


def test_the_kernel_alone_finds_the_factors_that_dense_elimination_does():
    rng, constant_blocks = np.random.default_rng(0), 0
    for _ in range(200):
        layout, varies = random_layout(rng), tuple((rng.random(3) < 0.5).tolist())
        P, system, (n, g, p) = layout.P, structure_of(layout), layout.sizes.values()
        (inequalities, is_diagonal, has_block), *rest = unpacked(
            tables_of(Analysed(layout, varies))
        )
        assert (inequalities, is_diagonal) == (g, P.is_diagonal)
        assert_is_the_factor(from_tables(iter(rest[ROWS:])), system)
        if has_block:
            own = rest[ROWS + COLUMNS :]
            factor, (_, _, constant) = from_tables(iter(own)), own[5]
            assert_is_the_factor(factor, system)
            assert constant > 0
            assert not np.repeat(varies, (n, g, p))[factor.order[:constant]].any()
            constant_blocks += 1
        if not is_diagonal:
            cost = from_tables(iter(rest[-2 - COLUMNS :]))
            assert_is_the_factor(cost, Structure(P, Pattern((0, n), [])))
        assert_array_equal(P.keys[rest[-2]], P.mirrored_keys)
        assert_array_equal(rest[-1] % (P.size + 1), P.locate(np.arange(n) * (n + 1)))
    assert constant_blocks > 20


def test_so_does_the_analysis_without_the_kernel():
    rng = np.random.default_rng(1)
    for _ in range(30):
        structure = structure_of(random_layout(rng))
        assert_is_the_factor(analyse_without_kernel(structure), structure)


def assert_orders_are_as_good_as_qdldls(problems):
    structures = [structure_of(Layout.of(qp)) for qp in problems]
    ratios = [(analyse(s).work + 1) / (analyse_without_kernel(s).work + 1) for s in structures]
    assert np.exp(np.log(ratios).mean()) <= 1.02
    assert max(ratios) <= 1.2


def test_the_families_orders_are_as_good_as_qdldls():
    families = [getattr(uq.families, name) for name in uq.families.__all__]
    assert_orders_are_as_good_as_qdldls(family(1, keep_infeasible=True)[0] for family in families)


def test_the_public_problems_orders_are_as_good_as_qdldls(data):
    entries = problem_sets(data)["medium"].entries
    assert_orders_are_as_good_as_qdldls(uq.load(entry.path) for entry in entries)


def test_the_kernel_alone_knows_where_large_factors_begin():
    def cycle(n):  # whose factor has 3 n - 3 entries in any order
        P = sparse.diags_array([1.0] * 5, offsets=[1 - n, -1, 0, 1, n - 1], shape=(n, n))
        return Structure(pattern(P), Pattern((0, n), []))

    small, large = cycle(LARGE_FACTOR // 3 + 1), cycle(LARGE_FACTOR // 3 + 2)
    assert (fill.is_large(small), fill.is_large(large)) == (False, True)
    assert len(analyse(small).rows) == LARGE_FACTOR
    assert library.binding().factor_columns(*large.for_kernel) is None


def test_the_kernel_alone_orders_dense_rows_last_and_gives_up_on_heavy_fill():
    """Either would take minutes if its time were quadratic."""
    n, rng = 70_000, np.random.default_rng(0)
    diagonal = pattern(sparse.eye_array(n))
    arrow = analyse(Structure(diagonal, Pattern.full((3, n))))
    assert (len(arrow.rows), set(arrow.order[-3:])) == (4 * n + 6, {n, n + 1, n + 2})
    C = Pattern.of_any((n // 2, n), [rng.integers(n * n // 2, size=5 * n // 2)])
    assert fill.is_large(Structure(diagonal, C))


@pytest.mark.parametrize("keys", [[1, 0], [2, 2], [4], [-1], [3, 0], [2**40]])
def test_the_kernel_alone_refuses_bad_keys(keys):
    with pytest.raises(ValueError, match="sorted, distinct and inside"):
        analyse(Structure(Pattern.full((2, 2)), Pattern((2, 2), keys)))


def test_a_large_factor_is_made_only_where_it_fits(monkeypatch):
    analysed, dtype = Analysed.of(scattered(2000)), np.dtype(np.float64)
    assert fill.is_large(structure_of(analysed.layout))
    assert tables_if_worth_factoring(analysed, dtype) is tables_of(analysed)
    monkeypatch.setattr(capacity, "host_memory", lambda: 1e6)
    assert tables_if_worth_factoring(analysed, dtype) is None


def test_the_tables_need_no_runtime():
    run_python("""
import numpy as np
from jax._src import xla_bridge
from unrolled_qp.engine.fused.tables import Analysed, Layout, Pattern, tables_if_worth_factoring
for n in (3, 800):
    layout = Layout(*(Pattern.full((rows, n)) for rows in (n, 2, 0)), frozenset())
    assert tables_if_worth_factoring(Analysed(layout, (False, True, False)), np.dtype(float)).size
assert not xla_bridge.backends_are_initialized()
""")
