"""Every feature at once: nests, a lognormal price taste, supply, absorbed effects, clusters, further moments,
sharding, each estimator, sampling, and saving."""

import numpy as np
import pandas as pd
import pytest

import admblp
from admblp.simulation import simulate

pytestmark = pytest.mark.slow

TRUTH = pd.Series(
    {"sigma[I(-prices)]": 0.25, "mu[I(-prices)]": 0.5, "pi[x,income]": 0.8, "rho": 0.4}
    | {"beta[1]": 1.0, "beta[x]": 1.0, "gamma[1]": 0.2, "gamma[w]": 0.4}
)
KEPT = TRUTH.drop(["beta[1]", "gamma[1]"])
CLUSTERED = admblp.Vcov(cluster="market_ids")


@pytest.fixture(scope="module")
def world():
    rng, markets, size = np.random.default_rng(0), 80, 6
    products = pd.DataFrame(
        {"market_ids": np.repeat(range(markets), size), "product_ids": np.tile(range(size), markets)}
    )
    products = products.assign(x=rng.normal(size=len(products)), w=rng.normal(size=len(products)))
    products = products.assign(
        firm_ids=products["product_ids"] // 2, nest=products["product_ids"] % 2
    ).sample(frac=0.9, random_state=0)
    agents = pd.DataFrame({"nodes0": rng.normal(size=24), "income": rng.normal(size=24)})
    model = {"linear": "x", "random": "I(-prices)", "distributions": {"I(-prices)": "lognormal"}}
    model |= {"interactions": {"x": "income"}, "nests": "nest"}
    xi, omega = 0.01 * rng.normal(size=(2, len(products)))
    table = simulate(
        products, TRUTH, xi=xi, omega=omega, agents=agents, supply=admblp.Supply("w", "log"), **model
    ).products
    for name in ("x", "w"):
        table[f"{name}_market"] = table.groupby("market_ids")[name].transform("sum")
        table[f"{name}_nest"] = table.groupby(["market_ids", "nest"])[name].transform("sum")
    model |= {
        "absorb": "product_ids",
        "instruments": "w + I(w**2) + I(x**2) + x_market + x_nest + w_market + w_nest",
    }
    model |= {"supply": admblp.Supply("w", "log", "x + x_nest + w_nest", absorb="firm_ids + nest")}
    problem = admblp.Problem(table, agents=agents, compute=admblp.Compute(devices=2, chunk=20), **model)
    survey = admblp.Survey("buyers", 5000)
    draft = [admblp.MicroMoment("sorting", 0.0, survey, mean="income * x", given="inside")]
    fitted = problem.evaluate(KEPT, moments=draft).tables["Micro moments: buyers"]["fitted"].iloc[0]
    return problem, [admblp.MicroMoment("sorting", fitted, survey, mean="income * x", given="inside")]


def assert_recovers(result):
    assert result.converged, result.summary()
    assert (np.abs(result.params[KEPT.index] - KEPT) < 4 * result.se[KEPT.index]).all(), result.summary()
    assert (result.se[KEPT.index] < 0.06 * KEPT).all(), result.summary()
    np.testing.assert_allclose(result.params[KEPT.index], KEPT, rtol=0.03)


@pytest.mark.parametrize("method", ["1s", "2s", "iterated", "cue"])
def test_each_estimator(world, method):
    problem, micro = world
    assert_recovers(problem.fit(method, moments=micro, vcov=CLUSTERED))


def test_custom_moments_then_saving_and_a_merger(world, tmp_path):
    problem, micro = world
    fit = problem.fit(moments=[*micro, admblp.moments.covariance_restriction()], vcov=CLUSTERED)
    assert_recovers(fit)
    fit.save(tmp_path / "fit.admblp")
    before, after = (
        result.counterfactual(firm_ids={1: 0}) for result in (fit, admblp.load(tmp_path / "fit.admblp"))
    )
    assert before.converged and before.effects["mean_price_change"] > 0
    np.testing.assert_allclose(after.prices, before.prices, rtol=1e-10)


def test_sampling(world):
    problem, micro = world
    posterior = problem.sample(moments=micro, vcov=CLUSTERED, chains=2, draws=150, warmup=60)
    assert_recovers(posterior)
