"""Files that HiGHS and PuLP write for us, and that we write for HiGHS."""

import highspy
import numpy as np
import pulp
import pytest
import scipy.sparse
from numpy import inf
from numpy.testing import assert_allclose

import unrolled_qp as uq
from tests.helpers import oracle
from unrolled_qp import formats

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")  # PuLP's, about its next API


def drawn(seed, is_linear):
    """Solvable, with every kind of row and bound, and with rows and columns that are empty."""
    rng, n, m = np.random.default_rng(seed), 9, 7
    x, y = rng.normal(size=n), rng.normal(size=m)
    C, M = (rng.normal(size=(k, n)) * (rng.random((k, n)) < 0.25) for k in (m, 3))

    def around(centre):
        below, above = rng.choice([0, 0.3, inf], (2, len(centre)))
        return centre - below, centre + above

    (lower, upper), (lb, ub) = around(C @ x), around(x)
    y *= np.isfinite(np.where(y > 0, lower, upper))
    z = rng.normal(size=n) * (rng.random(n) < 0.4)
    q = C.T @ y + z * np.isfinite(np.where(z > 0, lb, ub))  # so that the dual is feasible
    P = np.zeros((n, n)) if is_linear else M.T @ M
    return uq.QP(P, q, G=C, h=upper, h_lower=lower, lb=lb, ub=ub, offset=rng.normal())


def optimum(qp):
    x = oracle(qp)
    return x @ np.asarray(qp.P) @ x / 2 + np.asarray(qp.q) @ x + float(qp.offset)


def optimum_in(path):
    qp, is_maximised, _ = formats.read(path)
    return -optimum(qp) if is_maximised else optimum(qp)


def quiet_highs():
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    return highs


@pytest.mark.parametrize("suffix", ["mps", "lp"])
@pytest.mark.parametrize("sign", [1, -1])
def test_what_highs_writes(tmp_path, suffix, sign):
    for seed in range(12):
        qp, highs = drawn(seed, is_linear=seed % 3 == 0), quiet_highs()
        P, q, G, lower, upper, lb, ub = map(
            np.array, (qp.P, qp.q, qp.G, qp.h_lower, qp.h, qp.lb, qp.ub)
        )
        highs.addVars(len(q), lb, ub)
        highs.changeColsCost(len(q), np.arange(len(q)), sign * q)
        C, T = scipy.sparse.csr_array(G), scipy.sparse.csc_array(np.tril(sign * P))
        highs.addRows(len(G), lower, upper, C.nnz, C.indptr, C.indices, C.data)
        highs.passHessian(len(q), T.nnz, 1, T.indptr, T.indices, T.data)
        highs.changeObjectiveOffset(sign * float(qp.offset))
        highs.changeObjectiveSense(highspy.ObjSense(sign))
        highs.writeModel(str(path := tmp_path / f"highs.{suffix}"))
        assert_allclose(optimum_in(path), sign * optimum(qp), atol=1e-7)


PULP_WRITERS = {
    "default.mps": lambda model, path: model.writeMPS(path),
    "objsense.mps": lambda model, path: model.writeMPS(path, with_objsense=True),
    "renamed.mps": lambda model, path: model.writeMPS(path, rename=True),
    "default.lp": lambda model, path: model.writeLP(path),
}


@pytest.mark.parametrize("name", PULP_WRITERS)
@pytest.mark.parametrize("sign", [pulp.LpMinimize, pulp.LpMaximize])
def test_what_pulp_writes(tmp_path, name, sign):
    for seed in range(6):
        qp, model = drawn(seed, is_linear=True), pulp.LpProblem("plan", sign)
        x = [
            pulp.LpVariable(
                f"flow_{i, 'a'}" if seed % 2 else f"x{i}",
                *(b if np.isfinite(b) else None for b in bounds),
            )
            for i, bounds in enumerate(zip(qp.lb.tolist(), qp.ub.tolist(), strict=True))
        ]
        model.addVariables(x)
        model += pulp.lpDot([sign * cost for cost in qp.q.tolist()], x)
        for row, low, high in zip(qp.G.tolist(), qp.h_lower.tolist(), qp.h.tolist(), strict=True):
            if np.isfinite(low):
                model += pulp.lpDot(row, x) == low if low == high else pulp.lpDot(row, x) >= low
            if np.isfinite(high) and low != high:
                model += pulp.lpDot(row, x) <= high
        PULP_WRITERS[name](model, tmp_path / name)
        expected = sign * (optimum(qp) - float(qp.offset))
        assert_allclose(optimum_in(tmp_path / name), expected, atol=1e-7)


@pytest.mark.parametrize("name", PULP_WRITERS)
@pytest.mark.parametrize("kind", [pulp.LpInteger, pulp.LpBinary])
def test_pulp_s_integers_are_refused(tmp_path, name, kind):
    model, x = pulp.LpProblem("plan"), pulp.LpVariable("x", 0, cat=kind)
    model += x
    PULP_WRITERS[name](model, tmp_path / name)
    with pytest.raises(ValueError, match="integer variables are not supported"):
        uq.load(tmp_path / name)


def test_highs_reads_what_we_write(tmp_path):
    for seed in range(12):
        qp, highs = drawn(seed, is_linear=seed % 3 == 0), quiet_highs()
        uq.save(tmp_path / "ours.mps", qp)
        assert highs.readModel(str(tmp_path / "ours.mps")) == highspy.HighsStatus.kOk
        lp = highs.getLp()
        found = lp.col_cost_, lp.col_lower_, lp.col_upper_, lp.row_lower_, lp.row_upper_
        for own, expected in zip(found, (qp.q, qp.lb, qp.ub, qp.h_lower, qp.h), strict=True):
            assert_allclose(own, expected, rtol=4e-16)
        highs.run()
        assert_allclose(highs.getObjectiveValue(), optimum(qp), atol=1e-5)
