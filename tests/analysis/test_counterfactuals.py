"""Counterfactuals, against firms' profits differentiated in plain NumPy."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import admblp
from tests.support import industry

pytestmark = [
    pytest.mark.filterwarnings("ignore:Marginal costs depend on quantity"),
    pytest.mark.filterwarnings("ignore:The marginal utility of price differs"),
]


@pytest.fixture(scope="module")
def fit():
    return industry.fit()


def require_equilibrium(fit, outcome, table, weights=None):
    """`table` has the products after the change, with `delta`, `cost` at a share of one, taxes and `free`."""
    agents, elasticity = industry.tables()[1], fit.params["gamma[log(shares)]"]
    for market, own in table.groupby("market_ids"):
        people, prices = agents[agents["market_ids"] == market], outcome.prices[own.index].to_numpy()
        delta, x, nests, firms = (own[name].to_numpy() for name in ("delta", "x", "nesting_ids", "firm_ids"))
        shares, value = industry.choices(delta, prices, x, nests, people)
        assert_allclose(outcome.shares[own.index], shares, rtol=1e-9)
        assert_allclose(outcome.costs[own.index], own["cost"] * shares**elasticity + own["change"], rtol=1e-9)
        assert outcome.consumer_surplus[market] == pytest.approx(
            value / -industry.price_taste(people) @ people["weights"]
        )
        for j in np.flatnonzero(own["free"]):
            moved = prices + 1e-20j * np.eye(len(own))[j]
            sales = industry.choices(delta, moved, x, nests, people)[0]
            margins = moved / (1 + own["rate"].to_numpy()) - (own["tax"] + own["change"]).to_numpy()
            profits = margins * sales - own["cost"].to_numpy() * sales ** (1 + elasticity) / (1 + elasticity)
            stakes = [
                1 if other == firms[j] else (weights or {}).get((firms[j], other), 0) for other in firms
            ]
            assert abs(1e20 * (profits @ stakes).imag) < 1e-9 * shares[j]


def observed(fit):
    products = industry.tables()[0]
    cost = fit.costs() / products["shares"] ** fit.params["gamma[log(shares)]"]
    return products.assign(delta=fit.delta, cost=cost, change=0.0, rate=0.0, tax=0.0, free=True)


def test_no_change_returns_the_observed_market(fit):
    products = industry.tables()[0]
    for outcome in (
        fit.counterfactual(),
        fit.counterfactual(costs=fit.costs(), firm_ids=products["firm_ids"][::-1]),
    ):
        assert outcome.converged
        assert_allclose(outcome.prices, products["prices"], rtol=1e-12)
        assert_allclose(outcome.shares, products["shares"], rtol=1e-10)
        assert_allclose(outcome.consumer_surplus, fit.consumer_surplus(), rtol=1e-10)
        assert_allclose(outcome.effects, 0, atol=1e-8)


def test_everything_at_once_is_an_equilibrium(fit):
    table, params = observed(fit), fit.params
    new = pd.DataFrame(
        {"market_ids": ["m03", "m05"], "product_ids": "new", "firm_ids": [7, 0], "nesting_ids": [0, 1]}
    )
    new = new.assign(x=[0.5, -0.2], w=0.3, prices=3.0, xi=[0.2, 0.0], omega=[0.0, 0.1])
    weights = {(0, 1): 0.4, (1, 0): 0.2}
    outcome = fit.counterfactual(
        firm_ids={2: 1},
        ownership=weights,
        cost_factor=np.where(table["firm_ids"] == 1, 0.9, 1.0),
        cost_change=0.05,
        unit_tax="0.2 * (x > 0)",
        ad_valorem_tax="0.15 * nesting_ids",
        characteristics={"x": table["x"] + 0.3 * (table["firm_ids"] == 0)},
        xi_change=-0.1,
        remove=["p3"],
        add=new,
        fixed_prices="product_ids == 'p0'",
        by="rich",
    )
    held, gone, step = (
        table["product_ids"] == "p0",
        table["product_ids"] == "p3",
        0.3 * (table["firm_ids"] == 0),
    )
    assert outcome.converged and list(outcome.prices.index) == [*table.index, "added 0", "added 1"]
    assert_allclose(outcome.prices[table.index[held]], table["prices"][held], rtol=0)
    assert outcome.prices[table.index[gone]].isna().all() and not outcome.shares[table.index[gone]].any()

    table["cost"] *= np.exp(params["gamma[x]"] * step) * np.where(table["firm_ids"] == 1, 0.9, 1.0)
    table = table.assign(delta=table["delta"] + params["beta[x]"] * step, free=~held)
    new = new.set_axis(["added 0", "added 1"]).assign(free=True)
    new["delta"] = params["beta[1]"] + params["beta[x]"] * new["x"] + new["xi"]
    new["cost"] = np.exp(
        params["gamma[1]"] + params["gamma[x]"] * new["x"] + params["gamma[w]"] * 0.3 + new["omega"]
    )
    after = pd.concat([table[~gone], new])
    after = after.assign(tax=0.2 * (after["x"] > 0), rate=0.15 * after["nesting_ids"], change=0.05)
    after = after.assign(x=after["x"].add(step, fill_value=0), delta=after["delta"] - 0.1)
    require_equilibrium(fit, outcome, after.replace({"firm_ids": {2: 1}}), weights)

    # What consumers spend is shared between costs, profit and taxes.
    left = ((outcome.prices - outcome.costs) * outcome.shares - outcome.profits).groupby(
        outcome.products["market_ids"]
    )
    assert_allclose(outcome.markets["tax_revenue"], left.sum())
    assert list(outcome.firms.index) == [0, 1, 2, 7] and outcome.firms.loc[7, "share_before"] == 0
    agents = industry.tables()[1]
    fractions = agents.groupby("rich")["weights"].sum() / agents["weights"].sum()
    assert outcome.groups["surplus_change"] @ fractions == pytest.approx(outcome.effects["surplus_change"])


@pytest.mark.filterwarnings("ignore:.* prices more than double")
@given(st.floats(0, 0.5), st.floats(0, 1), st.floats(0.7, 1.3))
def test_a_uniform_tax_prices_like_a_cost(rate, tax, factor):
    taxed = industry.fit().counterfactual(ad_valorem_tax=rate, unit_tax=tax, cost_factor=factor)
    costlier = industry.fit().counterfactual(cost_factor=factor * (1 + rate), cost_change=tax * (1 + rate))
    assert_allclose(taxed.prices, costlier.prices, rtol=1e-10)


def test_a_market_can_lose_every_product(fit):
    outcome = fit.counterfactual(remove="market_ids == 'm03'")
    assert outcome.converged and outcome.consumer_surplus["m03"] == 0
    assert outcome.effects["surplus_change"] == pytest.approx(-fit.consumer_surplus()["m03"] / 24)


def test_failing_markets_are_named_and_left_out(fit):
    products = industry.tables()[0]
    inside = products["market_ids"] == "m03"
    with pytest.warns(UserWarning, match="No equilibrium was found in 1 of 24 markets: m03"):
        outcome = fit.counterfactual(cost_change=0.5 * inside, max_iterations=2)
    assert not outcome.converged and outcome.failed == ["m03"] and "NO EQUILIBRIUM" in outcome.summary()
    assert outcome.prices.isna().equals(inside) and outcome.shares.isna().equals(inside)
    assert_allclose(outcome.effects, 0, atol=1e-8)


def test_totals_weigh_markets_by_their_size():
    fit, table = industry.logit_fit(), industry.logit_table()
    outcome = fit.counterfactual(firm_ids={2: 1})
    people = table.groupby("market_ids")["market_size"].first()
    sales = table["shares"] * table["market_size"]
    spent = [
        (prices * sales).groupby(table["firm_ids"]).sum() for prices in (table["prices"], outcome.prices)
    ]
    assert_allclose(outcome.firms["price_change"], spent[1] / spent[0] - 1)
    assert_allclose(outcome.firms["share_before"], sales.groupby(table["firm_ids"]).sum() / people.sum())
    assert outcome.effects["surplus_change"] == pytest.approx(
        np.average(outcome.markets["surplus_change"], weights=people)
    )
    assert_allclose(outcome.markets["hhi_before"], fit.hhi())
    assert "By firm" in repr(outcome)


def test_prices_far_from_the_data_are_reported():
    with pytest.warns(UserWarning, match="prices more than double") as caught:
        outcome = industry.logit_fit().counterfactual(cost_factor=3)
    count = (outcome.products["price_change"] > 1).sum()
    assert outcome.converged and any(str(one.message).startswith(f"{count} prices") for one in caught)


def test_an_added_product_borrows_absorbed_effects():
    table = industry.logit_table().drop(columns="firm_ids")
    fit = admblp.Problem(table, linear="log(prices) + x", absorb="product_ids + market_ids").fit("1s")
    new = {
        "market_ids": [0, 2],
        "product_ids": [5, 9],
        "x": [0.4, 0],
        "prices": [2.0, 1],
        "mean_utility": [None, -2.0],
    }
    raised = np.where(table["product_ids"] == 1, 3.0, np.nan)
    outcome = fit.counterfactual(
        add=pd.DataFrame(new),
        fixed_prices=True,
        prices=raised,
        characteristics={"size": 1.0},
        absorbed={"size": 0.3},
    )
    both = pd.concat([table, pd.DataFrame(new)[:1]])
    dummies = pd.get_dummies(both[["market_ids", "product_ids"]].astype(str)).to_numpy(float)
    alpha, beta = fit.params
    rest = fit.delta - alpha * np.log(table["prices"]) - beta * table["x"]
    effect = dummies[-1] @ np.linalg.lstsq(dummies[:-1], rest, rcond=None)[0]
    moved = fit.delta + 0.3 * (1 - table["size"]) + alpha * np.nan_to_num(np.log(raised / table["prices"]))
    effect += 0.3 * (1 - table["size"][table["product_ids"] == 5].iloc[0])
    outside = outcome.products["market_ids"].map(1 - outcome.markets["share"])
    assert_allclose(np.log(outcome.shares / outside), [*moved, effect + alpha * np.log(2) + beta * 0.4, -2])
    with pytest.raises(admblp.ModelError, match="need firm_ids"):
        _ = outcome.profits
    with pytest.raises(admblp.DataError, match="observed_ownership"):
        fit.counterfactual(unit_tax=1)


NEW = {
    "market_ids": [0],
    "product_ids": [5],
    "firm_ids": [1],
    "x": [0.0],
    "prices": [2.0],
    "marginal_cost": [1.0],
}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"firm_ids": [1, 2]}, "a value for each of the 57 products"),
        ({"firm_ids": {9: 1}}, "unknown firms: 9"),
        ({"firm_ids": pd.Series(1, range(100, 157))}, "index of firm_ids does not match"),
        ({"firm_ids": {2: 1}, "observed_ownership": {(0, 1): 0.5}}, "Give the new weights"),
        ({"unit_tax": np.nan}, "unit_tax is missing"),
        ({"ad_valorem_tax": -10}, "It is a fraction"),
        ({"cost_factor": -0.1}, "give 0.9"),
        ({"remove": [77]}, "not in 'product_ids': 77"),
        ({"remove": "x > 99"}, "picks no product"),
        ({"remove": "x"}, "true or false"),
        ({"characteristics": {"prices": 1}}, "use `prices`"),
        ({"characteristics": {"product_ids": 1}}, "cannot change it"),
        ({"characteristics": {"size": 1}}, "give its coefficient in `absorbed`"),
        ({"add": NEW | {"market_ids": [99]}}, "99 in 'market_ids'"),
        ({"add": NEW | {"product_ids": [99]}}, "not known for the added products"),
        ({"add": NEW | {"marginal_cost": [np.nan]}}, "have no cost"),
        ({"add": NEW | {"x": [np.nan]}}, "'x' in the products is missing.*added 0"),
        ({"add": NEW | {"firm_ids": [np.nan]}}, "'firm_ids' in the products is missing"),
    ],
)
def test_bad_changes_are_refused(changes, message):
    with pytest.raises((admblp.DataError, admblp.ModelError), match=message):
        industry.logit_fit().counterfactual(**changes)
