"""Users' own moments against PyBLP, closed forms and finite differences."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pyblp
import pytest

import admblp
from admblp import DataError, ModelError, Moment
from tests.support.households import AGENTS, MODEL, PARAMS, PRODUCTS

PLAIN = admblp.Vcov(small_sample=False)

pyblp.options.verbose = False


@pytest.fixture(scope="module")
def logit():
    return admblp.Problem(PRODUCTS, linear=MODEL["linear"], instruments="w")


def test_an_instrument_written_as_a_moment_gives_linear_gmm(logit, compilations):
    power = 2

    def squared(state):
        return state.xi * state["x"] ** power

    for power in (2, 3):
        z = np.column_stack([PRODUCTS[["w", "x"]], np.ones(len(PRODUCTS)), PRODUCTS["x"] ** power])
        x = np.column_stack([np.ones(len(z)), PRODUCTS[["prices", "x"]]])
        with compilations() as seen:
            fit = logit.fit("iterated", moments=[squared], vcov=PLAIN)
        y, weights = fit.delta.to_numpy(), np.eye(4)
        for _ in range(100):
            bread = np.linalg.inv(x.T @ z @ weights @ z.T @ x)
            beta = bread @ x.T @ z @ weights @ z.T @ y
            weights = np.linalg.inv(np.cov((z * (y - x @ beta)[:, None]).T, ddof=0))
        assert fit.converged and fit.moment_labels[-1] == "squared"
        np.testing.assert_allclose(fit.params, beta, rtol=1e-6)
        np.testing.assert_allclose(fit.cov, len(z) * bread, rtol=1e-5)
    # The changed closure was honoured, as data.
    assert not seen


def test_the_covariance_restriction_matches_pyblp():
    formulations = tuple(map(pyblp.Formulation, (MODEL["linear"], "0 + x + prices", "1 + w")))
    table = PRODUCTS.assign(covariance_instruments0=1.0, covariance_instruments1=PRODUCTS["w"], one=1.0)
    values = PARAMS | {"beta[1]": 2.0, "beta[prices]": -1.8, "beta[x]": 0.3, "gamma[1]": 2.1, "gamma[w]": 0.4}
    expected = pyblp.Problem(formulations, table, pyblp.Formulation("0 + income"), AGENTS).solve(
        np.diag([0.8, 0]),
        [[0], [0.3]],
        beta=[2.0, -1.8, 0.3],
        gamma=[2.1, 0.4],
        method="1s",
        initial_update=True,
        covariance_moments_mean=0.01,
        optimization=pyblp.Optimization("return"),
        check_optimality="gradient",
    )
    problem = admblp.Problem(table, agents=AGENTS, supply=admblp.Supply("1 + w"), **MODEL)
    restriction = admblp.moments.covariance_restriction(["one", "w"], 0.01)
    fit = problem.evaluate(values, moments=[restriction], vcov=PLAIN)
    np.testing.assert_allclose(fit.moment_values[-2:], expected.moments.ravel()[-2:], rtol=1e-9)
    assert fit.objective == pytest.approx(expected.objective.item(), rel=1e-8)
    errors = np.sqrt(np.diag(expected.parameter_covariances) / len(table))
    np.testing.assert_allclose(fit.se, errors, rtol=1e-7)


def test_the_state_is_in_the_users_order_and_own_parameters_are_estimated():
    def means(state):
        bought = state.probabilities * state.weights
        income = (bought * state.agents("income")).sum(axis=1) / state["shares"]
        rows = [income * state["x"], bought.sum(axis=1) * state["w"], state.delta * state["w"]]
        return jnp.column_stack(rows) - jnp.stack([state.params[name] for name in "abc"])[None]

    problem = admblp.Problem(PRODUCTS, agents=AGENTS, compute=admblp.Compute(devices=2, chunk=4), **MODEL)
    fit = problem.fit(
        fixed=PARAMS, moments=[Moment(means, params=dict.fromkeys("abc", 0.0))], method="iterated"
    )
    pairs = PRODUCTS.assign(delta=fit.delta, row=PRODUCTS.index).merge(
        AGENTS.assign(agent=AGENTS.index), on="market_ids"
    )
    odds = np.exp(pairs.eval("delta + 0.8 * nodes0 * x + 0.3 * income * prices"))
    bought = pairs["weights"] * odds / (1 + odds.groupby(pairs["agent"]).transform("sum"))
    income = (bought * pairs["income"]).groupby(pairs["row"]).sum() / PRODUCTS["shares"]
    rows = [income * PRODUCTS["x"], PRODUCTS["shares"] * PRODUCTS["w"], fit.delta * PRODUCTS["w"]]
    assert fit.converged and fit.moment_labels[-3:] == ["means[0]", "means[1]", "means[2]"]
    found = fit.moment_values[-3:] + fit.params[["a", "b", "c"]]
    np.testing.assert_allclose(found, [row.mean() for row in rows], rtol=1e-9)


def test_ar1_innovations_identify_the_price_coefficient_and_phi():
    rng = np.random.default_rng(0)
    periods, units = 40, 30
    xi, cost = rng.normal(size=(2, periods, units))
    for t in range(1, periods):
        xi[t] += 0.7 * xi[t - 1]
    prices = 4 + 0.3 * xi + cost
    odds = np.exp(-1 - prices + 0.5 * xi)
    columns = {"prices": prices, "cost": cost, "shares": odds / (1 + odds.sum(axis=1, keepdims=True))}
    columns["market_ids"], columns["product_ids"] = np.indices(xi.shape)
    table = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
    table["z"] = rng.normal(size=len(table)) + table["cost"]
    table = table.sample(frac=1, random_state=0).query("(market_ids != 9) | (product_ids > 3)")
    moment = admblp.moments.ar1_innovations("market_ids", instruments="z")
    fit = admblp.Problem(table, instruments="cost").fit(moments=[moment], vcov=admblp.Vcov("product_ids"))
    assert fit.converged
    for label, truth in {"phi": 0.7, "beta[prices]": -1}.items():
        assert abs(fit.params[label] - truth) < 3 * fit.se[label] < 0.1
    wide = table.assign(xi=fit.xi).pivot(index="market_ids", columns="product_ids")
    innovation = wide["xi"] - fit.params["phi"] * wide["xi"].shift()
    sums = [np.nansum(innovation * other) for other in (wide["xi"].shift(), wide["z"])]
    np.testing.assert_allclose(fit.moment_values[-2:] * len(table), sums, rtol=1e-8)


def squares(state):
    return state.xi[:, None] * np.column_stack([state["x"] ** 2, state["w"] ** 2])


@pytest.mark.parametrize(
    ("moment", "error", "words"),
    [
        (lambda state: state.xi.mean(), ModelError, r"returned shape \(\)"),
        (lambda state: state.xi[:, None] * state["x"], ModelError, r"returned shape \(54, 54\)"),
        (lambda state: [state.xi, state.xi], ModelError, "returned a list"),
        (lambda state: np.log(state.xi), ModelError, "jax.numpy"),
        (lambda state: state.omega, ModelError, "needs a supply side"),
        (lambda state: state.xi * state["prics"], DataError, "Did you mean 'prices'"),
        (lambda state: state.xi * state.params["phi"], ModelError, "Unknown parameter 'phi'"),
        (lambda state: state.xi * jnp.log(state["x"]), ModelError, "NaN or infinite for the products"),
        (Moment(squares, params={"phi": 1}), ModelError, "No moment identifies phi"),
        (Moment(squares, params={"beta[x]": 1}), ModelError, "parameter of the model already"),
        (admblp.moments.ar1_innovations("market_ids", "firm_ids"), DataError, "tells them apart"),
        (admblp.moments.ar1_innovations("origin"), DataError, "numbers or dates"),
    ],
)
def test_bad_moments_are_refused_with_the_remedy(logit, moment, error, words):
    with pytest.raises(error, match=words):
        logit.fit(moments=[moment])


def test_pyblps_covariance_columns_are_not_silently_ignored():
    problem = admblp.Problem(PRODUCTS.assign(covariance_instruments0=1.0), linear="prices + x")
    with pytest.warns(UserWarning, match="covariance_instruments0.*covariance_restriction"):
        problem.fit()


@pytest.mark.parametrize("absorb", ["product_ids", "product_ids + market_ids"])
def test_a_moment_counts_the_estimation_of_absorbed_effects(absorb):
    w, z, xi = np.random.default_rng(0).normal(size=(3, 500))
    table = pd.DataFrame({"market_ids": np.arange(500) // 5, "product_ids": np.arange(500) % 5, "w": w})
    table = table.assign(z=z + 10 + table["product_ids"], prices=5 + 0.2 * w + z + 0.5 * xi)
    powers = np.exp(2 - table["prices"] + 0.5 * xi + 0.1 * z)
    table["shares"] = powers / (1 + powers.groupby(table["market_ids"]).transform("sum"))
    model, vcov = {"linear": "prices", "absorb": absorb}, admblp.Vcov(small_sample=False)
    direct = admblp.Problem(table, instruments="w + z", **model).fit("iterated", vcov=vcov)
    problem = admblp.Problem(table, instruments="w", **model)
    own = problem.fit("iterated", moments=[lambda state: state.xi * state["z"]], vcov=vcov)
    found, wanted = ([*fit.params, *fit.se, fit.j_test.statistic] for fit in (own, direct))
    np.testing.assert_allclose(found, wanted, rtol=1e-3)
    with pytest.warns(UserWarning, match="the fixed effects meet it"):
        idle = problem.fit(moments=[lambda state: state.xi * state["product_ids"]])
    assert idle.converged
