"""Simulating from an estimated model."""

import functools

import numpy as np
import pytest
from numpy.testing import assert_allclose

import admblp
from admblp.simulation import simulate
from tests.support import industry

TABLE = industry.logit_table()
MODEL = {"linear": "log(prices) + x", "absorb": "product_ids + market_ids"}
run = functools.partial(simulate, **MODEL)


def test_effects_follow_ids_and_errors_their_index():
    fit, part = industry.logit_fit(), TABLE[TABLE["market_ids"] > 3].sort_index()
    assert_allclose(run(part, fit, xi=fit.xi).products["shares"], part["shares"], rtol=1e-9)
    assert_allclose(run(TABLE, fit, xi=0.1).delta, fit.delta - fit.xi + 0.1, rtol=1e-9)


def test_effects_do_not_count_twice():
    fit = industry.logit_fit()
    whole = run(TABLE, fit, xi=fit.xi).xi
    for params in (fit, fit.params):
        assert_allclose(run(TABLE, params, xi=whole).delta, fit.delta, rtol=1e-9)
    with pytest.warns(UserWarning, match="near the result's effects"):
        assert_allclose(run(TABLE, fit, xi=whole + 0.01).delta, fit.delta + 0.01, rtol=1e-9)


def test_costs_keep_their_effects():
    supply = admblp.Supply("x", form="log", absorb="firm_ids", instruments="demand_instruments0")
    fit = admblp.Problem(TABLE, supply=supply, **MODEL).evaluate({"beta[log(prices)]": -3.0})
    data = run(TABLE.assign(prices=1.1 * TABLE["prices"]), fit, xi=fit.xi, omega=fit.omega, supply=supply)
    assert_allclose(data.products[["prices", "shares"]], TABLE[["prices", "shares"]], rtol=1e-8)


def test_what_cannot_be_carried_over_is_reported():
    fit = industry.logit_fit()
    with pytest.warns(UserWarning, match="Pass the fit itself"):
        run(TABLE, fit.params, xi=fit.xi)
    with pytest.warns(UserWarning, match="were not estimated for"):
        run(TABLE.assign(market_ids=TABLE["market_ids"] + 1), fit, xi=0)
    with pytest.warns(UserWarning, match="this model does not"):
        run(TABLE, fit, xi=0, linear="0 + log(prices) + x", absorb=None)
    with pytest.warns(UserWarning, match=r"No use is made of beta\[x\]"):
        run(TABLE, fit, xi=0, linear="log(prices)")


def test_costs_cannot_use_the_quantities_of_other_markets():
    table, supply = TABLE.assign(quantities=np.arange(len(TABLE))), admblp.Supply("quantities")
    with pytest.raises(admblp.ModelError, match="not known before the shares"):
        run(table, {}, xi=0, omega=0, supply=supply)
