"""Estimating nests within nests."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import admblp
from admblp.gmm.sampling.density import Chart
from admblp.model import concavity, conduct
from admblp.problem import design_of
from admblp.runtime.arrays.namespace import uncompiled, xp
from admblp.runtime.blocks import Blocks
from tests.support.by_hand import AGENTS, table, tree

pytestmark = pytest.mark.filterwarnings("ignore")
LEVELS, RHOS = ["segment", "origin"], ["rho[segment]", "rho[origin]"]
MODEL = {"linear": "prices + x", "instruments": "w + near + far + I(x**2)"}


def panel(outer, inner, markets=60):
    products = table(markets).drop(columns="shares")
    products["xi"] = 0.1 * np.random.default_rng(1).normal(size=len(products))
    products["prices"] += products["xi"]
    for _, rows in products.groupby("market_ids"):
        utility = (1 + 0.5 * rows["x"] - rows["prices"] + rows["xi"]).to_numpy()[:, None]
        value, within = tree(utility, [rows[name].to_numpy() for name in LEVELS], [outer, inner])
        products.loc[rows.index, "shares"] = (within / (1 + np.exp(-value)))[:, 0]
    far, near = (products.groupby(["market_ids", *LEVELS[:k]]) for k in (1, 2))
    products["pair"] = products["segment"] + products["origin"].astype(str)
    totals = {"s_g": far["shares"].transform("sum"), "s_h": near["shares"].transform("sum")}
    return products.assign(far=far["x"].transform("sum"), near=near["x"].transform("sum"), **totals)


def two_stage(rows):
    """Verboven's regression: the ρs, then β, and their robust standard errors."""
    y = np.log(rows["shares"] / (1 - rows.groupby("market_ids")["shares"].transform("sum")))
    within = np.log([rows["s_h"] / rows["s_g"], rows["shares"] / rows["s_h"]])
    x = np.column_stack([*within, np.ones(len(y)), rows[["prices", "x"]]])
    z = np.column_stack([np.ones(len(y)), rows[["x", "w", "near", "far"]], rows["x"] ** 2])
    weights = np.linalg.pinv(z @ np.linalg.lstsq(z, x, rcond=None)[0])
    values = weights @ y
    return values, np.sqrt(weights**2 @ (y - x @ values) ** 2)


def codes(result):
    return {own.code for own in result.warnings}


def test_it_is_linear_iv():
    rows = panel(0.3, 0.6)
    fit = admblp.Problem(rows, nests=LEVELS, **MODEL).fit("1s", vcov=admblp.Vcov(small_sample=False))
    assert fit.labels[:2] == RHOS and fit.converged and "nests-tied" not in codes(fit)
    assert_allclose([fit.params, fit.se], two_stage(rows), rtol=1e-8)


def test_the_order_is_kept_and_disagreement_is_told(tmp_path):
    rows = panel(0.6, 0.3)
    problem, single = (admblp.Problem(rows, nests=nests, **MODEL) for nests in (LEVELS, "segment"))
    for method in ("1s", "2s"):
        fit, one = problem.fit(method), single.fit(method)
        assert fit.converged and "nests-tied" in codes(fit) and "data disagree" in str(fit)
        assert_allclose(fit.params, [one.params["rho"], *one.params], rtol=1e-7)
    fit.save(tmp_path / "fit.admblp")
    merged = (
        own.counterfactual(firm_ids={2: 1}).prices for own in (admblp.load(tmp_path / "fit.admblp"), one)
    )
    assert_allclose(*merged, rtol=1e-8)
    held = problem.fit(fixed={RHOS[0]: 0.55})
    assert held.params[RHOS[1]] == 0.55 and "nests-tied" in codes(held)
    free = problem.fit("1s", bounds={RHOS[1]: (-1, None)})
    assert_allclose(free.params, two_stage(rows)[0], rtol=1e-8)
    assert "nests-out-of-order" in codes(free)


def test_an_outer_level_without_correlation_leaves_the_pairs():
    rows, given = panel(0.3, 0.6, 4), {"beta[prices]": -2.0, "sigma[x]": 0.5}
    two, one = (
        admblp.Problem(rows, nests=nests, random="x", agents=AGENTS, **MODEL).evaluate(given | rho)
        for nests, rho in ((LEVELS, {RHOS[0]: 0, RHOS[1]: 0.5}), ("pair", {"rho": 0.5}))
    )
    assert_allclose(two.delta, one.delta, rtol=1e-10)
    changes = {"add": rows.iloc[[6]].assign(product_ids=99, marginal_cost=2.0), "remove": [1, 3]}
    assert_allclose(two.counterfactual(**changes).shares, one.counterfactual(**changes).shares, rtol=1e-8)
    with pytest.raises(admblp.DataError, match="existing nest"):
        two.counterfactual(add=changes["add"].assign(origin=5))


def test_second_choices_with_choice_sets_are_what_removal_diverts():
    rows, agents = panel(0.3, 0.6, 3), AGENTS.assign(agent_ids=range(3))
    # The first agent has no access to one outer nest, and to one inner nest of the other.
    agents = agents.merge(rows[["market_ids"]].drop_duplicates(), how="cross")
    pairs = agents[["market_ids", "agent_ids"]].merge(rows[["market_ids", "product_ids"]])
    pairs["availability"] = 1.0 * ((pairs["agent_ids"] > 0) | pairs["product_ids"].isin([0, 2, 4]))
    problem = admblp.Problem(
        rows.eval("shares = shares / 2"), nests=LEVELS, random="x", agents=agents, pairs=pairs, **MODEL
    )
    fit = problem.evaluate({"sigma[x]": 0.5, RHOS[0]: 0.3, RHOS[1]: 0.6, "beta[prices]": -2.0})
    before, after = (fit.counterfactual(fixed_prices=True, remove=own).shares[:8] for own in (None, [2]))
    assert_allclose(before, rows["shares"][:8] / 2, rtol=1e-10)
    diverted = np.maximum(after - before, 0) / before[2]
    assert_allclose(fit.diversion(0, removal=True).iloc[2, :-1], diverted, atol=1e-10)


def test_the_closed_form_hessian_is_the_conditions_jacobian():
    design = design_of(
        admblp.Problem(panel(0.3, 0.6, 2), nests=LEVELS, random="prices", agents=AGENTS, **MODEL)
    )
    params = design.params({"sigma[prices]": 0.2, RHOS[0]: 0.3, RHOS[1]: 0.6, "beta[prices]": -1.0})

    def both(market, _):
        market = replace(market, products=market.products._replace(firms=np.arange(8) // 3), firm_count=3)
        prices, owners = market.products.prices, conduct.ownership_matrix(market)
        conditions = conduct.Conditions(market, 0.6 * prices)
        closed = concavity._within_firms(market, prices, 0.4 * prices, np.ones(8))
        return Blocks(markets=(owners * closed, owners * xp.jacobian(lambda p: conditions(p)[0], prices)))

    with uncompiled():
        economy, params = jax.tree.map(np.asarray, (design.economy, params))
        found = economy.map(jax.tree_util.Partial(both), params, np.linspace(-2, 0, 16)).markets
    assert_allclose(*found, atol=1e-12)


@pytest.mark.slow
def test_the_chart_of_the_sampler_keeps_the_order_and_knows_its_volume():
    chart = Chart(np.zeros(2), np.full(2, 0.99), np.full(2, 0.1), np.eye(2), (np.array([0, 1]),))

    def parts(position):
        values, volume = chart(position)
        return values, volume - jax.numpy.log(jax.numpy.diag(jax.jacfwd(chart)(position)[0])).sum()

    values, rest = jax.jit(jax.vmap(parts))(np.random.default_rng(0).uniform(-0.3, 1.2, (30, 2)))
    assert (np.diff(values) > 0).all() and np.ptp(np.asarray(rest)) < 1e-9


def test_bad_nests_are_named():
    rows = panel(0.3, 0.6, 2)
    with pytest.raises(admblp.DataError, match=r"divides none.*rows 0, 1"):
        admblp.Problem(rows, nests=["pair", "segment"])
    with pytest.raises(admblp.DataError, match=r"not nested.*row 6 "):
        admblp.Problem(
            rows.assign(pair=rows["pair"].mask(rows.index == 6, "small0")), nests=["segment", "pair"]
        )
    with pytest.raises(admblp.ModelError, match="one level"):
        admblp.Problem(rows, nests=LEVELS, rho_by_nest=True)
    problem = admblp.Problem(rows, nests=LEVELS, **MODEL)
    with pytest.raises(admblp.ModelError, match="several levels"):
        problem.frac()
    with pytest.raises(admblp.ModelError, match="cannot exceed"):
        problem.fit(fixed={RHOS[0]: 0.5}, bounds={RHOS[1]: (0, 0.4)})


@pytest.mark.slow
def test_draws_keep_the_order():
    posterior = admblp.Problem(panel(0.45, 0.45), nests=LEVELS, **MODEL).sample("2s", chains=2, draws=300)
    assert posterior.converged and (posterior.draws[RHOS[0]] <= posterior.draws[RHOS[1]]).all()
    assert_allclose(posterior.draws[RHOS].mean(), 0.45, atol=0.1)
