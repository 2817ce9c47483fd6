"""Input that runs, but asks another question than was meant, is named; and a summary says what was asked."""

import numpy as np
import pandas as pd
import pytest

import admblp

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

MERGER = {"Birch": "Alder"}


def table():
    rng, rows = np.random.default_rng(0), np.arange(240)
    cost, x, xi = rng.uniform(size=(3, 240))
    found = pd.DataFrame({"market_ids": rows // 4, "store": rows // 40, "product_ids": rows % 4 + 1})
    found = found.assign(firm_ids=np.tile(["Alder", "Birch", "Cedar", "Dune"], 60), nest=rows % 2, x=x)
    found = found.assign(cost=cost, prices=2 + cost + 0.3 * xi)
    powers = np.exp(4 - 2 * found["prices"] + x + 0.3 * xi)
    return found.assign(shares=powers / (1 + powers.groupby(found["market_ids"]).transform("sum")))


def fitted(data=None, **model):
    model = {"linear": "prices + x", "instruments": "cost + cost:x"} | model
    return admblp.Problem(table() if data is None else data, **model).fit()


@pytest.fixture(scope="module")
def fit():
    return fitted()


def said(result):
    return {own.code: own for own in result.warnings}


@pytest.mark.parametrize(
    ("changes", "code", "words"),
    [
        ({"cost_factor": "where(firm_ids in ['Alder', 'Brich'], 0.9, 1)"}, "label-not-found", "'Birch'?"),
        ({"unit_tax": "0.1 * (product_ids == 7)"}, "label-not-found", "product_ids == 7"),
        ({"cost_factor": 0.05}, "likely-slip", "95% off"),
        ({"cost_factor": "0.9 * (firm_ids == 'Alder')"}, "likely-slip", "100% off"),
        ({"ownership": {("Alder", "Birch"): 20}}, "likely-slip", "weight of 20"),
        ({"fixed_prices": 1, "xi_change": 0.1}, "likely-slip", "fixed_prices=[1]"),
        ({"ad_valorem_tax": 20}, "tax-like-percentage", "divide it by 100"),
        ({"firm_ids": {"Birch": "Alder", "Alder": "Cedar"}}, "firm-renamed", "Birch to Alder"),
    ],
)
def test_a_slip_in_a_counterfactual_is_named(fit, changes, code, words):
    assert words in said(fit.counterfactual(**changes))[code]


def test_what_is_meant_draws_no_warning(fit):
    saving = "where(firm_ids in ['Alder', 'Birch'], 0.9, 1)"
    assert not fit.warnings and not fit.counterfactual(firm_ids=MERGER, cost_factor=saving).warnings


def test_one_product_needs_no_list(fit):
    pd.testing.assert_series_equal(*(fit.counterfactual(remove=own).prices for own in (3, [3])))


@pytest.mark.parametrize("firm_ids", [{"Alder": ["Birch", "Cedar"]}, {"Alder", "Birch"}])
def test_other_ways_to_write_a_merger_are_refused(fit, firm_ids):
    with pytest.raises(admblp.DataError, match="firm_ids"):
        fit.counterfactual(firm_ids=firm_ids)


def test_a_candidate_market_names_a_misspelt_firm(fit):
    with pytest.warns(UserWarning, match="no row has firm_ids == 'birch'"):
        fit.hypothetical_monopolist("firm_ids in ['Alder', 'birch']")


def test_a_summary_names_the_changes_the_parties_and_the_hhi_at_earlier_shares(fit):
    shares = table().pivot(index="market_ids", columns="firm_ids", values="shares")
    rise = (2e4 * shares["Alder"] * shares["Birch"] / shares.sum(axis=1) ** 2).mean()
    text = fit.counterfactual(firm_ids=MERGER, cost_factor=0.9).summary()
    assert "Given: firm_ids, cost_factor" in text and "HHI change, at the new shares" in text
    assert f"Parties: Alder, Birch; at the earlier shares the HHI changes by {rise:,.0f}" in text


def test_a_slip_in_the_model_is_named():
    data = table()
    within = data["shares"] / data.groupby(["market_ids", "nest"])["shares"].transform("sum")
    for column in (np.log(within), data["prices"] * data["x"]):
        model = {"linear": "prices + x + made", "endogenous": ["prices", "made"]}
        assert "made" in said(fitted(data.assign(made=column), **model))["computed-column"]
    assert "I(prices<2.5)" in said(fitted(linear="prices + x + I(prices < 2.5)"))["demand-jumps"]
    assert "label-not-found" in said(fitted(linear="prices + I(firm_ids in ['Alder', 'Brich'])"))
    shouted = data.assign(firm_ids=data["firm_ids"].mask(data.index == 0, "ALDER"))
    assert "'ALDER'" in said(fitted(shouted))["similar-ids"]
    with pytest.raises(admblp.DataError, match=r"write C\(store\)"):
        fitted(linear="prices + i.store")


def test_agents_who_are_placed_by_a_coarser_column_are_not_pooled_unawares():
    agents = pd.DataFrame({"store": np.arange(12) // 2, "income": np.linspace(-1, 1, 12)})
    model = {"linear": "prices + x", "instruments": "cost + cost:x", "interactions": {"x": "income"}}
    fit = admblp.Problem(table(), agents=agents, **model).evaluate({"pi[x,income]": 0.1})
    assert "'store'" in said(fit)["agents-in-every-market"]
    with pytest.raises(admblp.DataError, match="merging it with"):
        admblp.Problem(table(), agents=agents, columns={"market_ids": ["store", "market_ids"]}, **model)


def test_a_calibration_says_when_its_margins_are_abandoned():
    data = table().head(4)
    fit = admblp.calibrate(data, margins={1: 0.3})
    assert "targets-missed" not in said(fit.counterfactual(firm_ids=MERGER))
    cournot = admblp.conduct.Cournot()
    assert "Cournot" in said(fit.counterfactual(firm_ids=MERGER, observed_conduct=cournot))["targets-missed"]
    fit = admblp.calibrate(data, margins={1: 0.3}, supply=admblp.Supply(conduct=cournot))
    outcome = fit.counterfactual(firm_ids=MERGER, observed_conduct=cournot)
    assert "targets-missed" not in said(outcome)
    assert 1 - outcome.products["cost_before"][0] / data["prices"][0] == pytest.approx(0.3)
