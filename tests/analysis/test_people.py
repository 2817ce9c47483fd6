"""Agents one by one, absorbed effects, and surplus in other units, with and without prices."""

import functools

import numpy as np
import pandas as pd
import pytest

import admblp
from tests.support import industry
from tests.support.command_line import run
from tests.support.people import AGENTS, PAIRS, PRODUCTS, Plain
from tests.support.theirs import close, pyblp, random_model

SCHOOLS = PRODUCTS.drop(columns=["prices", "firm_ids"])
PARAMS = {"sigma[x]": 0.5, "psi[distance]": -0.8, "psi[distance:age]": 0.1, "rho": 0.3}


@functools.cache
def schools():
    model = {"random": "x", "pairwise": "distance + distance:age", "nests": "segment"}
    return admblp.Problem(SCHOOLS, linear="x", agents=AGENTS, pairs=PAIRS, **model).evaluate(PARAMS)


def plain(market, values=PARAMS):
    def utility(own):
        slope = values["psi[distance]"] + values["psi[distance:age]"] * own["age"]
        return values["sigma[x]"] * own["nodes0"] * own["x"] + slope * own["distance"]

    return Plain(market, utility, values["rho"])


def test_agents_and_probabilities_follow_the_users_rows(tmp_path):
    industry.fit().save(tmp_path / "fit.admblp")
    fit, (products, agents) = admblp.load(tmp_path / "fit.admblp"), industry.tables()
    table = fit.agents()
    pd.testing.assert_frame_equal(table[agents.columns], agents)
    close(table["taste[I(-prices)]"], -industry.price_taste(agents), 1e-12)
    close(table["taste[x]"], fit.params["beta[x]"] + 0.8 * agents["nodes1"], 1e-12)
    close(
        (table["weights"] * table["surplus"]).groupby(table["market_ids"]).sum(),
        fit.consumer_surplus(),
        1e-12,
    )
    own, chances = fit.agents("m03"), fit.probabilities("m03")
    assert chances.index.equals(own.index) and own.equals(table[table["market_ids"] == "m03"])
    close(own["weights"] @ chances.iloc[:, :-1], products["shares"][products["market_ids"] == "m03"], 1e-10)
    close(1 - chances["outside"], own["inside"], 1e-12)


@pytest.mark.slow
def test_drawn_agents_are_listed_in_every_market():
    model = {"random": "x", "integration": admblp.Integration("product", 5)}
    fit = admblp.Problem(PRODUCTS, linear="prices + x", **model).evaluate({"sigma[x]": 0.5})
    table, rows = fit.agents(units="utils"), PRODUCTS["market_ids"] == 4
    own = table[table["market_ids"] == 4]
    odds = np.exp(fit.delta[rows].to_numpy() + 0.5 * np.outer(own["nodes0"], PRODUCTS["x"][rows]))
    close(fit.probabilities(4).loc[own.index].iloc[:, :-1], odds / (1 + odds.sum(axis=1))[:, None], 1e-12)
    close(own["surplus"], np.log1p(odds.sum(axis=1)), 1e-12)
    merger = {"firm_ids": {1: 0}}
    money, utils = (fit.counterfactual(**merger, units=units).markets for units in (None, "utils"))
    close(utils["surplus"], -fit.params["beta[prices]"] * money["surplus"], 1e-12)


def test_absorbed_effects_agree_with_pyblp(tmp_path):
    theirs, given, _ = random_model(2, sigma=None, costs="absorbed", absorb="C(product_ids)")
    results = theirs.solve(**given, method="1s", optimization=pyblp.Optimization("return"))
    problem, start = admblp.from_pyblp(theirs, **given)
    problem.evaluate(start).save(tmp_path / "fit.admblp")
    fit = admblp.load(tmp_path / "fit.admblp")
    close(fit.xi_fe, results.xi_fe)
    close(fit.omega_fe, results.omega_fe)
    assert not schools().xi_fe.any() and schools().omega_fe is None


def test_closing_and_improving_schools():
    fit, market = schools(), plain(2)
    rows, delta = market.products.index, market.invert()
    outcome = fit.counterfactual(remove=["p1"], characteristics={"x": "x + 0.2"}, units="distance")
    after = np.where(market.products["product_ids"] == "p1", -np.inf, delta + 0.2 * fit.params["beta[x]"])
    chances, value = market.choices(after, x=market.products["x"].to_numpy() + 0.2)
    close(outcome.shares[rows], chances @ market.weights, 1e-9)
    close(fit.probabilities(2).iloc[:, :-1].T, market.choices(delta)[0], 1e-9)
    reluctance = 0.8 - 0.1 * market.agents["age"].to_numpy()
    close(outcome.consumer_surplus[2], value / reluctance @ market.weights, 1e-9)
    close(fit.consumer_surplus(units="distance"), outcome.markets["surplus_before"], 1e-12)
    close(fit.consumer_surplus()[2], market.choices(delta)[1] @ market.weights, 1e-9)
    assert "units of distance" in outcome.summary() and not outcome.warnings
    assert not [name for name in [*outcome.products, *outcome.effects.index] if "price" in name]


def test_diversion_without_prices_is_that_of_mean_utility():
    market = plain(2)
    delta = market.invert()
    slopes = np.array(
        [market.shares(delta + step) - market.shares(delta - step) for step in 1e-6 * np.eye(5)]
    )
    close(schools().diversion(2).iloc[:, :-1], np.eye(5) - slopes / np.diag(slopes)[:, None], 1e-6)


def test_standard_errors_of_welfare_follow_every_parameter():
    fit, changes = schools(), {"remove": ["p1"], "units": "distance", "by": "home"}
    steps = 1e-5 * np.eye(len(fit.params))
    draws = pd.DataFrame(fit.params.to_numpy() + np.vstack([steps, -steps]), columns=fit.params.index)
    moved = fit.over(draws, summarise=False).counterfactual(**changes).tidy("groups", "surplus_change")
    slopes = np.subtract(*np.split(moved.to_numpy(), 2)) / 2e-5
    errors = fit.counterfactual(**changes).tidy("groups", "surplus_change")["se"]
    close(errors, np.sqrt(np.diag(slopes.T @ fit.cov.to_numpy() @ slopes)), 1e-5)


def test_a_new_option_in_a_logit_has_its_closed_form(tmp_path):
    fit = admblp.Problem(SCHOOLS, linear="x", instruments="").fit()
    new = pd.DataFrame({"market_ids": [3], "product_ids": "new", "x": 1.0})
    outcome = fit.counterfactual(add=new, units="x", se=True)
    odds, before = np.exp(fit.params.sum()), 1 + np.exp(fit.delta[SCHOOLS["market_ids"] == 3]).sum()
    close(outcome.shares.iloc[-1], odds / (before + odds), 1e-12)
    close(outcome.markets["surplus_change"][3], np.log1p(odds / before) / abs(fit.params["beta[x]"]), 1e-10)

    SCHOOLS.assign(firm_ids=PRODUCTS["firm_ids"]).to_csv(tmp_path / "data.csv", index=False)
    (tmp_path / "model.toml").write_text(
        '[data]\nproducts = "data.csv"\n[model]\nlinear = "x"\ninstruments = ""\n'
        '[counterfactuals.closure]\nremove = ["p1"]\nunits = "x"\n'
    )
    found = run("fit", tmp_path / "model.toml", "--output", tmp_path / "out", "--json").json()
    assert found["counterfactuals"]["closure"]["converged"]
    assert "Surplus is in units of x" in (tmp_path / "out" / "report.html").read_text("utf-8")


def test_a_computed_distance_is_a_unit_too():
    model = {"pairwise": "abs(spot - site)", "epsilon_scale": 0.5, "agents": AGENTS.drop(columns="nodes0")}
    fit = admblp.Problem(SCHOOLS, linear="x", **model).evaluate({"psi[abs(spot-site)]": -0.4})
    market = Plain(2, lambda own: -0.4 * abs(own["spot"] - own["site"]), scale=0.5, pairs=None)
    close(fit.agents(2)["surplus"], value := market.choices(market.invert())[1], 1e-9)
    close(fit.agents(2, units="abs(spot - site)")["surplus"], value / 0.4, 1e-9)


def test_what_needs_prices_or_another_unit_says_so():
    fit = schools()
    with pytest.raises(admblp.ModelError, match="`unit_tax` need demand to depend on prices"):
        fit.counterfactual(unit_tax=1)
    with pytest.raises(admblp.ModelError, match="without prices"):
        _ = fit.counterfactual(remove=["p1"]).prices
    with pytest.raises(admblp.DataError, match="no 'distanse'"):
        fit.consumer_surplus(units="distanse")
    with pytest.warns(UserWarning, match="value it with the opposite sign"):
        fit.consumer_surplus(units="x")
