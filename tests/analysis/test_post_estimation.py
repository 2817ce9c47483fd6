"""Elasticities, diversion, markups and surplus, against PyBLP and closed forms."""

import dataclasses

import jax
import numpy as np
import pandas as pd
import pyblp
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import admblp
from admblp.model import share_jacobian
from tests.support import industry

pytestmark = pytest.mark.filterwarnings("ignore:Marginal costs depend on quantity")


@pytest.fixture(scope="module")
def fit():
    return industry.fit()


@pytest.fixture(scope="module")
def theirs():
    pyblp.options.verbose = False
    products, agents = industry.tables()
    formulas = [
        pyblp.Formulation(text) for text in ("1 + x", "0 + I(-prices) + x", "1 + x + w + log(shares)")
    ]
    problem = pyblp.Problem(
        formulas,
        products,
        pyblp.Formulation("1 + income"),
        agents,
        rc_types=["log", "linear"],
        costs_type="log",
    )
    return problem.solve(
        np.diag([0.2, 0.8]),
        [[0.3, -0.15], [0, 0]],
        0.35,
        method="1s",
        optimization=pyblp.Optimization("return"),
        check_optimality="gradient",
    )


def close(ours, expected):
    assert_allclose(np.squeeze(np.asarray(ours, float)), np.squeeze(expected), rtol=1e-7, atol=1e-11)


def test_objective_and_standard_errors_match_pyblp(fit, theirs):
    close(fit.objective, theirs.objective)
    parts = (np.diag(theirs.sigma_se), theirs.pi_se[0], theirs.rho_se, theirs.beta_se, theirs.gamma_se)
    assert_allclose(fit.se, np.concatenate([np.ravel(part) for part in parts]), rtol=1e-6)


@pytest.mark.parametrize("name", ["prices", "x"])
def test_elasticities_match_pyblp(fit, theirs, name):
    close(fit.own_elasticities(name), theirs.extract_diagonals(theirs.compute_elasticities(name)))
    close(fit.elasticities("m03", name), theirs.compute_elasticities(name, "m03"))
    inside = industry.tables()[0].groupby("market_ids")["shares"].sum()
    close(
        fit.aggregate_elasticities(name, factor=0.1) * inside,
        theirs.compute_aggregate_elasticities(0.1, name),
    )
    around = [fit.aggregate_elasticities(name, factor=step) for step in (1e-5, -1e-5)]
    assert_allclose(fit.aggregate_elasticities(name), np.mean(around, axis=0), rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("removal", [False, True])
def test_diversion_matches_pyblp(fit, theirs, removal):
    for market in ("m00", "m03", "m07"):
        ours = fit.diversion(market, removal=removal)
        compute = theirs.compute_long_run_diversion_ratios if removal else theirs.compute_diversion_ratios
        close(ours.drop(columns="outside") + np.diag(ours["outside"]), compute(market_id=market))


def test_supply_and_surplus_match_pyblp(fit, theirs):
    products = industry.tables()[0]
    close(fit.costs(), theirs.compute_costs())
    close(fit.markups(relative=True), theirs.compute_markups())
    close(fit.markups() + fit.costs(), products["prices"])
    close(fit.profits(), theirs.compute_profits())
    close(fit.hhi(), theirs.compute_hhi())
    close(fit.hhi({2: 1}), theirs.compute_hhi(products["firm_ids"].replace(2, 1)))
    close(fit.passthrough("m03"), theirs.compute_passthrough(market_id="m03"))
    close(fit.consumer_surplus(), theirs.compute_consumer_surpluses())


def test_a_merger_matches_pyblp(fit, theirs):
    firms = industry.tables()[0]["firm_ids"].replace(2, 1)
    iteration = pyblp.Iteration("simple", {"atol": 1e-14})
    prices = theirs.compute_prices(firms, iteration=iteration, constant_costs=False)
    merger, shares = fit.counterfactual(firm_ids=firms), theirs.compute_shares(prices)
    assert merger.converged and merger.prices.index.equals(firms.index)
    close(merger.prices, prices)
    close(merger.shares, shares)
    close(merger.consumer_surplus, theirs.compute_consumer_surpluses(prices))
    close(merger.markets["hhi"], theirs.compute_hhi(firms, shares))


def test_partial_ownership_matches_pyblp_whatever_the_scale_of_a_row(fit, theirs):
    weights = {(0, 1): 0.3, (1, 0): 0.1}
    matrices = pyblp.build_ownership(
        industry.tables()[0], lambda f, g: 1 if f == g else weights.get((f, g), 0)
    )
    close(fit.costs(ownership=weights), theirs.compute_costs(ownership=matrices))
    close(fit.costs(ownership={(0, 0): 2, (0, 1): 0.6, (1, 0): 0.1}), fit.costs(ownership=weights))


def test_pricing_pressure_is_diversion_times_markups(fit):
    products = industry.tables()[0]
    own = products[products["market_ids"] == "m03"]
    firms = own["firm_ids"].to_numpy()
    partners = firms[:, None] + firms == 3
    expected = (fit.diversion("m03").to_numpy()[:, :-1] * partners) @ fit.markups()[own.index]
    assert expected.max() > 0.01
    close(fit.upp({2: 1})[own.index], expected)
    close(fit.upp({2: 1}, relative=True)[own.index], expected / own["prices"])


def test_surplus_by_group_is_the_mean_of_its_members(fit):
    products, agents = (table[table["market_ids"] == "m03"] for table in industry.tables())
    columns = (products[name].to_numpy() for name in ("prices", "x", "nesting_ids"))
    each = industry.choices(fit.delta[products.index].to_numpy(), *columns, agents)[
        1
    ] / -industry.price_taste(agents)
    expected = [
        np.average(each, weights=agents["weights"] * (agents["rich"] == rich)) for rich in (False, True)
    ]
    close(fit.consumer_surplus(by="rich").loc["m03"], expected)


def test_results_are_labelled(fit):
    products = industry.tables()[0]
    ids = list(products.loc[products["market_ids"] == "m03", "product_ids"])
    assert fit.own_elasticities().index.equals(products.index)
    assert list(fit.elasticities("m03").index) == list(fit.elasticities("m03").columns) == ids
    assert list(fit.diversion("m03").columns) == [*ids, "outside"]
    assert list(fit.consumer_surplus().index) == sorted(set(products["market_ids"]))


@given(st.integers(0, 23), st.booleans())
def test_diversion_is_a_distribution(market, removal):
    ratios = industry.fit().diversion(f"m{market:02}", removal=removal).to_numpy()
    assert (ratios >= 0).all() and not np.diag(ratios).any()
    close(ratios.sum(axis=1), 1.0)


def test_logit_in_log_price_has_its_closed_forms():
    fit, table = industry.logit_fit(), industry.logit_table()
    alpha, shares = fit.params["beta[log(prices)]"], table["shares"]
    close(fit.own_elasticities(), alpha * (1 - shares))
    close(fit.own_elasticities("x"), fit.params["beta[x]"] * table["x"] * (1 - shares))
    close(fit.own_elasticities("size", absorbed={"size": 0.3}), 0.3 * table["size"] * (1 - shares))
    close(fit.costs(ownership="product_ids"), table["prices"] * (1 + 1 / (alpha * (1 - shares))))
    assert_allclose(fit.own_elasticities(se=True)["se"], fit.se["beta[log(prices)]"] * (1 - shares))
    with pytest.warns(UserWarning, match="surplus is an approximation"):
        surplus = fit.consumer_surplus()
    inside, spent = (part.groupby(table["market_ids"]).sum() for part in (shares, shares / table["prices"]))
    close(surplus, np.log(1 - inside) / (alpha * spent / inside))


def test_the_signs_that_chia_misprints():
    """As printed: own ∂s/∂p = −α·s(1 − s), cross ∂s/∂δ = +s_j·s_m, and costs of η − p."""
    fit, table = industry.logit_fit(), industry.logit_table()
    own = table[table["market_ids"] == 1]
    shares, alpha = own["shares"].to_numpy(), fit.params["beta[log(prices)]"]
    assert alpha < 0
    close(fit.elasticities(1), alpha * (np.eye(len(own)) - shares))
    choice = admblp.model.choose(fit.delta[own.index].to_numpy()[:, None], shares > 0)
    close(jax.jit(share_jacobian)(choice, np.ones(1)), np.diag(shares) - np.outer(shares, shares))
    assert ((fit.costs() > 0) & (fit.costs() < table["prices"])).all()
    # The same sign in estimation: the cost equation recovers the simulated constant of 0.9.
    assert industry.fit().params["gamma[1]"] == pytest.approx(0.9, abs=0.03)


@pytest.mark.filterwarnings("ignore:These characteristics")
def test_absorbed_coefficients_recover_the_truth_beside_other_effects():
    for weighted in (True, False):
        found = industry.logit_fit().absorbed_coefficients("1 + size", weighted=weighted).loc["beta[size]"]
        assert abs(found["estimate"] - 0.3) < 3 * found["se"] < 0.05


def test_trouble_is_counted_and_explained():
    fit = industry.logit_fit()
    inelastic = dataclasses.replace(fit, values=np.array([-0.5, 0.5]))
    with pytest.warns(UserWarning, match=r"57 of 57 marginal costs are negative.*Check the instruments"):
        assert (inelastic.costs() < 0).all()
    upward = dataclasses.replace(fit, values=np.array([2.0, 0.5]))
    with pytest.warns(UserWarning, match="57 of 57 products have shares that do not fall"):
        upward.markups()
    with pytest.warns(UserWarning) as caught:
        assert (upward.consumer_surplus(drop_upward=True) == 0).all()
    assert "12 of 12 agents like higher prices" in str(caught[0].message)
    assert caught[0].filename == __file__
    with pytest.warns(UserWarning, match="did not converge"):
        dataclasses.replace(fit, converged=False).own_elasticities()
    with pytest.warns(UserWarning, match="have no logarithm"):
        values = pd.Series(industry.fit().values, industry.fit().labels)
        values["mu[I(-prices)]"] = -2
        dataclasses.replace(industry.fit(), values=values.to_numpy()).costs()


@pytest.mark.filterwarnings("error")
def test_given_parameters_draw_no_warning(fit):
    assert not fit.converged
    assert (fit.own_elasticities() < 0).all()


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda fit: fit.elasticities("nowhere"), "no market 'nowhere'"),
        (lambda fit: fit.own_elasticities("prces"), "Did you mean 'prices'"),
        (lambda fit: fit.own_elasticities("size"), "No term of the model uses 'size'"),
        (lambda fit: fit.consumer_surplus(by="income"), "names a column of the agents"),
        (lambda fit: fit.upp(), "Give new firm_ids"),
        (lambda fit: fit.absorbed_coefficients("x"), "No fixed effect"),
    ],
)
def test_bad_questions_are_refused(ask, message):
    with pytest.raises((admblp.DataError, admblp.ModelError), match=message):
        ask(industry.logit_fit())
