"""Post-estimation on Nevo's data, across devices and size classes, and where demand misbehaves."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import admblp
from admblp.design import layout
from admblp.model import welfare
from admblp.model.concavity import is_maximum
from admblp.model.market import Agents, Market, Products, Terms
from admblp.runtime import kernels
from admblp.runtime.cache import executable
from tests.support import unbalanced

pytestmark = pytest.mark.filterwarnings("ignore:.* marginal costs are negative")

# PyBLP 1.3.0's one-step estimates.
NEVO_ESTIMATES = {
    "sigma[1]": 0.5580935626454306,
    "sigma[prices]": 3.31248885452186,
    "sigma[sugar]": -0.005783551756629365,
    "sigma[mushy]": 0.09341446981400699,
    "pi[1,income]": 2.29197146091168,
    "pi[1,age]": 1.284432013832397,
    "pi[prices,income]": 588.3250893814268,
    "pi[prices,income_squared]": -30.192012773153184,
    "pi[prices,child]": 11.054628070556783,
    "pi[sugar,income]": -0.3849540731781914,
    "pi[sugar,age]": 0.052234270488810304,
    "pi[mushy,income]": 0.7483722994764781,
    "pi[mushy,age]": -1.3533932310490715,
}


def two_types(tastes, delta, weights=(0.5, 0.5)):
    """A monopolist's market with one product at a price of one, and two agents' tastes for price."""
    price = Terms(jnp.ones((1, 1)), jnp.ones((1, 0)), ((0, lambda price, _: price),))
    none = Terms(jnp.ones((1, 0)), jnp.ones((1, 0)))
    products = Products(jnp.array([0.3]), jnp.ones(1), price, none, firms=jnp.zeros(1, int))
    agents = Agents(jnp.array(weights), jnp.ones((2, 0)))
    return Market(products, agents, jnp.array([tastes]), jnp.ones(0), None, jnp.array([delta]), 1)


def test_equilibrium_has_the_same_derivative_in_either_mode():
    def price(cost, forward=False):
        return admblp.model.equilibrium(
            two_types([-1.0, -2.0], 1.0), cost[None], jnp.ones(1), forward=forward
        ).value[0]

    value, forward = jax.jit(jax.value_and_grad(price)), jax.jit(jax.jacfwd(lambda cost: price(cost, True)))
    expected = (value(0.5 + 1e-5)[0] - value(0.5 - 1e-5)[0]) / 2e-5
    assert_allclose([value(0.5)[1], forward(0.5)], expected, rtol=1e-7)


def test_a_minimum_of_profit_is_told_from_a_maximum():
    """A price-sensitive crowd and a rich few give profit two peaks."""
    grid = np.linspace(0.1, 12, 400)
    profit = grid * (1 / (1 + np.exp(np.outer(grid, [4, 0.5]) - 4)) @ [0.85, 0.15])
    turns = np.flatnonzero(np.diff(np.sign(np.diff(profit)))) + 1

    @jax.jit
    def check(price):
        market = two_types([-4.0, -0.5], 4.0, (0.85, 0.15))
        return is_maximum(market, price[None], jnp.zeros(1), jnp.ones(1, bool))

    assert [bool(check(price)) for price in grid[turns]] == [True, False, True]


def test_surplus_is_the_area_under_demand():
    @jax.jit
    def both(prices):
        market = two_types([-1.0, -2.0], 1.0)
        area = jnp.trapezoid(jax.vmap(market.shares)(prices[:, None])[:, 0], prices)
        return welfare.surplus(market, welfare.money(market).utility).mean(), area

    assert_allclose(*both(np.linspace(1, 30, 20_000)), rtol=1e-6)


@pytest.mark.slow
def test_nevo(nevo_problem):
    fit = nevo_problem.evaluate(NEVO_ESTIMATES)
    products = admblp.datasets.nevo()[0]
    assert fit.own_elasticities().mean() == pytest.approx(-3.6181053036991018, rel=1e-9)
    with pytest.warns(UserWarning, match="4 of 2,256 marginal costs are negative"):
        assert fit.costs().mean() == pytest.approx(0.08235850599509838, rel=1e-9)
    merger = fit.counterfactual(firm_ids=products["firm_ids"].replace(2, 1))
    assert merger.converged
    assert merger.effects["mean_price_change"] == pytest.approx(0.1015516874449426, rel=1e-9)
    assert (merger.prices / products["prices"] - 1).mean() == pytest.approx(0.1015516874449426, rel=1e-9)

    with pytest.warns(UserWarning, match="absorb the mean taste for sugar"):
        partial = fit.own_elasticities("sugar")
    with pytest.warns(UserWarning, match="do not explain the fixed effects"):
        tastes = fit.absorbed_coefficients("1 + sugar + mushy")
    # The mean taste adds β·sugar·∂log s/∂δ. That derivative is taken here by moving one product's ξ.
    moved, step = products["product_ids"] == "F1B06", 1e-5
    up, down = (fit.counterfactual(xi_change=h * moved, fixed_prices=True).shares for h in (step, -step))
    added = tastes.loc["beta[sugar]", "estimate"] * products["sugar"] * np.log(up / down) / (2 * step)
    assert added[moved].min() > 0.1
    assert_allclose(
        (fit.own_elasticities("sugar", absorbed=tastes) - partial)[moved], added[moved], rtol=1e-6
    )

    # At some of these draws, acceleration from the observed prices stalls although every agent minds price.
    draws = fit.bootstrap(10).draws.iloc[[0, 2, 3, 6, 9]]
    assert len(fit.over(draws, summarise=False).counterfactual(firm_ids={2: 1}).tidy()) == 5


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:These characteristics")
@pytest.mark.parametrize(
    ("other", "vcov"), [("", "robust"), (" + region", admblp.Vcov("market_ids", small_sample=False))]
)
def test_minimum_distance_is_gls_on_estimated_dummies(other, vcov):
    products, agents = unbalanced.tables()
    number = products["product_ids"].str[1:].astype(int)
    products = products.assign(number=number, size=np.sqrt(number))
    if other:
        # Centred indicators make the other effects average zero.
        regions = pd.get_dummies(products["region"], drop_first=True).astype(float)
        products = products.join(regions - regions.mean())
    model = unbalanced.MODEL | {"agents": agents, "absorb": "product_ids" + other}
    absorbed = admblp.Problem(products, **model).evaluate(unbalanced.PARAMS, vcov=vcov)
    linear = "0 + prices + x + C(number)" + "".join(f" + r{k}" for k in range(1, 7) if other)
    explicit = admblp.Problem(products, **model | {"absorb": None, "linear": linear})
    explicit = explicit.evaluate(unbalanced.PARAMS, vcov=vcov)
    labels = [f"beta[C(number)[{k}]]" for k in range(14)]
    x, weights = (
        np.column_stack([np.ones(14), np.sqrt(range(14))]),
        np.linalg.inv(explicit.cov.loc[labels, labels]),
    )
    variance = np.linalg.inv(x.T @ weights @ x)
    found = absorbed.absorbed_coefficients("1 + size")
    assert_allclose(found["estimate"], variance @ x.T @ weights @ explicit.params[labels], rtol=1e-6)
    assert_allclose(found["se"], np.sqrt(np.diag(variance)), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The added products .* already")
def test_devices_chunks_and_size_classes_change_nothing(monkeypatch):
    products, agents = unbalanced.tables()
    params = unbalanced.PARAMS | {"sigma[prices]": 0.2}
    whole = admblp.Problem(products, agents=agents, **unbalanced.MODEL).evaluate(params)
    monkeypatch.setattr(layout, "WORTH_A_CLASS", 1)
    monkeypatch.setattr(layout, "MAX_CLASSES", 2)
    problem = admblp.Problem(
        products, agents=agents, compute=admblp.Compute(devices=2, chunk=3), **unbalanced.MODEL
    )
    split = dataclasses.replace(whole, design=problem._design)
    assert len(split.design.layout.plan.classes) == len(split.design.layout.plan.devices) == 2
    new = products[:2].assign(x=0.5, marginal_cost=2.0, firm_ids=9)
    outcomes = [fit.counterfactual(firm_ids={2: 1}, add=new, by="income > 0") for fit in (whole, split)]
    assert outcomes[0].converged
    for table in ("products", "firms", "markets", "groups"):
        pd.testing.assert_frame_equal(*(getattr(outcome, table) for outcome in outcomes), rtol=1e-8)
    for market in ("m0", "m1", "m2", "m3"):
        assert_allclose(split.elasticities(market), whole.elasticities(market), rtol=1e-9)


@pytest.mark.slow
def test_costs_follow_a_quantity_column_with_shared_agents():
    data = admblp.simulation.chia(0, supply=True, markets=6, draws=20, true_draws=20)
    products = data.products.assign(sold=data.products["shares"] * 1000)
    agents = data.agents.assign(keen=data.agents["nodes0"] > 0)
    supply = admblp.Supply("1 + x + w + sold", quantity="sold")
    problem = admblp.Problem(products, **data.model | {"agents": agents, "supply": supply})
    fit = problem.evaluate({"sigma[x]": 3, "beta[prices]": -1})
    with pytest.warns(UserWarning, match="not variable profits"):
        outcome = fit.counterfactual(unit_tax=0.5, by="keen")
    change = 1000 * outcome.shares - products["sold"]
    assert_allclose(outcome.costs - fit.costs(), fit.params["gamma[sold]"] * change, atol=1e-12)
    assert outcome.groups.loc[True, "surplus"] > outcome.groups.loc[False, "surplus"]


@pytest.mark.slow
def test_a_counterfactual_holds_no_array_of_rows_by_agents(monkeypatch):
    rows, people = np.arange(2000), 1000
    prices = np.random.default_rng(0).uniform(3, 4, len(rows))
    table = {"market_ids": rows // 10, "firm_ids": rows % 3, "prices": prices, "shares": np.exp(-prices)}
    fit = admblp.Problem(
        table,
        random="prices",
        endogenous=[],
        instruments="I(prices**2)",
        integration=admblp.Integration("halton", people),
        compute=admblp.Compute(devices=1, chunk=1),
    ).evaluate({"sigma[prices]": 0.1})
    sizes = []

    def measured(*arguments):
        program = executable(*arguments)
        sizes.append(program.memory_analysis().temp_size_in_bytes)
        return program

    monkeypatch.setattr(kernels, "executable", measured)
    monkeypatch.setattr(kernels, "WORTH_COMPILING", 0)
    assert fit.counterfactual(firm_ids={2: 1}, se=True).converged
    assert 0 < max(sizes) < 8 * len(rows) * people / 4
