"""One bad direction leaves the other parameters their standard errors."""

import numpy as np
import pytest

import admblp
from tests.support.panels import panel

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
PRICE = "beta[prices]"


def branded(once):
    table = panel().assign(brand=lambda t: "b" + t.product_ids.astype(str))
    table.loc[0, "brand"] = once
    return table


@pytest.mark.parametrize("once", ["a base level", "once"])
@pytest.mark.parametrize("method", ["1s", "2s", "iterated", "cue"])
def test_a_category_seen_once_is_as_if_its_row_had_no_moments(method, once):
    table = branded(once)
    fit = admblp.Problem(table, linear="x + prices + brand").fit(method)
    # Without the row, its market keeps its outside share if the others' shares are rescaled.
    rest = table.drop(index=0)
    rest.loc[rest.market_ids == 0, "shares"] /= 1 - table.shares[0]
    without = admblp.Problem(rest, linear="x + prices + brand").fit(method)
    assert fit.converged and fit.method == method
    assert fit.params[PRICE] == pytest.approx(without.params[PRICE], rel=1e-4)
    assert fit.se[PRICE] == pytest.approx(without.se[PRICE], rel=1e-3)
    assert fit.j_test.df == without.j_test.df
    assert fit.j_test.statistic == pytest.approx(without.j_test.statistic, rel=1e-3)


def test_dummies_for_the_clusters_leave_efficient_weights():
    table, vcov = panel(), admblp.Vcov(cluster="market_ids")
    dummies = admblp.Problem(table, linear="x + prices + C(market_ids)", instruments="w + I(w**2) + I(x**2)")
    absorbed = admblp.Problem(
        table, linear="x + prices", absorb="market_ids", instruments="w + I(w**2) + I(x**2)"
    )
    first, second = dummies.fit(vcov=vcov), absorbed.fit(vcov=vcov)
    assert first.converged
    assert first.params[PRICE] == pytest.approx(second.params[PRICE], rel=1e-8)
    assert first.se[PRICE] == pytest.approx(second.se[PRICE], rel=0.02)


@pytest.mark.parametrize("absorb", [None, "product_ids"])
@pytest.mark.parametrize("gap", [1e-4, 1e-6])
def test_a_characteristic_that_the_effects_nearly_explain(absorb, gap):
    table = panel().assign(noise=np.random.default_rng(1).normal(size=360))
    table["size"] = table.product_ids + gap * table.noise
    effects = "" if absorb else " + C(product_ids)"
    near, apart = (
        admblp.Problem(table, linear=f"x + prices + {term}{effects}", absorb=absorb).fit()
        for term in ("size", "noise")
    )
    assert near.converged
    # Rounding grows with the square of the collinearity.
    assert near.params[PRICE] == pytest.approx(apart.params[PRICE], abs=1e-13 / gap**2 * apart.se[PRICE])
    assert near.se[PRICE] == pytest.approx(apart.se[PRICE], rel=1e-2)
    assert near.se["beta[size]"] * gap == pytest.approx(apart.se["beta[noise]"], rel=0.05)


def test_a_nesting_parameter_at_its_bound_counts_as_estimated():
    problem = admblp.Problem(panel(), linear="x + prices", nests="firm_ids")
    bounded, free = problem.fit("1s", bounds={"rho": (0.03, 0.99)}), problem.fit("1s")
    assert bounded.params["rho"] == 0.03 > free.params["rho"]
    assert bounded.se.tolist() == pytest.approx(free.se.tolist(), rel=0.1)


@pytest.mark.parametrize("rule", [("product", 7), ("monte_carlo", 200)])
def test_at_zero_the_others_have_the_errors_of_a_regression_on_the_variance(rule):
    problem = admblp.Problem(panel(), linear="x + prices", random="x", integration=admblp.Integration(*rule))
    regression = problem.frac(drop_negative=False)
    for sigma in (0.0, 1e-7, 1e-3):
        fit = problem.evaluate({"sigma[x]": sigma})
        assert fit.se[PRICE] == pytest.approx(regression.se[PRICE], rel=0.05)
        assert fit.se["beta[x]"] == pytest.approx(regression.se["beta[x]"], rel=0.3)
        assert 2 * fit.se["sigma[x]"] ** 2 == pytest.approx(regression.se["variance[x]"], rel=0.4)
        assert fit.j_test.df == 5
