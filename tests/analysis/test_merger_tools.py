"""Screens, market definition, groups and the markets after a change, against plain NumPy."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import admblp
from tests.support.case import ALPHA, FIRMS, MERGED, RHO, SEGMENTS, Logit, case, same

PRODUCTS, MERGER = case(3), {"B": "A"}
SECOND = (PRODUCTS["market_ids"] == 2).to_numpy()
TRUTH = Logit(PRODUCTS[SECOND])


def close(found, wanted):
    assert_allclose(found, wanted, rtol=1e-8, atol=1e-11)


@pytest.fixture(scope="module")
def fit():
    return admblp.calibrate(PRODUCTS, {"beta[prices]": ALPHA, "rho": RHO}, nests="segment")


@pytest.fixture(scope="module")
def estimated():
    """With a random taste, and standard errors."""
    rng, table = np.random.default_rng(0), case(12)
    table["x"], table["w"] = rng.normal(size=(2, len(table)))
    model = {"linear": "x + prices", "random": "x", "integration": admblp.Integration("product", 3)}
    table["prices"] += 0.3 * table["w"]
    table["shares"] *= np.exp(2 * (2.8 - table["prices"])) / 3
    return admblp.Problem(table, instruments="w + I(x**2)", **model).evaluate({"sigma[x]": 0.5})


def test_required_efficiency_is_werdens_and_leaves_prices_as_they_are(fit):
    saving = fit.required_efficiency(MERGER)
    close(saving[SECOND], 1 - (TRUTH.p - TRUTH.markups(TRUTH.p, MERGED)) / TRUTH.costs)
    assert (saving[~PRODUCTS["firm_ids"].isin(["A", "B"])] == 0).all()
    close(fit.counterfactual(firm_ids=MERGER, cost_factor=1 - saving).prices, PRODUCTS["prices"])


def test_a_symmetric_pair_has_the_closed_form():
    pair = pd.DataFrame({"firm_ids": [1, 2], "prices": 1.0, "shares": 0.2})
    margin, ratio = 0.4, 0.2 / 0.8
    found = admblp.calibrate(pair, margins=margin).required_efficiency({2: 1})
    close(found, margin / (1 - margin) * ratio / (1 - ratio))


def test_an_efficiency_that_no_cost_allows_is_warned_of():
    pair = pd.DataFrame({"firm_ids": [1, 2], "prices": 1.0, "shares": 0.45})
    with pytest.warns(UserWarning, match="No saving in marginal cost would keep 2 prices"):
        assert (admblp.calibrate(pair, margins=0.6).required_efficiency({2: 1}) > 1).all()


def test_multiproduct_pressure_is_the_rise_in_costs_that_does_the_same(fit):
    slopes, markups = TRUTH.slopes(TRUTH.p).T, TRUTH.p - TRUTH.costs
    wanted = -np.linalg.solve(same(FIRMS) * slopes, ((same(MERGED) - same(FIRMS)) * slopes) @ markups)
    close(fit.upp(MERGER, multiproduct=True)[SECOND], wanted)
    close(fit.upp(MERGER, multiproduct=True, relative=True)[SECOND], wanted / TRUTH.p)
    assert (wanted[:5] > fit.upp(MERGER)[SECOND][:5]).all()


def test_hypothetical_monopolist(fit):
    found, inside = fit.hypothetical_monopolist("segment == 1", 0.1).loc[2], SEGMENTS == 1
    p, s, costs = TRUTH.p, TRUTH.s * inside, TRUTH.costs
    best, raised = TRUTH.prices(inside, inside), p * (1 + 0.1 * inside)
    sold, margin = TRUTH.shares(raised) * inside, s @ (p - costs) / (s @ p)
    wanted = {
        "price_rise": s @ best / (s @ p) - 1,
        "largest_rise": np.max(best / p - 1),
        "profit_before": s @ (p - costs),
        "profit_change": sold @ (raised - costs) - s @ (p - costs),
        "critical_loss": 0.1 / (0.1 + margin),
        "actual_loss": 1 - sold.sum() / s.sum(),
    }
    close(found[list(wanted)], list(wanted.values()))
    assert list(fit.hypothetical_monopolist(SECOND).index) == [2]
    with pytest.raises(admblp.ModelError, match="between 0 and 1"):
        fit.hypothetical_monopolist(["A0"], 5)


def test_substitution_between_groups(fit):
    members = pd.get_dummies(FIRMS).to_numpy(float)
    changes, sales = members.T @ (TRUTH.slopes(TRUTH.p) * TRUTH.p) @ members, TRUTH.s @ members
    close(fit.elasticities(2, by="firm_ids"), changes / sales[:, None])
    found = fit.diversion(2, by="firm_ids")
    assert list(found.columns) == [*"ABCDE", "outside"]
    close(found.loc["A"][1:-1], -changes[1:, 0] / changes[0, 0])
    close(found.sum(axis=1), 1)
    gains = (TRUTH.shares(TRUTH.p, FIRMS != "A") - TRUTH.s) @ members
    close(fit.diversion(2, by="firm_ids", removal=True).loc["A"][1:-1], gains[1:] / sales[0])
    for removal in (False, True):
        close(fit.diversion(2, by="product_ids", removal=removal), fit.diversion(2, removal=removal))


def test_chosen_markets_are_those_markets_alone(fit):
    changes = {"firm_ids": MERGER, "cost_factor": 0.95, "remove": ["E9"]}
    alone = admblp.calibrate(PRODUCTS[SECOND], fit.params, nests="segment").counterfactual(**changes)
    chosen = fit.counterfactual(markets=[2], **changes)
    for name in ("products", "firms", "markets"):
        pd.testing.assert_frame_equal(getattr(chosen, name), getattr(alone, name), rtol=1e-9)
    close(chosen.effects, alone.effects)
    with pytest.raises(admblp.DataError, match="leaves market 1 out"):
        chosen.after.diversion(1)
    with pytest.raises(admblp.DataError, match="no market 9"):
        fit.counterfactual(markets=[2, 9])


def test_the_markets_after_a_merger(fit):
    firms = PRODUCTS["firm_ids"].replace(MERGER)
    after, p = fit.counterfactual(firm_ids=firms).after, TRUTH.prices(MERGED)
    firms[:] = "changed later"
    wanted = TRUTH.slopes(p) * p / TRUTH.shares(p)[:, None]
    close(after.elasticities(2), wanted)
    close(after.own_elasticities()[SECOND], np.diag(wanted))
    close(after.aggregate_elasticities()[2], np.sum(TRUTH.slopes(p) @ p) / TRUTH.shares(p).sum())
    close(after.diversion(2).iloc[0, 1:-1], -TRUTH.slopes(p)[1:, 0] / TRUTH.slopes(p)[0, 0])
    close(after.markups(relative=True)[SECOND], TRUTH.markups(p, MERGED) / p)
    assert list(after.diversion(2, by="firm_ids").index) == [*"ACDE"]


def test_the_markets_after_entry_and_exit_are_as_if_observed(estimated):
    table = estimated.design.table
    new = table.iloc[[13]].assign(product_ids="new", marginal_cost=2.0, xi=0.0).set_axis([999])
    outcome = estimated.counterfactual(remove=["A1"], add=new, characteristics={"x": "x + 0.2"})
    seen = pd.concat([table, new]).assign(prices=outcome.prices, shares=outcome.shares, x=lambda t: t.x + 0.2)
    spec = estimated.design.spec
    model = {name: getattr(spec, name) for name in ("linear", "random", "integration")}
    with pytest.warns(UserWarning, match="No target identifies"):
        again = admblp.calibrate(seen[seen["shares"] > 0], estimated.params.drop("beta[x]"), **model)
    pd.testing.assert_frame_equal(outcome.after.elasticities(2), again.elasticities(2), rtol=1e-8)
    close(outcome.after.diversion(2, removal=True), again.diversion(2, removal=True))
    close(outcome.after.markups().dropna(), again.markups())


@pytest.mark.parametrize(
    "ask",
    [
        lambda fit, **how: fit.required_efficiency(MERGER, **how),
        lambda fit, **how: fit.upp(MERGER, multiproduct=True, **how),
        lambda fit, **how: fit.hypothetical_monopolist(["A0", "B3", "C5"], **how),
        lambda fit, **how: fit.diversion(2, by="segment", removal=True, **how),
        lambda fit, **how: fit.counterfactual(firm_ids=MERGER, markets=[2]).after.elasticities(2, **how),
        lambda fit, **how: fit.counterfactual(firm_ids=MERGER).after.own_elasticities(**how),
    ],
)
def test_standard_errors_are_those_of_differences_over_draws(estimated, ask):
    steps = 1e-6 * np.eye(len(estimated.labels))[[0, -1]]
    draws = pd.DataFrame(estimated.values + np.vstack([steps, -steps]), columns=estimated.labels)
    values = ask(estimated.over(draws, summarise=False)).to_numpy()
    slopes, cov = (values[:2] - values[2:]) / 2e-6, estimated.cov.iloc[[0, -1], [0, -1]].to_numpy()
    wanted = np.sqrt(np.sum(slopes * (cov @ slopes), axis=0))
    assert wanted.max() > 0
    assert_allclose(ask(estimated, se=True)["se"], wanted, rtol=1e-4, atol=1e-6)
