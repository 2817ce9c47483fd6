"""Markets without an equilibrium are named with their cause, and never pass for results."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar

import admblp
from admblp.analysis.counterfactuals import equilibria
from tests.support.nested import LINEAR, panel

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
TABLE = panel(markets=30)


def said(outcome, code):
    return next(own for own in outcome.warnings if own.code == code)


@pytest.mark.parametrize(
    "change", [{"cost_change": "1000 * (product_ids == 0)"}, {"xi_change": "-2000 * (product_ids == 0)"}]
)
@pytest.mark.parametrize("rho", [0.0, 0.9])
def test_a_share_that_underflows_is_a_product_that_left(change, rho):
    fit = admblp.Problem(TABLE, linear=LINEAR, nests="nest").evaluate({"rho": rho, "beta[prices]": -1.0})
    dear, gone = fit.counterfactual(**change, se=True), fit.counterfactual(remove=[0], se=True)
    assert dear.converged and said(dear, "priced-out").startswith("30 products")
    assert_allclose(dear.prices, gone.prices, rtol=1e-9)
    assert_allclose(dear.intervals, gone.intervals, rtol=1e-6, atol=1e-12)


def test_negative_prices_are_no_equilibrium():
    outcome = admblp.Problem(TABLE, linear=LINEAR).fit().counterfactual(cost_change="-9 * (market_ids < 3)")
    assert outcome.failed == [0, 1, 2] and outcome.prices[:18].isna().all()
    assert "negative prices" in said(outcome, "no-equilibrium") and "10.0%" in said(outcome, "no-equilibrium")
    assert_allclose(outcome.effects, 0, atol=1e-9)


def test_inelastic_demand_runs_away():
    """With an elasticity below one at every price, profit rises for ever once costs leave their level."""
    fit = admblp.Problem(TABLE, linear="x + log(prices)").evaluate({"beta[log(prices)]": -0.8})
    outcome = fit.counterfactual(costs=1.0)
    assert len(outcome.failed) == 30 and "without limit" in said(outcome, "no-equilibrium")
    assert outcome.effects.isna().all()


def test_agents_who_like_high_prices_are_blamed_and_other_markets_are_right():
    sigma, (nodes, weights) = 0.46, np.polynomial.hermite_e.hermegauss(7)
    problem = admblp.Problem(
        TABLE, linear=LINEAR, random="prices", integration=admblp.Integration("product", 7)
    )
    fit = problem.evaluate({"sigma[prices]": sigma, "beta[prices]": -1.0})
    outcome = fit.counterfactual(firm_ids={2: 1})
    assert 0 < len(outcome.failed) < 30 and "like higher prices" in said(outcome, "no-equilibrium")
    assert (outcome.prices.dropna() > 0).all() and 0 < outcome.effects["mean_price_change"] < 1
    for _, own in TABLE[outcome.prices.notna()].groupby("market_ids"):
        found, costs = outcome.prices[own.index].to_numpy(), fit.costs()[own.index].to_numpy()
        level = (fit.delta[own.index] + own.prices).to_numpy()

        def loss(move, found=found, costs=costs, level=level, merged=own.firm_ids.values > 0):
            prices = found + move * (np.arange(6) == 1)
            powers = np.exp(level[:, None] + np.outer(prices, sigma * nodes - 1))
            return -((prices - costs) * (powers / (1 + powers.sum(axis=0)) @ weights))[merged].sum()

        assert minimize_scalar(loss, bounds=(-0.2, 0.2), options={"xatol": 1e-7}).x == pytest.approx(
            0, abs=1e-5
        )


def test_the_path_ends_where_plain_steps_do(monkeypatch):
    fit = admblp.Problem(TABLE, linear=LINEAR, nests="nest").evaluate({"rho": 0.6, "beta[prices]": -1.0})
    plain = fit.counterfactual(firm_ids={2: 1, 0: 1})
    monkeypatch.setattr(equilibria, "QUICK_ITERATIONS", 2)
    monkeypatch.setattr(equilibria, "_patiently", None)
    assert_allclose(fit.counterfactual(firm_ids={2: 1, 0: 1}).prices, plain.prices, rtol=1e-9)


def test_observed_prices_that_are_no_maximum_are_kept_with_a_warning():
    problem = admblp.Problem(
        TABLE,
        linear="x",
        random="I(-prices)",
        distributions={"I(-prices)": "lognormal"},
        instruments="w + I(w**2)",
    )
    outcome = problem.evaluate({"mu[I(-prices)]": 1.0, "sigma[I(-prices)]": 1.2}).counterfactual()
    assert outcome.converged and "do not maximise" in said(outcome, "not-a-maximum")
    assert_allclose(outcome.prices, TABLE.prices, rtol=1e-9)


def test_markets_that_start_at_no_peak_fail_without_the_slow_searches(monkeypatch):
    problem = admblp.Problem(
        TABLE, linear=LINEAR, random="prices", integration=admblp.Integration("product", 7)
    )
    fit = problem.evaluate({"sigma[prices]": 0.6, "beta[prices]": -1.0})
    monkeypatch.delattr(equilibria, "_in_steps")
    unchanged = fit.counterfactual()
    assert unchanged.failed and "even with no change" in said(unchanged, "no-equilibrium")
    assert_allclose(unchanged.prices.dropna(), TABLE.prices[unchanged.prices.notna()])
