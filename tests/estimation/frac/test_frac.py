"""FRAC against regressions written out by hand, and against data from an exact model in NumPy."""

import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import admblp
from admblp import DataError, ModelError

MARKETS, PRODUCTS = 60, 6
MODEL = {"linear": "1 + x + prices", "random": "x + prices"}
BETA = {"beta[1]": -1.0, "beta[x]": 0.5, "beta[prices]": -1.0}
POINTS, MASSES = np.polynomial.hermite_e.hermegauss(4)
NODES = np.array(list(itertools.product(POINTS, repeat=2)))
WEIGHTS = np.outer(MASSES, MASSES).ravel() / MASSES.sum() ** 2
AGENTS = pd.DataFrame({"nodes0": NODES[:, 0], "nodes1": NODES[:, 1], "weights": WEIGHTS})


def market_data(tastes, weights=WEIGHTS, noise=0.0, rho=0.0, seed=0, common=0.0):
    """Shares under tastes (I, 2) or (T, I, 2) for x and prices, around BETA."""
    rng, shape = np.random.default_rng(seed), (MARKETS, PRODUCTS)
    x, w = np.random.default_rng(99).normal(size=(2, *shape))
    xi = noise * (rng.normal(size=shape) + common * rng.normal(size=(MARKETS, 1)))
    prices, nests = 1 + 0.6 * w + 0.3 * xi, np.arange(PRODUCTS) % 2
    tastes = np.broadcast_to(tastes, (MARKETS, len(weights), 2))
    utility = (-1 + 0.5 * x - prices + xi)[..., None] + np.stack([x, prices], -1) @ tastes.swapaxes(1, 2)
    scale = 1 - np.broadcast_to(rho, 2)[nests, None]
    powers, together = np.exp(utility / scale), np.equal.outer(nests, nests).astype(float)
    powers *= (together @ powers) ** (scale - 1)
    shares = powers / (1 + powers.sum(axis=1, keepdims=True)) @ weights
    others = [np.broadcast_to(v.sum(axis=1, keepdims=True), shape) for v in (x, w)]
    z = [w, x**2, w**2, x * w, x**3, w**3, x * others[0], w * others[1], *others, x @ together, w @ together]
    z += [w @ together * nests, w * nests]
    columns = {"x": x, "prices": prices, "shares": shares} | {
        f"demand_instruments{k}": v for k, v in enumerate(z)
    }
    ids = dict(zip(["market_ids", "product_ids"], np.indices(shape), strict=True))
    table = pd.DataFrame({name: values.ravel() for name, values in (ids | columns).items()})
    return table.assign(nest=table["product_ids"] % 2)


def problem_of(products, **options):
    return admblp.Problem(products, **{"agents": AGENTS, **MODEL, **options})


def by_hand(products, terms=("x", "prices"), dummies=None):
    """y, the regressors and their fitted values."""
    shares, groups = products["shares"], products["market_ids"]
    y = np.log(shares / (1 - shares.groupby(groups).transform("sum"))).to_numpy()
    k = [
        products[t] * (products[t] / 2 - (shares * products[t]).groupby(groups).transform("sum"))
        for t in terms
    ]
    base = np.ones(len(y)) if dummies is None else dummies
    x = np.column_stack([base, products["x"], products["prices"], *k])
    z = np.column_stack([base, products["x"], products.filter(like="instruments")])
    return y, x, z @ np.linalg.lstsq(z, x, rcond=None)[0]


def sandwich(y, x, fitted, groups=None):
    bread = np.linalg.inv(fitted.T @ x)
    values = bread @ fitted.T @ y
    scores = pd.DataFrame(fitted * (y - x @ values)[:, None])
    scores = (scores if groups is None else scores.groupby(np.asarray(groups)).sum()).to_numpy()
    return values, bread @ scores.T @ scores @ bread.T


@pytest.fixture(scope="module")
def noisy():
    return market_data(NODES * [0.8, 0.6], noise=0.1, common=1.0)


def test_it_is_2sls_with_each_kind_of_error_and_compiles_nothing(noisy, compilations):
    y, x, fitted = by_hand(noisy)
    values, robust = sandwich(y, x, fitted)
    expected = {
        "robust": robust,
        "unadjusted": np.mean((y - x @ values) ** 2) * np.linalg.inv(fitted.T @ fitted),
        admblp.Vcov(cluster="market_ids"): sandwich(y, x, fitted, noisy["market_ids"])[1],
    }
    for vcov, covariance in expected.items():
        with compilations() as seen:
            result = problem_of(noisy, agents=None).frac(vcov=vcov)
        assert not seen
        np.testing.assert_allclose(result.params, values, rtol=1e-9)
        np.testing.assert_allclose(result.cov, covariance, rtol=1e-8)
    assert list(result.params.index) == [*BETA, "variance[x]", "variance[prices]"]
    assert "approximation" in result.summary()
    assert "variance[prices]" in result._repr_html_()
    assert result.wald("variance[x]").pvalue == pytest.approx(2 * result.tests.loc["x", "p"], rel=1e-9)
    assert result.tidy().loc["variance[x]", "se"] == pytest.approx(np.sqrt(covariance[3, 3]))


def test_absorbed_effects_equal_dummies(noisy):
    noisy = noisy.assign(region=noisy["market_ids"] % 5)
    dummies = np.column_stack(
        [pd.get_dummies(noisy["product_ids"]), pd.get_dummies(noisy["region"]).iloc[:, 1:]]
    )
    values, covariance = sandwich(*by_hand(noisy, dummies=dummies))
    result = problem_of(noisy, absorb="product_ids + region").frac()
    np.testing.assert_allclose(result.params, values[-4:], rtol=1e-8)
    np.testing.assert_allclose(result.cov, covariance[-4:, -4:], rtol=1e-7)


def test_three_stage_is_its_formula_and_gains_from_correlated_errors(noisy):
    y, x, fitted = by_hand(noisy)
    residuals = (y - x @ sandwich(y, x, fitted)[0]).reshape(MARKETS, PRODUCTS)
    weighted = np.kron(np.eye(MARKETS), np.linalg.inv(residuals.T @ residuals)) @ fitted
    values, covariance = sandwich(y, x, weighted, noisy["market_ids"])
    result = problem_of(noisy.sample(frac=1, random_state=0)).frac(three_stage=True)
    np.testing.assert_allclose(result.params, values, rtol=1e-8)
    np.testing.assert_allclose(result.cov, covariance, rtol=1e-7)
    assert result.se["beta[x]"] < problem_of(noisy).frac(vcov=admblp.Vcov(cluster="market_ids")).se["beta[x]"]
    with pytest.raises(DataError, match="balanced panel, but markets 0 lack"):
        problem_of(noisy.iloc[1:]).frac(three_stage=True)
    with pytest.raises(DataError, match="twice as many markets"):
        problem_of(noisy.iloc[:60]).frac(three_stage=True)


def test_a_negative_variance_is_dropped_but_still_tested_and_starts_off_zero():
    samples = (market_data(NODES * [0.5, 0.0], noise=0.3, seed=seed) for seed in range(50))
    products = next(sample for sample in samples if sandwich(*by_hand(sample))[0][-1] < -0.05)
    result, kept = (problem_of(products).frac(drop_negative=drop) for drop in (True, False))
    assert kept.params["variance[prices]"] == result.tests.loc["prices", "variance"] < 0
    assert result.tests.loc["prices", "p"] > 0.5 > 0.001 > result.tests.loc["x", "p"]
    assert result.dropped == ["variance[prices]"] and np.isnan(result.se["variance[prices]"])
    np.testing.assert_allclose(result.params, [*sandwich(*by_hand(products, ["x"]))[0], 0], rtol=1e-9)
    assert "Negative" in kept.warnings[0] and "Held at zero" in result.warnings[0]
    start = result.as_start()
    assert start["sigma[x]"] == pytest.approx(np.sqrt(result.params["variance[x]"]))
    assert start["sigma[prices]"] > 0 and kept.as_start()["sigma[prices]"] > 0
    assert "covariance[prices,x]" in problem_of(products, correlated=True).frac().dropped


def order_of_error(case):
    """The power of the tastes' scale at which the largest error in any parameter shrinks."""
    errors = []
    for scale in (0.04, 0.02):
        result, truth = case(scale)
        assert result.converged and set(result.params.index) == {*BETA, *truth}
        errors.append(max(abs(result.params[label] - value) for label, value in (BETA | truth).items()))
    return np.log2(errors[0] / errors[1])


FACTOR = np.array([[1.0, 0.0], [0.6, 0.8]])


@pytest.mark.parametrize(
    ("rho", "given"),
    [(None, None), ({"rho": 0.4}, 0.4), ({"rho": 0.4}, None), ({"rho[0]": 0.2, "rho[1]": 0.6}, None)],
)
def test_the_error_is_of_fourth_order_with_and_without_nests(rho, given):
    def case(scale):
        products = market_data(scale * NODES @ FACTOR.T, rho=list(rho.values()) if rho else 0.0)
        nesting = {"nests": "nest", "rho_by_nest": len(rho) > 1} if rho else {}
        truth = {
            "variance[x]": scale**2,
            "variance[prices]": scale**2,
            "covariance[prices,x]": 0.6 * scale**2,
        }
        return problem_of(products, correlated=True, **nesting).frac(rho=given), truth | (rho or {})

    assert order_of_error(case) == pytest.approx(4, abs=0.1)


@pytest.mark.parametrize(("order", "expected"), [(2, 3), (3, 4)])
def test_third_moments_gain_an_order_under_skewed_tastes(order, expected):
    nodes = np.array(list(itertools.product([-0.5, 2.0], repeat=2)))

    def case(scale):
        products = market_data(scale * nodes, np.outer([0.8, 0.2], [0.8, 0.2]).ravel())
        truth = {"variance[x]": scale**2, "variance[prices]": scale**2}
        truth |= {f"third_moment[{term}]": 1.5 * scale**3 for term in ("x", "prices") if order == 3}
        return problem_of(products).frac(order=order), truth

    assert order_of_error(case) == pytest.approx(expected, abs=0.15)


@pytest.mark.parametrize("nests", [None, "nest"])
def test_demographics_keep_the_fourth_order(nests):
    rng, signs = np.random.default_rng(1), np.array(list(itertools.product([-1.0, 1.0], repeat=3)))
    traits = rng.normal(size=(MARKETS, 1, 2)) + signs[:, 1:] @ rng.uniform(0, 1, (MARKETS, 2, 2))
    columns = {"market_ids": np.repeat(np.arange(MARKETS), 8), "nodes0": np.tile(signs[:, 0], MARKETS)}
    agents = pd.DataFrame(columns | {"income": traits[..., 0].ravel(), "age": traits[..., 1].ravel()})
    pi = {"pi[x,income]": 1.0, "pi[x,age]": -0.5, "pi[prices,income]": 0.7}

    def case(scale):
        tastes = scale * (traits @ np.array([[1.0, 0.7], [-0.5, 0.0]]) + signs[:, :1] * [1, 0])
        products = market_data(tastes, np.full(8, 1 / 8), rho=0.3 * bool(nests))
        means = traits.mean(axis=1)[products["market_ids"]]
        for k, values in enumerate([*(means.T * products["x"].to_numpy()), means[:, 0]]):
            products[f"demand_instruments{20 + k}"] = values
        interactions = {"x": "income + age", "prices": "income"}
        result = problem_of(
            products, random="x", interactions=interactions, agents=agents, nests=nests
        ).frac()
        truth = {label: scale * value for label, value in pi.items()} | {"variance[x]": scale**2}
        return result, truth | ({"rho": 0.3} if nests else {})

    assert order_of_error(case) == pytest.approx(4, abs=0.15)


def test_what_frac_cannot_tell_apart_is_left_out_and_named(noisy):
    agents = AGENTS.assign(income=np.arange(16.0))
    result = problem_of(noisy, agents=agents, interactions={"x": "income"}).frac()
    pd.testing.assert_series_equal(result.params, problem_of(noisy).frac().params)
    assert "pi[x,income]" in result.warnings[0] and "varies across markets" in result.warnings[0]
    assert result.as_start()["pi[x,income]"] == 0
    few = "demand_instruments0 + demand_instruments1 + demand_instruments2"
    result = problem_of(noisy, agents=None, random="1 + x", absorb="market_ids", instruments=few).frac()
    assert "variance[1]" in result.warnings[0] and "variance[1]" not in result.params


def test_corrections_shrink_the_bias_and_iterating_removes_it():
    problem, truth = problem_of(market_data(NODES * [0.4, 0.3])), [*BETA.values(), 0.16, 0.09]
    plain, once, bootstrap, iterated = (
        np.abs(problem.frac(**options).params - truth).max()
        for options in (
            {},
            {"correction": "inversion"},
            {"correction": "bootstrap", "replications": 4},
            {"correction": "inversion", "iterate": True},
        )
    )
    assert plain > 0.01 and max(once, bootstrap) < plain / 2 and iterated < 1e-7


def test_one_correction_is_the_two_step_estimator_of_the_paper(noisy):
    y, x, fitted = by_hand(noisy)
    first = sandwich(y, x, fitted)[0]
    mu = (noisy[["x", "prices"]].to_numpy() * np.sqrt(first[3:]) @ NODES.T).reshape(MARKETS, PRODUCTS, -1)
    delta = y.copy()
    for _ in range(400):
        powers = np.exp(delta.reshape(MARKETS, PRODUCTS, 1) + mu)
        delta += np.log(
            noisy["shares"].to_numpy() / (powers / (1 + powers.sum(1, keepdims=True)) @ WEIGHTS).ravel()
        )
    expected = sandwich(delta + x[:, 3:] @ first[3:], x, fitted)[0]
    np.testing.assert_allclose(problem_of(noisy).frac(correction="inversion").params, expected, rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{"correction": "inversion"}, {"correction": "inversion", "iterate": True}],
    ids=["once", "iterated"],
)
def test_corrected_errors_match_the_spread_of_the_estimates(options):
    results = [
        problem_of(market_data(NODES * [0.8, 0.6], noise=0.3, seed=k)).frac(**options) for k in range(60)
    ]
    assert all(result.converged for result in results)
    spread = np.std([result.params for result in results], axis=0, ddof=1)
    np.testing.assert_allclose(np.mean([result.se for result in results], axis=0), spread, rtol=0.25)


def test_the_iterated_correction_recovers_lognormal_correlated_and_nested_tastes():
    truth = {
        "sigma[x]": 0.6,
        "sigma[I(-prices),x]": 0.1,
        "sigma[I(-prices)]": 0.3,
        "mu[I(-prices)]": 0.1,
        "rho": 0.3,
    }
    tastes = np.column_stack([0.6 * NODES[:, 0], 1 - np.exp(0.1 + NODES @ [0.1, 0.3])])
    model = {"linear": "1 + x", "random": "x + I(-prices)", "distributions": {"I(-prices)": "lognormal"}}
    problem = problem_of(market_data(tastes, rho=0.3), correlated=True, nests="nest", **model)
    result = problem.frac(correction="inversion", iterate=True)
    assert result.converged
    assert result.as_start() == pytest.approx(truth | {"beta[1]": -1, "beta[x]": 0.5}, abs=1e-6)
    assert result.params["beta[I(-prices)]"] == pytest.approx(np.exp(0.15), abs=1e-6)


@settings(max_examples=10)
@given(seed=st.integers(0, 99), power=st.integers(-4, 4))
def test_row_order_and_units_change_nothing(noisy, seed, power):
    moved = noisy.sample(frac=1, random_state=seed).assign(prices=lambda table: table["prices"] * 10.0**power)
    before, after = (problem_of(table, nests="nest").frac().tidy() for table in (noisy, moved))
    np.testing.assert_allclose(after["z"], before["z"], rtol=1e-5)


def test_nevo_started_from_frac_reaches_the_optimum(nevo_problem):
    start = nevo_problem.frac()
    assert start.converged
    assert nevo_problem.fit("1s", start=start).objective == pytest.approx(4.561514, abs=1e-6)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        ({}, {"correction": "inverson"}, "Did you mean 'inversion'"),
        ({}, {"order": 4}, "Unknown order"),
        ({}, {"iterate": True}, "goes with correction='inversion'"),
        ({}, {"correction": "bootstrap", "replications": 0}, "at least 2"),
        ({}, {"rho": 0.5}, "needs nests"),
        ({}, {"vcov": admblp.Vcov(simulation=True)}, "robust, unadjusted or clustered"),
        ({}, {"three_stage": True, "vcov": "unadjusted"}, "must be clustered"),
        ({"nests": "nest"}, {"rho": 1.0}, "from 0 to 0.99"),
        ({"nests": "nest"}, {"order": 3}, "only without nests"),
        ({"instruments": "demand_instruments0"}, {}, r"3 demand instruments for 5 parameters.*variance\[x\]"),
        ({"linear": "0 + prices", "instruments": ""}, {}, "0 demand instruments"),
        ({"distributions": {"x": "lognormal"}}, {"correction": "inversion"}, "positive mean of its own"),
    ],
)
def test_what_cannot_work_is_refused(noisy, model, options, message):
    with pytest.raises(ModelError, match=message):
        problem_of(noisy, **model).frac(**options)
