"""The delta method, against finite differences and the bootstrap; and quantities over draws."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import admblp
from admblp.analysis.uncertainty.delta_method import covariance_root
from admblp.runtime import kernels
from tests.support import industry

pytestmark = pytest.mark.filterwarnings("ignore:Marginal costs depend on quantity")


@pytest.fixture(scope="module")
def fit():
    return industry.fit()


def by_differences(fit, ask):
    """Standard errors from central differences along a factor of the covariance."""
    steps = 1e-4 * covariance_root(fit.cov.to_numpy()).T
    table = pd.DataFrame(fit.values + np.vstack([steps, -steps]), columns=fit.labels)
    up, down = np.split(ask(fit.over(table, summarise=False)).to_numpy(), 2)
    return np.linalg.norm((up - down) / 2e-4, axis=0)


def test_covariance_root_skips_parameters_without_errors():
    covariance = np.array([[4e6, 1, 0, np.nan], [1, 1e-6, 0, np.nan], [0, 0, 0, np.nan], [np.nan] * 4])
    root = covariance_root(covariance)
    assert_allclose(root @ root.T, np.nan_to_num(covariance))


def test_errors_match_finite_differences(fit):
    expected = by_differences(fit, lambda at: at.own_elasticities())
    assert_allclose(fit.own_elasticities(se=True)["se"], expected, rtol=1e-6)
    assert_allclose(fit.derive(lambda at: 2 * at.own_elasticities())["se"], 2 * expected, rtol=1e-6)


@pytest.mark.slow
def test_a_mergers_errors_match_finite_differences(fit):
    merger = fit.counterfactual(firm_ids={2: 1}, cost_factor=0.95, se=True)
    expected = by_differences(fit, lambda at: at.counterfactual(firm_ids={2: 1}, cost_factor=0.95).tidy())
    assert_allclose(merger.intervals["se"], expected, rtol=1e-5, atol=1e-12)
    assert merger.tidy("products", "price").index.equals(merger.prices.index)
    assert_allclose(merger.tidy("firms").loc["profit", "estimate"], merger.firms["profit"])


@pytest.mark.slow
def test_stated_costs_move_with_the_estimates(fit):
    assert fit.counterfactual(costs=fit.costs()).tidy("products", "price")["se"].max() < 1e-9


@pytest.mark.slow
def test_a_function_of_several_quantities(fit):
    def function(at):
        merger = at.counterfactual(firm_ids={2: 1})
        rise = merger.prices / industry.tables()[0]["prices"].to_numpy() - 1
        return {"rise": rise.mean(), "rho": at.params["rho"], "scaled": jnp.log(at.costs()[:2]) * at.delta[0]}

    table = fit.derive(function)
    assert list(table.index) == ["rise", "rho", "scaled[0]", "scaled[1]"]
    assert_allclose(table.loc["rise"], fit.counterfactual(firm_ids={2: 1}).tidy().loc["mean_price_change"])
    assert table.loc["rho", "se"] == pytest.approx(fit.se["rho"])
    assert_allclose(table["se"], by_differences(fit, lambda at: at.derive(function)), rtol=1e-5)


def test_functions_that_cannot_be_differentiated_are_refused(fit):
    with pytest.raises(admblp.ModelError, match=r"jax\.numpy"):
        fit.derive(lambda at: float(at.costs()[0]))
    with pytest.raises(admblp.ModelError, match="cannot depend on the parameters"):
        fit.derive(lambda at: at.counterfactual(costs=0.9 * at.costs()).prices)


@pytest.mark.slow
def test_the_bootstrap_agrees_with_the_delta_method(fit, compilations):
    normal = fit.counterfactual(firm_ids={2: 1}).tidy().loc["mean_price_change"]
    with kernels.repeated(250):
        fit.bootstrap(2).counterfactual(firm_ids={2: 1})
    with compilations() as seen:
        drawn = fit.bootstrap(500).counterfactual(firm_ids={2: 1}).tidy().loc["mean_price_change"]
    assert not seen
    # About three Monte Carlo standard errors of a standard deviation and of a 2.5% quantile.
    assert drawn["sd"] == pytest.approx(normal["se"], rel=0.1)
    assert_allclose(drawn[["lower", "upper"]], normal[["lower", "upper"]], atol=0.4 * normal["se"])


@pytest.mark.slow
def test_draws_invert_shares_again_and_count_failures(fit):
    products, agents = industry.tables()
    other = admblp.Problem(products, agents=agents, **industry.MODEL).evaluate(
        industry.PARAMS | {"sigma[x]": 1.5}
    )
    table = pd.DataFrame([fit.params, other.params, other.params], index=list("abc"))
    table.loc["c", "rho"] = 1.2
    with pytest.warns(UserWarning, match="1 of 3 draws are left out"):
        found = fit.over(table, summarise=False).markups()
    assert list(found.index) == ["a", "b"]
    assert_allclose(found, [fit.markups(), other.markups()], rtol=1e-9)
    outcome = fit.over(table[:2]).counterfactual(firm_ids={2: 1})
    assert_allclose(outcome.tidy("products", "price")["mean"], outcome.prices)
    assert_allclose(
        outcome.prices,
        (fit.counterfactual(firm_ids={2: 1}).prices + other.counterfactual(firm_ids={2: 1}).prices) / 2,
    )
    with pytest.raises(admblp.ModelError, match="no column for rho"):
        fit.over(table.drop(columns="rho"))
