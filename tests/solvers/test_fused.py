"""The kernel's solvers as plain numbers, and the cache of saved solvers."""

import os

import pytest

import unrolled_qp as uq
from tests.helpers import in_jax, mixed
from unrolled_qp.engine.core.plan import plan_for, task_for
from unrolled_qp.solvers.catalogue import resolve
from unrolled_qp.solvers.fused import fused_solver


@pytest.mark.parametrize("name", ["default", "fast/svm", "interior-point"])
@pytest.mark.parametrize(("max_iter", "fallback"), [(None, True), (None, False), (7, True)])
def test_the_settings_are_those_of_a_plan(name, max_iter, fallback):
    plan = plan_for(
        task_for(mixed(0), None, None, None), resolve(name), 1e-5, 1e-7, max_iter, fallback, 0
    )
    settings = fused_solver(name).settings(1e-5, 1e-7, max_iter, fallback)._asdict()
    assert settings.pop("has_primary") == (plan.primary is not None)
    assert settings.pop("primary_is_fallback") == plan.fallback.method.needs_fallback
    assert settings.pop("counts_active_set_steps") == (max_iter is not None)
    assert settings.pop("starts_cold_on_active_set") == (name == "default")
    assert settings == {field: getattr(plan, field) for field in settings}


@pytest.mark.parametrize("name", ["default", "fast/svm", "interior-point"])
def test_a_name_an_object_and_a_file_give_the_same_solver(name, tmp_path):
    uq.save_solver(tmp_path / "saved", solver := uq.load_solver(name))
    for source in (name, solver, tmp_path / "saved"):
        assert fused_solver(source).in_jax() == solver
        assert fused_solver(source).is_default == (name == "default")


def test_other_solvers_are_not_fused(tmp_path):
    cautious = uq.Solver(uq.methods.InteriorPoint(), uq.policies.Mehrotra(step_fraction=0.9))
    stochastic = uq.load_solver("default").stochastic()
    for solver in (uq.load_solver("flexqp"), in_jax("default"), cautious, stochastic):
        uq.save_solver(tmp_path / "saved", solver)
        assert (fused_solver(solver), fused_solver(tmp_path / "saved")) == (None, None)


def test_a_file_is_parsed_once_and_again_when_it_changes_behind_its_timestamp(tmp_path):
    path, other, base = tmp_path / "saved", tmp_path / "other", uq.load_solver("default")
    for file, budget in ((path, 11), (other, 22)):
        uq.save_solver(file, uq.Solver(base.method, base.policy, budget=budget))
    assert resolve(path) is resolve(str(path))
    assert fused_solver(path) is fused_solver(path)
    before = path.stat()
    path.write_bytes(other.read_bytes())
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert (resolve(path).budget, fused_solver(path).budget) == (22, 22)
