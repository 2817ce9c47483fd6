"""A fit with no options ends soon, at the best optimum or with the reason why not."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

import admblp
from admblp.estimation.starting import screening
from admblp.estimation.starting.starts import factor_of
from benchmarks import models, petrin_case

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

SYMMETRIC, ASYMMETRIC = admblp.Integration("product", 5), admblp.Integration("monte_carlo", 25)
LINEAR = "1 + x + prices"


def panel(seed, sigma=0.0, markets=30, products=6, noise=0.3):
    """Demand with a normal taste for x, and a price coefficient of −1."""
    rng = np.random.default_rng(seed)
    x, w, xi = rng.normal(size=(3, markets, products))
    prices = 3 + 0.5 * w + 0.3 * noise * xi
    nodes, weights = np.polynomial.hermite_e.hermegauss(15)
    powers = np.exp((x - prices + noise * xi)[..., None] + sigma * x[..., None] * nodes)
    shares = powers / (1 + powers.sum(axis=1, keepdims=True)) @ weights / weights.sum()
    xs, ws = (column.sum(axis=1, keepdims=True) + 0 * x for column in (x, w))
    columns = {"market_ids": np.indices(x.shape)[0], "firm_ids": np.indices(x.shape)[1] % 3}
    columns |= {"shares": shares, "prices": prices, "x": x}
    columns |= {
        f"demand_instruments{k}": z for k, z in enumerate([w, xs, ws, w**2, x**2, w * ws, x * xs, x * w])
    }
    return pd.DataFrame({name: column.ravel() for name, column in columns.items()})


def one_taste(table, integration=SYMMETRIC):
    return admblp.Problem(table, linear=LINEAR, random="x", integration=integration)


@pytest.mark.parametrize("start", [0.0, 1e-8, 1e-3, 8.0, -1e-8])
def test_any_start_finds_the_taste_with_its_own_sign(start):
    problem = one_taste(panel(0, sigma=1.0))
    best = optimize.minimize_scalar(
        lambda sigma: problem.evaluate({"sigma[x]": sigma}).objective,
        bounds=(0.2, 3),
        options={"xatol": 1e-7},
    )
    fit = problem.fit("1s", start={"sigma[x]": start})
    assert fit.converged and fit.evaluations < 15
    assert fit.params["sigma[x]"] == pytest.approx(np.copysign(best.x, start), rel=1e-4)


@pytest.mark.parametrize("start", [None, {"sigma[x]": 0.0}, {"sigma[x]": 5.0}])
def test_a_taste_that_is_not_there_gives_the_logit(start):
    seed = next(seed for seed in range(20) if one_taste(panel(seed)).frac().tests.loc["x", "z"] < -0.5)
    fit, logit = one_taste(panel(seed)).fit(start=start), admblp.Problem(panel(seed), linear=LINEAR).fit()
    assert fit.converged and 0 <= fit.params["sigma[x]"] < 1e-5 and fit.evaluations < 25
    np.testing.assert_allclose(fit.params[logit.labels], logit.params, rtol=1e-7)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    seed=st.integers(0, 10_000),
    sigma=st.sampled_from([0.0, 0.0, 0.3, 2.0]),
    noise=st.sampled_from([0.01, 0.3, 1.5]),
    powers=st.tuples(*[st.integers(-5, 5)] * 3),
    shift=st.sampled_from([0.0, 0.0, 50.0]),
    integration=st.sampled_from([SYMMETRIC, ASYMMETRIC]),
    correlated=st.booleans(),
)
def test_every_fit_ends_soon(seed, sigma, noise, powers, shift, integration, correlated):
    table = panel(seed, sigma, noise=noise).assign(x=lambda table: table["x"] + shift)
    table[["x", "prices", "demand_instruments3"]] *= 10.0 ** np.array(powers)
    problem = admblp.Problem(
        table, linear=LINEAR, random="x + prices", correlated=correlated, integration=integration
    )
    fit, single = problem.fit(), problem.fit(starts=1)
    assert fit.evaluations <= 400 and np.isfinite(fit.params).all()
    assert fit.converged or fit.warnings[0].code in ("search-stalled", "first-step-not-converged")
    if single.converged:
        assert fit.converged
        assert fit.optima["objective"].min() <= problem.fit("1s", starts=1).objective * (1 + 1e-6)
    if integration is SYMMETRIC:
        assert (fit.params[["sigma[x]", "sigma[prices]"]] >= 0).all()


def test_further_starts_are_the_default_only_without_a_start():
    problem = one_taste(panel(0, sigma=1.0))
    default, single = problem.fit(), problem.fit(starts=1)
    assert default.optima["starts"].tolist() == [4] and default.optima["minimum"].all()
    assert single.evaluations < default.evaluations <= 4 * single.evaluations
    assert problem.fit(start=default).optima is None
    assert problem.fit(start=default, starts="auto").optima is not None
    assert admblp.Problem(panel(0), linear=LINEAR, nests="firm_ids").fit().optima is None


def test_the_better_sign_is_found_where_nodes_are_asymmetric():
    problem = one_taste(panel(0, sigma=1.0), ASYMMETRIC)
    ends = [problem.fit("1s", start={"sigma[x]": sign}) for sign in (1.0, -1.0)]
    worse, better = sorted(ends, key=lambda fit: -fit.objective)
    assert worse.objective > 1.01 * better.objective
    assert problem.fit("1s", start=worse, starts="auto").objective == pytest.approx(better.objective)


def test_symmetry_is_a_property_of_each_column_of_nodes():
    nodes = np.random.default_rng(0).normal(size=(4, 2))

    def symmetric(*signs):
        agents = pd.DataFrame(np.vstack([nodes * sign for sign in signs]), columns=["nodes0", "nodes1"])
        problem = admblp.Problem(panel(0), linear=LINEAR, random="x + prices", agents=agents)
        return factor_of(problem._design, mirrored=True).symmetric.tolist()

    assert symmetric((1, 1), (-1, -1)) == [False, False]
    assert symmetric((1, 1), (-1, 1)) == [True, False]
    assert symmetric((1, 1), (-1, 1), (1, -1), (-1, -1)) == [True, True]


def test_very_large_data_try_their_starts_on_a_sample(monkeypatch):
    problem = one_taste(panel(1, sigma=1.0, markets=200))
    whole, single = problem.fit(), problem.fit(starts=1)
    for name, value in {"MANY_MARKETS": 200, "MANY_PAIRS": 0, "SAMPLE": 60}.items():
        monkeypatch.setattr(screening, name, value)
    screened = problem.fit()
    assert screened.evaluations == single.evaluations and screened.optima["starts"].tolist() == [4]
    np.testing.assert_allclose(screened.params, whole.params, rtol=1e-6)


def test_nothing_left_to_estimate():
    table = panel(0).loc[:5, ["market_ids", "firm_ids", "prices", "shares"]]
    fit = admblp.Problem(table, linear="0 + prices").fit(fixed={"beta[prices]": -3.0})
    assert fit.converged and "beta[prices]" in fit.summary()
    np.testing.assert_allclose(
        fit.markups(), 1 / 3 / (1 - table.groupby("firm_ids")["shares"].transform("sum"))
    )


def test_a_singular_covariance_of_tastes_takes_few_evaluations():
    model = {key: models.NEVO[key] for key in ("linear", "absorb", "random")}
    rule = admblp.Integration("product", 3)
    problem = admblp.Problem(admblp.datasets.nevo()[0], correlated=True, integration=rule, **model)
    fit = problem.fit(starts=1)
    assert fit.converged and fit.evaluations < 40
    assert fit.objective == pytest.approx(problem.fit(starts=4).objective, rel=1e-6)


def test_the_best_optimum_of_the_automobile_model():
    """There is another at 509.90, with the other sign of one σ."""
    problem = models.autos_problem(supply=admblp.Supply(models.AUTO_COSTS, "log"))
    assert problem.fit("1s").objective < 501.83


@pytest.mark.slow
def test_petrin_needs_no_start():
    options = {"vcov": admblp.Vcov(cluster="clustering_ids"), "moments": petrin_case.petrin_moments()}
    problem = petrin_case.petrin_problem()
    fit = problem.fit(starts=1, **options)
    assert fit.converged and (fit.costs() > 0).all()
    published = problem.fit("1s", start=petrin_case.PUBLISHED, weights=fit.weights, **options)
    assert fit.objective < published.objective + 1
