"""The designs of Hong, Li and Li and of Myojo and Kanazawa, against their models written out in NumPy."""

import importlib

import numpy as np
import pytest

import admblp
from admblp.simulation import hong_li_li, myojo_kanazawa


def test_the_statistics_are_those_of_the_automobile_data():
    design, cars = importlib.import_module("admblp.simulation.hong_li_li"), admblp.datasets.autos()[0]
    x = cars[design.CHARACTERISTICS]
    np.testing.assert_allclose([x.mean(), x.std()], [design.MEANS, design.DEVIATIONS], atol=5e-5)
    np.testing.assert_allclose(x.corr(), design.CORRELATIONS, atol=5e-5)
    delta = np.log(cars.shares / (1 - cars.groupby("market_ids").shares.transform("sum")))
    x, z = (
        np.column_stack([np.ones(len(x)), x, own]) for own in (cars.prices, cars.filter(like="demand_inst"))
    )
    xi = delta - x @ np.linalg.lstsq(z @ np.linalg.lstsq(z, x)[0], delta)[0]
    np.testing.assert_allclose(
        np.cov(xi, cars.prices)[0], [design.XI_VARIANCE, design.XI_PRICE_COVARIANCE], atol=5e-5
    )


@pytest.mark.slow
def test_hong_li_li_markets_are_in_equilibrium_under_normal_tastes():
    data = hong_li_li(0, markets=12, products=5, true_draws=4096, cost_shifter=1.0)
    market, truth, terms = data.products.iloc[:5], data.truth, ["1", "hpwt", "air", "mpd", "space"]
    x, nodes = (
        market.assign(**{"1": 1.0})[terms].to_numpy(),
        np.random.default_rng(0).normal(size=(5, 400_000)),
    )
    mean = x @ truth[[f"beta[{term}]" for term in terms]] - 0.2 * market.prices + data.xi[:5]
    powers = np.exp(
        mean.to_numpy()[:, None] + x * truth[[f"sigma[{term}]" for term in terms]].to_numpy() @ nodes
    )
    p = powers / (1 + powers.sum(axis=0))
    np.testing.assert_allclose(market.shares, p.mean(axis=1), rtol=0.03)
    markups = p.mean(axis=1) / (0.2 * (p * (1 - p)).mean(axis=1))
    np.testing.assert_allclose(market.prices - data.costs[:5], markups, rtol=0.01)
    assert len(data.agents) == 50
    assert data.problem().labels == list(truth.index)


@pytest.mark.slow
def test_myojo_kanazawa_micro_moments_hold_at_the_truth():
    many = {"draws": 50_000, "observations": 200_000, "survey_draws": 50_000}
    exact = myojo_kanazawa(0, products=10, share_samples=None, **many)
    assert (exact.costs > 0).all()
    x, nodes = exact.products.x.to_numpy(), exact.agents.nodes0.to_numpy()
    powers = np.exp((exact.xi - exact.products.prices).to_numpy()[:, None] + np.outer(x, nodes))
    p = powers / (1 + powers.sum(axis=0))
    np.testing.assert_allclose(exact.products.shares, p.mean(axis=1), rtol=0.05)
    for moment, column in zip(exact.moments, (exact.products.prices, x), strict=True):
        buyers = np.asarray(column >= column.mean()) @ p
        assert moment.value == pytest.approx(buyers @ nodes / buyers.sum(), abs=0.05)

    counted = myojo_kanazawa(0, products=10, share_samples=40)
    sales = counted.products.shares * 40
    assert len(sales) < 10
    assert sales.min() >= 1
    np.testing.assert_allclose(sales, sales.round())
    np.testing.assert_allclose(counted.products.prices, exact.products.prices[sales.index])


@pytest.mark.parametrize(
    ("design", "options"),
    [
        (hong_li_li, {"draws": 0.5}),
        (myojo_kanazawa, {"products": 12}),
        (myojo_kanazawa, {"share_samples": 0}),
    ],
)
def test_impossible_sizes_are_refused(design, options):
    with pytest.raises(admblp.ModelError, match=r"whole number|multiple of five"):
        design(**options)
