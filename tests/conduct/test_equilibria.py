"""Each model's equilibrium, against its players' own profits in plain NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize, root

import admblp
from admblp.conduct import Bargaining, Bertrand, Competitive, Cournot, Custom, Estimated, Monopoly, Vertical
from tests.support.chains import PRODUCTS, Plain, fit_of

pytestmark = pytest.mark.filterwarnings("ignore:.*costs are negative", "ignore:.*approximation")
FORMS = {
    "plain": ({}, {}, {}),
    "nested": ({"rho": 0.3}, {"nests": "segment", "ad_valorem_tax": "tax", "unit_tax": 0.1}, {"rho": 0.3}),
    "budget": (
        {"sigma[log(prices)]": 0.15, "beta[log(prices)]": -1.5},
        {"linear": "1 + log(prices) + x", "random": "log(prices) + x", "demand": "expenditure"},
        {"budget": True},
    ),
}


@pytest.fixture(scope="module")
def fit():
    return fit_of()


@pytest.fixture(scope="module", params=FORMS)
def form(request):
    params, model, plain = FORMS[request.param]
    found = fit_of(params, **model)
    market = Plain(found, 1, **plain)
    taxed = "unit_tax" in model
    market.net = lambda prices: prices / (1 + taxed * market.tax) - 0.1 * taxed
    return found, market


def after(form, conduct):
    """The second market's columns after a rise in costs."""
    outcome = form[0].counterfactual(observed_conduct=conduct, cost_change=0.1)
    assert outcome.converged and outcome.gap < 1e-10
    assert "not-a-maximum" not in [own.code for own in outcome.warnings]
    return {name: own.to_numpy() for name, own in outcome.products[form[1].rows].items()}


def assert_best(objective, choices, own):
    """A search from nearby over the player's `own` choices comes back to them."""

    def loss(mine):
        moved = choices.copy()
        moved[own] = mine * choices[own]
        return -objective(moved) / abs(objective(choices))

    found = minimize(loss, np.full(own.sum(), 1.02), options={"gtol": 1e-5, "maxiter": 15})
    assert -found.fun <= 1 + 1e-9
    np.testing.assert_allclose(found.x, 1, atol=1e-3)


@pytest.mark.parametrize(("conduct", "weight"), [(Bertrand(0.4), 0.4), (Monopoly(), 1.0)])
def test_no_firm_gains_by_other_prices(form, conduct, weight):
    market, found = form[1], after(form, conduct)
    for firm in range(3):
        own = market.firms == firm
        weights = np.where(own, 1.0, weight)
        assert_best(
            lambda p, w=weights: w @ ((market.net(p) - found["cost"]) * market.sales(p)), found["price"], own
        )


def test_no_firm_gains_by_other_quantities(form):
    market, found = form[1], after(form, Cournot({(0, 1): 0.5}))

    def objective(sales, weights):
        prices = root(lambda p: np.log(market.sales(p) / sales), found["price"], tol=1e-13).x
        return weights @ ((market.net(prices) - found["cost"]) * sales)

    for firm in range(3):
        own = market.firms == firm
        weights = own + 0.5 * (firm == 0) * (market.firms == 1)
        assert_best(lambda sales, w=weights: objective(sales, w), market.sales(found["price"]), own)


def test_competitive_prices_are_costs(form):
    found = after(form, Competitive())
    np.testing.assert_allclose(form[1].net(found["price"]), found["cost"], rtol=1e-10)


class Channel:
    """Profits at any retail prices and wholesale margins, where store A may own manufacturer 0."""

    def __init__(self, market, found, merged):
        self.market, self.costs = market, found["cost"]
        self.owned = (market.firms == 0) & merged

    def of_store(self, store, prices, margins, without=None):
        retail = (self.market.net(prices) - self.costs - margins) * (self.market.stores == store)
        return (retail + margins * self.owned * (store == "A")) @ self.market.sales(prices, without)

    def of_maker(self, firm, prices, margins, without=None):
        if firm == 0 and self.owned.any():
            return self.of_store("A", prices, margins, without)
        return (margins * (self.market.firms == firm)) @ self.market.sales(prices, without)

    def retail_prices(self, margins, start):
        def slopes(prices):
            steps = zip(self.market.stores, 1e-30j * np.eye(len(prices)), strict=True)
            return [self.of_store(store, prices + step, margins).imag * 1e32 for store, step in steps]

        return root(slopes, start, tol=1e-12).x

    def assert_retailers_best(self, prices, margins):
        for store in "AB":
            assert_best(lambda p, s=store: self.of_store(s, p, margins), prices, self.market.stores == store)


@pytest.mark.parametrize(
    "integrated",
    ["firm_ids == 2", pytest.param({0: "A"}, marks=pytest.mark.slow)],
    ids=["private label", "merged"],
)
def test_no_manufacturer_or_retailer_gains(form, integrated):
    market, found, merged = form[1], after(form, Vertical("store", integrated)), isinstance(integrated, dict)
    prices, margins, channel = found["price"], found["margin_wholesale"], Channel(market, found, merged)
    inside = (market.firms == 0) & (market.stores == "A") if merged else market.firms == 2
    assert (margins[inside] == 0).all() and (margins[~inside] > 0).all()
    channel.assert_retailers_best(prices, margins)
    for firm in (0, 1):
        assert_best(
            lambda w, f=firm: channel.of_maker(f, channel.retail_prices(w, prices), w),
            margins,
            (market.firms == firm) & ~inside,
        )


@pytest.mark.parametrize("integrated", [None, {0: "A"}], ids=["apart", "merged"])
def test_each_bargain_maximises_its_nash_product(form, integrated):
    powers = {0: 0.6, 1: 0.7, 2: 0.9}
    market, found = form[1], after(form, Bargaining("store", powers, integrated))
    prices, margins = found["price"], found["margin_wholesale"]
    channel = Channel(market, found, integrated is not None)
    channel.assert_retailers_best(prices, margins)
    assert np.count_nonzero(margins) == 6 - ((channel.owned) & (market.stores == "A")).sum()
    for j in np.flatnonzero(margins):

        def nash(w, j=j):
            store, firm = market.stores[j], market.firms[j]
            retailer = channel.of_store(store, prices, w) - channel.of_store(store, prices, w, j)
            maker = channel.of_maker(firm, prices, w) - channel.of_maker(firm, prices, w, j)
            return max(retailer, 0) ** powers[firm] * max(maker, 0) ** (1 - powers[firm])

        assert_best(nash, margins, np.arange(len(margins)) == j)


@pytest.mark.parametrize(
    ("params", "model"),
    [
        ({"rho[segment]": 0.2, "rho[store]": 0.4}, {"nests": ["segment", "store"]}),
        ({"psi[log(income-prices)]": 2.0}, {"pairwise": "log(income - prices)", "epsilon_scale": 0.8}),
    ],
    ids=["nests within nests", "budgets"],
)
def test_margins_follow_the_fits_own_substitution(params, model):
    fit, table = fit_of(params, **model), PRODUCTS[PRODUCTS["market_ids"] == 1]
    sales, prices, firms, stores = (
        table[name].to_numpy() for name in ("shares", "prices", "firm_ids", "store")
    )
    slopes = fit.elasticities(1).to_numpy() * sales[:, None] / prices
    makes, sells = firms[:, None] == firms, stores[:, None] == stores
    retail = -np.linalg.solve(sells * slopes.T, sales)
    derived = slopes @ fit.passthrough(1, ownership="store").to_numpy()
    gains = np.eye(len(sales)) - fit.diversion(1, removal=True).to_numpy()[:, :-1]
    for conduct, markups in (
        (Cournot(), -(makes * np.linalg.inv(slopes).T) @ sales),
        (Vertical("store"), retail - np.linalg.solve(makes * derived.T, sales)),
        (Bargaining("store", 0.8), retail + np.linalg.solve(makes * gains, (sells * gains) @ retail) / 4),
    ):
        np.testing.assert_allclose(fit.markups(conduct=conduct)[table.index], markups, rtol=1e-9)
    outcome = fit.counterfactual(observed_conduct=conduct, markets=[1], cost_change=0.0)
    np.testing.assert_allclose(outcome.products["margin_retail"], retail, rtol=1e-9)


MODELS = [Cournot(0.3), Monopoly(), Competitive(), Vertical("store"), Bargaining("store", 0.7, {0: "A"})]


@pytest.mark.parametrize("conduct", MODELS, ids=repr)
def test_a_change_of_conduct_can_be_undone(fit, conduct):
    outcome = fit.counterfactual(conduct=conduct)
    assert outcome.converged and f"Bertrand() before, and {conduct} after" in outcome.summary()
    other = fit_of(products=PRODUCTS.assign(prices=outcome.prices, shares=outcome.shares))
    np.testing.assert_allclose(other.costs(conduct=conduct), fit.costs(), rtol=1e-9)
    back = other.counterfactual(observed_conduct=conduct, conduct=Bertrand())
    np.testing.assert_allclose(back.prices, PRODUCTS["prices"], rtol=1e-9)


@pytest.mark.parametrize("conduct", [Cournot(0.3), Bargaining("store"), Competitive()], ids=repr)
def test_passthrough_is_the_answer_to_a_small_cost(fit, conduct):
    rows, step = (PRODUCTS["market_ids"] == 1).to_numpy(), 1e-5 * (PRODUCTS["product_ids"] == 3)
    up, down = (fit.counterfactual(observed_conduct=conduct, cost_change=own).prices for own in (step, -step))
    np.testing.assert_allclose(fit.passthrough(1, conduct=conduct)[3], (up - down)[rows] / 2e-5, atol=1e-6)


def test_stages_add_up_and_a_vertical_merger_cuts_its_own_prices(fit):
    before, merged = Vertical("store"), Vertical("store", {0: "A"})
    for method in (fit.markups, fit.profits):
        parts = [method(conduct=before, stage=stage) for stage in ("wholesale", "retail")]
        np.testing.assert_allclose(sum(parts), method(conduct=before))
    np.testing.assert_allclose(fit.markups(conduct=before, stage="retail"), fit.markups(ownership="store"))
    outcome = fit.counterfactual(observed_conduct=before, conduct=merged)
    effects, table = outcome.effects, outcome.products
    assert effects["profit_wholesale_change"] + effects["profit_retail_change"] == pytest.approx(
        effects["profit_change"]
    )
    assert (table["price_change"][PRODUCTS.eval("firm_ids == 0 and store == 'A'")] < 0).all()
    rivals = table[PRODUCTS.eval("firm_ids == 0 and store == 'B'")]
    assert (rivals["margin_wholesale"] > rivals["margin_wholesale_before"]).all()


def test_mergers_removals_and_entry_under_other_conduct(fit):
    one = {1: 0, 2: 0}
    cartel = fit.counterfactual(observed_conduct=Cournot(), conduct=Monopoly(), remove=[4])
    merged = fit.counterfactual(observed_conduct=Cournot(), firm_ids=one, remove=[4])
    np.testing.assert_allclose(merged.prices, cartel.prices, rtol=1e-9)
    new = PRODUCTS[PRODUCTS["product_ids"] == 4]
    conduct = Bargaining("store", {0: 0.6, 1: 0.7, 2: 0.9})
    new = new.assign(mean_utility=fit.delta, marginal_cost=fit.costs(conduct=conduct)).reset_index(drop=True)
    same = fit.counterfactual(observed_conduct=conduct, remove=[4], add=new)
    np.testing.assert_allclose(same.prices[-3:], new["prices"], rtol=1e-9)


def assert_errors_match_differences(fit, ask):
    """The delta method against differences in the parameters."""
    sizes, vectors = np.linalg.eigh(fit.cov)
    steps = 1e-6 * (vectors * np.sqrt(np.maximum(sizes, 0))).T
    draws = pd.DataFrame(fit.values + np.vstack([steps, -steps]), columns=fit.labels)
    up, down = np.split(np.asarray(ask(fit.over(draws, summarise=False), False)), 2)
    np.testing.assert_allclose(ask(fit, True)["se"], np.linalg.norm(up - down, axis=0) / 2e-6, 1e-4, 1e-7)


@pytest.mark.parametrize("conduct", [Cournot(), Vertical("store", {0: "A"}), Bargaining("store")], ids=repr)
def test_standard_errors(fit, conduct):
    assert_errors_match_differences(fit, lambda of, se: of.markups(conduct=conduct, se=se))
    if not isinstance(conduct, Vertical):
        changes = {"observed_conduct": conduct, "firm_ids": {2: 1}}
        assert_errors_match_differences(
            fit, lambda of, _: of.counterfactual(**changes).tidy("products", "price")
        )


@pytest.mark.slow
def test_derivatives_of_derivatives_are_compiled(fit):
    nested, conduct = fit_of({"rho": 0.3}, nests="segment"), Vertical("store")
    assert_errors_match_differences(nested, lambda of, se: of.markups(conduct=conduct, se=se))
    assert_errors_match_differences(fit, lambda of, se: of.passthrough(1, conduct=conduct, se=se))


def weighted(market, prices, costs, kappa):
    weights = kappa[:, None] + (1 - kappa[:, None]) * admblp.conduct.ownership_matrix(market)
    return jnp.sum(weights * jax.jacfwd(lambda p: (p - costs) * market.quantities(p))(prices).T, axis=1)


@pytest.mark.slow
def test_all_follows_from_a_users_conditions(fit):
    own, known = Custom(weighted, params={"kappa": 0.4}), Bertrand(0.4)
    for ask in (
        lambda conduct: fit.markups(conduct=conduct, se=True),
        lambda conduct: fit.passthrough(1, conduct=conduct, se=True)[["estimate", "se"]],
        lambda conduct: (
            fit.counterfactual(observed_conduct=conduct, firm_ids={2: 1}, ad_valorem_tax=0.1).prices
        ),
    ):
        np.testing.assert_allclose(ask(own), ask(known), rtol=1e-7, atol=1e-12)


def test_conditions_need_not_be_linear_in_costs(fit):
    conduct = Custom(
        lambda market, prices, costs, rate: jnp.log(prices / costs) - rate, {"rate": "0.2 + tax"}
    )
    np.testing.assert_allclose(
        fit.costs(conduct=conduct), PRODUCTS.eval("prices / exp(0.2 + tax)"), rtol=1e-12
    )


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda fit: fit.costs(conduct="cournot"), "conduct must be a model"),
        (lambda fit: fit.costs(conduct=Cournot), "conduct must be a model"),
        (lambda fit: fit.costs(conduct=Cournot(0.2), ownership=0.3), "given twice"),
        (lambda fit: fit.costs(conduct=Monopoly(), ownership=0.3), "no bearing"),
        (lambda fit: fit.costs(conduct=Bertrand(Estimated())), r"no estimate of conduct\[ownership\]"),
        (lambda fit: fit.markups(stage="retail"), "have stages"),
        (lambda fit: fit.costs(conduct=Vertical("shop")), "no column 'shop'"),
        (lambda fit: fit.costs(conduct=Vertical("store", {0: "C"})), "unknown retailer"),
        (lambda fit: fit.costs(conduct=Vertical(integrated="x")), "true or false"),
        (lambda fit: fit.costs(conduct=Bargaining(weight=0)), "above 0"),
        (lambda fit: fit.costs(conduct=Bargaining(weight={0: 0.5})), "lacks 1, 2"),
        (lambda fit: fit.costs(conduct=lambda market: 0), r"function of \(market, prices, costs\)"),
        (lambda fit: fit.costs(conduct=lambda market, prices, costs: costs.sum()), "one condition for each"),
        (lambda fit: fit.costs(conduct=lambda market, prices, costs: np.log(costs)), "jax.numpy"),
        (lambda fit: fit.counterfactual(conduct=Cournot(), fixed_prices=[1]), "all held or all free"),
        (
            lambda fit: fit.counterfactual(conduct=lambda m, p, c: p - c, ad_valorem_tax="tax"),
            "one ad valorem",
        ),
    ],
)
def test_bad_input(fit, ask, message):
    with pytest.raises(ValueError, match=message):
        ask(fit)


def test_a_merger_with_an_unmeant_change_of_conduct_is_warned_of(fit):
    with pytest.warns(UserWarning, match="also hold a change to Cournot"):
        fit.counterfactual(firm_ids={2: 1}, conduct=Cournot())
