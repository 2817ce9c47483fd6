"""Each argument is used or reported, a Series goes by its index, and figures are what they are called."""

import functools
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import admblp
from tests.support import industry

pytestmark = pytest.mark.filterwarnings("ignore:The marginal utility of price differs")

TABLE = industry.logit_table()
NEW = {"market_ids": [0], "product_ids": [5], "firm_ids": [1], "x": [0.0], "prices": [2.0]}
HELD = {"fixed_prices": True}


def warned(call, code):
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        call()
    return " ".join(str(one.message) for one in seen if getattr(one.message, "code", "") == code)


def changed(code="argument-unused", **changes):
    return warned(lambda: industry.logit_fit().counterfactual(**HELD | changes), code)


@functools.cache
def monopolies(linear):
    w, x = np.random.default_rng(0).uniform(1, 2, (2, 30))
    table = pd.DataFrame({"market_ids": range(30), "x": x, "prices": w, "shares": 1 / (1 + np.exp(w * x))})
    return admblp.Problem(table, linear=linear, endogenous=[]).fit("1s")


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"add": NEW, "cost_factor": 0.9}, "cost_factor: marginal costs are not known"),
        ({"add": NEW | {"mc": [1.0]}}, "columns mc of add"),
        ({"add": NEW | {"shares": [0.1]}}, "'shares' in add"),
        ({"add": NEW | {"xi": [1.0], "mean_utility": [-2.0]}}, "'xi' in row added 0"),
        ({"add": NEW | {"omega": [1.0]}}, "no supply side"),
        ({"add": NEW | {"marginal_cost": [1.0]}, "costs": 0.5}, "`costs` replaces it"),
        ({"add": NEW, "remove": "firm_ids == 1"}, "picks those added products too"),
        ({"remove": [1], "unit_tax": "product_ids == 1"}, "unit_tax: only products that `remove`"),
        ({"remove": [1], "characteristics": {"x": "x + (product_ids == 1)"}}, "characteristics['x']: only"),
        ({"absorbed": {"size": 0.3}}, "absorbed: no characteristic changes"),
    ],
)
def test_an_unused_change_is_reported(changes, words):
    assert words in changed(**changes)


def test_changes_that_are_used_are_not_reported():
    copy = TABLE[TABLE["product_ids"] == 1].assign(marginal_cost=1.0)
    assert not changed(add=copy, remove=[1], unit_tax=0.1, cost_factor=0.9)


def test_unused_options_of_other_methods_are_reported():
    fit = industry.logit_fit()
    every = fit.bootstrap(2, summarise=False)
    for words, call in {
        "se=True": lambda: every.own_elasticities(se=True),
        "level": lambda: fit.bootstrap(2, level=0.9, summarise=False),
        "no intervals": lambda: every.counterfactual(**HELD).tidy(level=0.9),
        "absorbed": lambda: fit.own_elasticities(absorbed={"size": 0.3}),
    }.items():
        assert words in warned(call, "argument-unused")
    with pytest.raises(admblp.ModelError, match="price term"):
        fit.counterfactual(absorbed={"prices:size": 1.0})


def test_a_replacement_is_a_change_of_characteristics():
    fit, old = industry.logit_fit(), TABLE["product_ids"] == 1
    same = HELD | {"absorbed": {"size": 0.3, "I(size**2)": -0.02}}
    replaced = fit.counterfactual(remove=[1], add=TABLE[old].assign(size=7.0, xi=fit.xi), **same)
    altered = fit.counterfactual(characteristics={"size": TABLE["size"].mask(old, 7.0)}, **same)
    assert_allclose(replaced.shares.iloc[len(TABLE) :], altered.shares[old], rtol=1e-8)
    assert "size" in changed("absorbed-taste-left-out", add=NEW | {"size": [7.0]})
    assert not changed("absorbed-taste-left-out", add=NEW | {"size": [2.5]})


def test_a_product_that_is_there_already_is_reported():
    assert "products 1 are" in changed("added-product-repeated", add=NEW | {"product_ids": [1]})
    assert "added 1" in changed("added-product-repeated", add=pd.concat([pd.DataFrame(NEW)] * 2))
    assert not changed("added-product-repeated", add=NEW | {"product_ids": [1]}, remove=[1])


def test_labelled_values_go_by_their_labels():
    fit, step = industry.logit_fit(), TABLE["x"] / 10

    def shares(**changes):
        return fit.counterfactual(**HELD | changes).shares

    for given in (step.sort_index(), step.sort_index().to_frame()):
        assert_allclose(shares(xi_change=given), shares(xi_change=step.to_numpy()))
    two = pd.DataFrame(NEW).loc[[0, 0]].assign(market_ids=[0, 5])
    some = pd.concat([pd.Series({"added 1": 0.5}), step.sort_index()])
    assert_allclose(shares(add=two, xi_change=some), shares(add=two, xi_change=[*step, 0, 0.5]))

    weights = pd.DataFrame([[1, 0.5, 0], [0.2, 1, 0], [0, 0.1, 1]])
    pairs = {(0, 1): 0.5, (1, 0): 0.2, (2, 1): 0.1}
    assert_allclose(fit.markups(ownership=weights.iloc[::-1, [1, 2, 0]]), fit.markups(ownership=pairs))
    assert_allclose(fit.over(fit.params[::-1]).own_elasticities()["mean"], fit.own_elasticities())


def test_ownership_columns_are_the_observed_ownership():
    table = TABLE.drop(columns="firm_ids")
    own = table.groupby("market_ids").cumcount().to_numpy()
    rows = np.where(own[:, None] == np.arange(5), 1.0, 0.3)
    rows[np.arange(5) >= table.groupby("market_ids")["x"].transform("size").to_numpy()[:, None]] = np.nan
    table = table.join(pd.DataFrame(rows, table.index).add_prefix("ownership"))
    fit = admblp.Problem(table, linear="log(prices) + x", absorb="product_ids + market_ids").fit("1s")
    assert_allclose(fit.markups(), industry.logit_fit().markups(ownership=rows))
    outcome = fit.counterfactual()
    assert_allclose(outcome.prices, table["prices"])
    assert_allclose(outcome.costs, fit.costs())


def test_an_emptied_market_is_left_out_of_the_change_in_concentration():
    outcome = industry.logit_fit().counterfactual(remove="market_ids == 0", firm_ids={2: 1}, **HELD)
    markets, people = outcome.markets.drop(0), 100 + 50 * np.arange(1, 12)
    change = np.average(markets["hhi"] - markets["hhi_before"], weights=people)
    assert outcome.effects["hhi_change"] == pytest.approx(change) and np.isnan(outcome.markets["hhi"][0])
    assert outcome.tidy()["se"].notna().all()
    assert "every price is given" in outcome.summary()


@pytest.mark.parametrize(
    ("linear", "approximate"),
    [("log(prices)", True), ("prices + I(prices * prices)", True), ("I(-prices / x + 1)", False)],
)
def test_surplus_is_approximate_if_utility_curves_in_price(linear, approximate):
    assert bool(warned(monopolies(linear).consumer_surplus, "approximate-surplus")) == approximate


def test_surplus_is_approximate_if_a_change_moves_the_value_of_money():
    def says(**changes):
        fit = monopolies("I(-prices / x + 1)")
        return warned(lambda: fit.counterfactual(**HELD | changes), "approximate-surplus")

    assert says(characteristics={"x": "2 * x"}) and not says(prices="2 * prices")


def test_dates_are_no_amounts():
    fit = industry.logit_fit()
    with pytest.raises(admblp.DataError, match="cost_change holds dates"):
        fit.counterfactual(cost_change=np.full(len(fit.xi), np.datetime64("2020-01-01", "ns")))
