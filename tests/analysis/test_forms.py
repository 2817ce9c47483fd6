"""Constant expenditure, taxes in prices, levels of nests and one weight on rivals, against plain NumPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import admblp
from admblp.cli import main
from tests.support.by_hand import AGENTS, ByHand, jacobian, table

pytestmark = pytest.mark.filterwarnings("ignore")
TAXES = {"ad_valorem_tax": "vat", "unit_tax": "0.02 * product_ids"}
CASES = {
    "spending": {"spending": True},
    "taxed": {"taxed": True},
    "all": {"spending": True, "taxed": True, "sigma": 0.4, "rhos": {"segment": 0.4, "origin": 0.6}},
    "one level": {"spending": True, "rhos": {"segment": 0.4}},
    "three levels": {"rhos": {"segment": 0.2, "origin": 0.45, "size": 0.7}},
}


def model(spending=False, taxed=False, sigma=0.0, rhos=None, alpha=-2.0):
    price, rhos = "log(prices)" if spending else "prices", rhos or {}
    options = {"linear": f"{price} + x", "instruments": "w + z + I(w**2) + I(z**2) + I(x**2) + w:z"}
    options |= {"demand": "expenditure" if spending else "unit"} | (TAXES if taxed else {})
    params = {f"beta[{price}]": alpha}
    if sigma:
        options, params[f"sigma[{price}]"] = options | {"random": price, "agents": AGENTS}, sigma
    if rhos:
        options["nests"] = list(rhos) if len(rhos) > 1 else next(iter(rhos))
        params |= {f"rho[{name}]" if len(rhos) > 1 else "rho": value for name, value in rhos.items()}
    return options, params


def fitted(**case):
    options, params = model(**case)
    return admblp.Problem(table(), **options).evaluate(params)


def close(found, expected):
    assert_allclose(found, expected, rtol=1e-8, atol=1e-11)


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_everything_agrees_with_numpy(case):
    fit, rows = fitted(**case), table().query("market_ids == 1")
    hand, at = ByHand(rows, -2.0, **case), rows.index
    prices, firms = hand.prices, hand.firms
    sold, slopes = hand.quantities(prices), jacobian(hand.quantities, prices)
    close(fit.elasticities(1), slopes * prices / sold[:, None])
    close(fit.own_elasticities()[at], np.diag(slopes) * prices / sold)
    close(fit.aggregate_elasticities()[1], (slopes @ prices).sum() / sold.sum())
    in_x = jacobian(lambda x: hand.quantities(prices, fit.params["beta[x]"] * x), np.zeros(len(at)))
    close(fit.aggregate_elasticities("x")[1], (in_x @ rows["x"]).sum() / sold.sum())
    diversion = np.eye(len(at)) - slopes.T / np.diag(slopes)[:, None]
    close(fit.diversion(1).iloc[:, :-1], diversion)
    gains = np.array([hand.quantities(prices, -60 * own) - sold for own in np.eye(len(at))])
    close(fit.diversion(1, removal=True).iloc[:, :-1], np.eye(len(at)) + gains / sold[:, None])

    markups, costs = hand.markups(prices, firms), hand.costs(prices, firms)
    close(fit.costs()[at], costs)
    close(fit.markups(relative=True)[at], markups / (costs + markups))
    close(fit.profits()[at], markups * sold)
    close(fit.costs(ownership=0.5)[at], hand.costs(prices, firms, 0.5))
    close(fit.consumer_surplus()[1], hand.surplus(prices))
    merged = np.where(firms == 2, 1, firms)
    gained = (merged[:, None] == merged) & (firms[:, None] != firms)
    close(fit.upp({2: 1})[at], (diversion * gained) @ markups)
    steps = 1e-5 * np.eye(len(at))
    moves = [hand.costs(prices + step, firms) - hand.costs(prices - step, firms) for step in steps]
    assert_allclose(fit.passthrough(1), np.linalg.inv(np.transpose(moves) / 2e-5), atol=1e-7)

    outcome = fit.counterfactual(firm_ids={2: 1}, observed_ownership=0.3)
    after, costs, market = (
        outcome.prices[at].to_numpy(),
        hand.costs(prices, firms, 0.3),
        outcome.markets.loc[1],
    )
    close(hand.costs(after, merged, 0.3), costs)
    close(outcome.profits[at], hand.markups(after, merged, 0.3) * hand.quantities(after))
    close(market["profit_before"], hand.markups(prices, firms, 0.3) @ sold)
    close(market["surplus"], hand.surplus(after))
    close(market["tax_revenue"], ((1 - hand.kept) * after + hand.duty) @ hand.quantities(after))
    assert not {own.code for own in outcome.warnings} & {"approximate-surplus", "not-a-maximum"}


def test_surplus_is_the_area_under_quantities():
    fit, (nodes, weights) = fitted(**CASES["all"]), np.polynomial.legendre.leggauss(5)
    rises = [fit.counterfactual(prices=f"prices + {0.1 * (1 + node)}") for node in (*nodes, 1)]
    area = 0.1 * weights @ [own.markets["quantity"] for own in rises[:-1]]
    close(rises[-1].markets["surplus_change"], -area)


def test_a_counterfactual_keeps_or_replaces_the_observed_taxes():
    fit, products = fitted(taxed=True), table()
    same, free = fit.counterfactual(), fit.counterfactual(unit_tax=0, ad_valorem_tax=0)
    close(same.prices, products["prices"])
    close(same.effects[["tax_revenue_change", "profit_change"]], 0)
    close(free.effects["tax_revenue_change"], -same.effects["tax_revenue"])
    assert (free.prices < products["prices"]).all()


@pytest.mark.slow
def test_standard_errors_draws_and_saving(tmp_path):
    options, params = model(**CASES["all"])
    problem = admblp.Problem(table(), **options, supply=admblp.Supply("1 + w", ownership=np.float64(0.2)))
    problem.evaluate(params).save(tmp_path / "fit.admblp")
    fit = admblp.load(tmp_path / "fit.admblp")
    close(fit.costs(), fitted(**CASES["all"]).costs(ownership=0.2))
    close(fit.costs(), fit.params["gamma[1]"] + fit.params["gamma[w]"] * table()["w"] + fit.omega)

    fit = fitted(**CASES["all"] | {"sigma": 0.0})
    steps = 1e-5 * np.eye(len(fit.params))
    draws = fit.params.to_frame().T.iloc[[0] * 2 * len(steps)].reset_index(drop=True) + np.vstack(
        [steps, -steps]
    )
    rises = fit.over(draws, summarise=False).counterfactual(firm_ids={2: 1}).tidy()["mean_price_change"]
    slope = np.subtract(*np.split(rises.to_numpy(), 2)) / 2e-5
    found = fit.counterfactual(firm_ids={2: 1}).tidy().loc["mean_price_change", "se"]
    assert found == pytest.approx(np.sqrt(slope @ fit.cov @ slope), rel=1e-5)


@pytest.mark.slow
def test_simulated_markets_give_back_their_costs():
    options, params = model(**CASES["all"])
    products, params = table().drop(columns=["prices", "shares"]), params | {"beta[1]": 0.0, "beta[x]": 0.5}
    made = admblp.simulation.simulate(products, params, xi=0.0, costs=1.5, market_size=1000, **options)
    close(made.products.eval("prices * quantities / 1000"), made.products["shares"])
    problem = admblp.Problem(made.products.drop(columns="shares"), market_size=1000, **options)
    close(problem.evaluate(params).costs(), 1.5)


def test_a_model_file_takes_them(tmp_path):
    products = table(20).eval("shares = shares * (3 / prices) ** 4")
    products.assign(shares=products["shares"] / 2).to_csv(tmp_path / "products.csv", index=False)
    (tmp_path / "model.toml").write_text(
        '[data]\nproducts = "products.csv"\n[model]\nlinear = "log(prices)"\ninstruments = "w"\n'
        'demand = "expenditure"\nad_valorem_tax = 0.25\nunit_tax = "duty"\n[output]\nreport = false\n'
        "[counterfactuals.cartel]\nownership = 1\nobserved_ownership = 0.5\n"
    )
    with pytest.raises(SystemExit, match="0"):
        main(["fit", str(tmp_path / "model.toml"), "--output", str(tmp_path / "out")])
    spec = admblp.load(next((tmp_path / "out").glob("*.admblp"))).design.spec
    assert (spec.demand, spec.ad_valorem_tax, spec.unit_tax) == ("expenditure", 0.25, "duty")


def test_bad_input_is_named():
    products, spending = table(), model(spending=True)[0]
    sales = products.drop(columns="shares").assign(quantities=np.where(products["market_ids"] == 2, 9, 1))
    with pytest.raises(admblp.DataError, match=r"whole budget.*rows 16, 17.*market 2"):
        admblp.Problem(sales, market_size=100, **spending)
    with pytest.raises(admblp.DataError, match="zero or negative in row 3 "):
        admblp.Problem(products.assign(prices=products["prices"].mask(products.index == 3, 0)), **spending)
    with pytest.raises(admblp.DataError, match="Taxes take the whole price in rows 7, 15, 23"):
        admblp.Problem(products, unit_tax="5 * (product_ids == 7)", **spending)
    with pytest.raises(admblp.ModelError, match="depend on output"):
        admblp.Problem(products, supply=admblp.Supply("log(shares)"), **spending)
    with pytest.raises(admblp.ModelError, match="from 0 for competition"):
        fitted().costs(ownership=50)
    with pytest.warns(UserWarning, match="write log"):
        admblp.Problem(products, demand="expenditure")
