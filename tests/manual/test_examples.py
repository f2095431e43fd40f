import pytest
from numpy.testing import assert_allclose

from examples import mpc, portfolio, sudoku


@pytest.mark.slow
def test_sudoku_learns_rules_that_solve_unseen_grids():
    figures = sudoku.main(steps=500, batch_size=8, held_out_size=50)
    assert figures["after"]["loss"] < figures["before"]["loss"] / 4
    assert figures["before"]["boards_right"] < 0.1 < figures["after"]["boards_right"]


@pytest.mark.slow
def test_portfolio_regret_is_least_when_trained_on_decisions():
    figures = portfolio.main(held_out_days=500, steps=600, batch_size=32)
    regret = {name: figures[name]["regret"] for name in figures}
    assert 0 < regret["decision-trained"] < regret["prediction-trained"] < regret["untrained"] / 5


def test_mpc_recovers_the_weights_of_the_expert():
    figures = mpc.main(horizon=5, episodes=8, steps=200)
    assert figures["after"] < figures["before"] / 20
    assert_allclose(figures["weights"], mpc.TRUE_WEIGHTS, rtol=0.25)
