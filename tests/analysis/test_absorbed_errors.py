"""Figures count the sampling error of absorbed effects, the boundary and few clusters."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import admblp
from tests.support.panels import instrumented, logit, panel

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
ENTRANT = pd.DataFrame({"market_ids": [0], "product_ids": [3], "firm_ids": [0], "prices": [3.0], "x": [0.0]})


def entrant(model):
    return model.counterfactual(add=ENTRANT, fixed_prices=True).tidy("products", "share").iloc[-1]


@pytest.mark.parametrize("effects", [["product_ids"], ["product_ids", "market_ids"]])
def test_an_entrant_has_the_error_that_dummies_give_it(effects):
    table = panel(markets=40, products=8).drop(index=3)
    absorbed = admblp.Problem(table, linear="x + prices", absorb=" + ".join(effects), instruments="w").fit(
        "1s"
    )
    linear = " + ".join(["x + prices", *(f"C({name})" for name in effects)])
    dummies = admblp.Problem(table, linear=linear, instruments="w").fit(
        "1s", vcov=admblp.Vcov(small_sample=True)
    )
    assert entrant(absorbed).se == pytest.approx(entrant(dummies).se, rel=0.1)
    assert entrant(absorbed.bootstrap(100)).sd == pytest.approx(entrant(absorbed).se, rel=0.2)


def sweetened(seed):
    table, rng = instrumented(seed, 20, 8, 2), np.random.default_rng([seed, 1])
    table["sugar"], xi = 1 + table.product_ids / 4, 0.3 * rng.normal(size=160)
    table["prices"] += table.sugar
    return table.assign(shares=logit(3 + table.sugar - table.prices + xi, table.market_ids)[:, 0])


@pytest.mark.parametrize("weighted", [True, False])
def test_an_absorbed_taste_brings_its_error(weighted):
    table = sweetened(0)
    fit = admblp.Problem(table, linear="prices", absorb="product_ids").fit("1s")
    tastes = fit.absorbed_coefficients("1 + sugar", weighted=weighted)
    # A logit's elasticity in sugar is its coefficient times this.
    factor, se = table.sugar * (1 - table.shares), tastes.se["beta[sugar]"]
    found = fit.own_elasticities("sugar", absorbed=tastes, se=True).se
    # Eight effects can scatter less than their rows' errors imply, which are then counted instead.
    assert (found / (factor * se)).between(0.97, 1.05 if weighted else 1.2).all()
    typed = pd.DataFrame(tastes.to_numpy(), tastes.index, tastes.columns)
    assert fit.own_elasticities("sugar", absorbed=typed, se=True).se.tolist() == pytest.approx(
        (factor * se).tolist()
    )
    assert not fit.own_elasticities("sugar", absorbed={"sugar": 1.0}, se=True).se.any()


def test_an_absorbed_taste_covaries_with_the_price_coefficient():
    """Sweeter products cost more, so the two errors offset each other in a dearer, sweeter product."""
    table = sweetened(0)
    change = {"characteristics": {"sugar": "sugar + 1"}, "prices": table.prices + 1}
    absorbed = admblp.Problem(table, linear="prices", absorb="product_ids").fit("1s")
    direct = admblp.Problem(table, linear="prices + sugar").fit("1s")
    first = absorbed.counterfactual(**change, absorbed=absorbed.absorbed_coefficients("1 + sugar")).tidy()
    assert first.se["share_change"] == pytest.approx(
        direct.counterfactual(**change).tidy().se["share_change"], rel=0.2
    )


def test_derived_figures_take_students_t():
    problem = admblp.Problem(instrumented(0, 24, 15, 20), linear="prices")
    fit = problem.fit(vcov=admblp.Vcov("market_ids"))
    row = fit.own_elasticities(se=True).iloc[0]
    assert row.upper - row.estimate == pytest.approx(stats.t.ppf(0.975, 4) * row.se)
    drawn = np.quantile(fit.bootstrap(20_000).draws["beta[prices]"], [0.025, 0.975])
    assert drawn == pytest.approx(
        fit.tidy().loc["beta[prices]", ["lower", "upper"]], abs=0.15 * fit.se.iloc[-1]
    )


def test_a_merger_at_a_zero_taste_counts_that_the_taste_was_estimated():
    rule = admblp.Integration("product", 7)
    problem = admblp.Problem(panel(), linear="x + prices", random="x", integration=rule)
    at, near = (problem.evaluate({"sigma[x]": sigma}) for sigma in (0.0, 0.1))
    assert at.reference.anchor is not None
    errors = [fit.counterfactual(firm_ids={1: 0}).tidy().se["mean_price_change"] for fit in (at, near)]
    assert errors[0] == pytest.approx(errors[1], rel=0.1)
    drawn = at.bootstrap(4000).draws["sigma[x]"]
    assert drawn.min() == 0 and drawn.quantile(0.975) == pytest.approx(at.tidy().upper["sigma[x]"], rel=0.05)
