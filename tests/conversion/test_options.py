"""The less common options of costs, weights and output give PyBLP's figures."""

import json

import numpy as np
import pytest

import admblp
from admblp.runtime import kernels
from tests.support.command_line import run
from tests.support.theirs import agree, close, pyblp, random_model, tables

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
PRODUCTS = tables(np.random.default_rng(0))[0]
BETA = {"beta": [np.nan, -2, np.nan]}


def with_costs(costs, products=PRODUCTS, absorb=None, **options):
    return pyblp.Problem(
        [pyblp.Formulation("prices + x"), None, pyblp.Formulation(costs, absorb)], products, **options
    )


@pytest.mark.parametrize("form", ["linear", "log"])
def test_a_ceiling_on_costs(form, tmp_path):
    theirs, given = (
        with_costs("w", absorb="C(firm_ids)", costs_type=form),
        BETA | {"costs_bounds": (2.1, 2.7)},
    )
    agree(theirs, given, after=False).save(tmp_path / "fit.admblp")
    fit = admblp.load(tmp_path / "fit.admblp")
    assert {"costs-above-ceiling", "costs-below-floor"} <= {own.code for own in fit.warnings}
    results = theirs.solve(**given, method="1s", optimization=pyblp.Optimization("return"))
    close(fit.omega_fe, results.omega_fe)
    close(fit.counterfactual(cost_change=0.0).prices, PRODUCTS["prices"])


@pytest.mark.parametrize("costs", ["w", "w + log(shares)"])
def test_cost_terms_that_are_no_instruments(costs, tmp_path):
    products = PRODUCTS.assign(supply_instruments2=1.0, supply_instruments3=PRODUCTS["w"] ** 3)
    products = products.assign(demand_instruments15=1.0, demand_instruments16=products["x"])
    agree(with_costs(costs, products, add_exogenous=False), BETA).save(tmp_path / "fit.admblp")
    fit = admblp.load(tmp_path / "fit.admblp")
    assert "Instrumented in costs: w" in fit.summary()
    moved = fit.counterfactual(characteristics={"w": "w + 1"}, fixed_prices=True)
    close(moved.costs, fit.costs() + fit.params["gamma[w]"])


def test_endogenous_costs_are_refused_where_they_cannot_work():
    with pytest.raises(admblp.ModelError, match="'x', which no cost term uses"):
        admblp.Problem(PRODUCTS, supply=admblp.Supply("w", endogenous="x"))
    problem = admblp.Problem(PRODUCTS, supply=admblp.Supply("w", endogenous="w"))
    with pytest.raises(admblp.ModelError, match="Supply's endogenous w"):
        problem.optimal_instruments(problem.evaluate({"beta[prices]": -2}))


def kind(name, **options):
    return (
        name
        if name == "unadjusted"
        else admblp.Vcov("clustering_ids" if name == "clustered" else None, **options)
    )


@pytest.mark.parametrize(
    ("weights", "errors", "centred"),
    [
        ("unadjusted", "robust", True),
        ("robust", "clustered", True),
        ("clustered", "robust", False),
        ("robust", "robust", False),
    ],
)
def test_weights_of_their_own_kind(weights, errors, centred):
    theirs = pyblp.Problem(pyblp.Formulation("prices + x"), PRODUCTS)
    results = theirs.solve(W_type=weights, se_type=errors, center_moments=centred)
    options = {"vcov": kind(errors, small_sample=False), "weights_vcov": kind(weights), "centred": centred}
    fit = admblp.from_pyblp(theirs)[0].fit(**options)
    close(fit.params, results.beta)
    close(fit.objective, results.objective)
    close(fit.se, results.beta_se)
    assert fit.converged and "(weights: " in fit.summary()
    assert np.isclose(fit.j_test.statistic, fit.objective) == (weights == errors)


def test_iterating_uncentred_weights_gives_the_same_estimates():
    problem = admblp.Problem(PRODUCTS, instruments="w + w:x + I(w**2)")
    centred, fit = problem.fit("iterated"), problem.fit("iterated", centred=False)
    assert fit.converged
    close(fit.params, centred.params, 1e-6)
    close(fit.objective, centred.objective / (1 + centred.objective / len(PRODUCTS)), 1e-6)
    with pytest.raises(admblp.ModelError, match="out of 'cue'"):
        problem.fit("cue", centred=False)


def test_a_model_file_takes_them(tmp_path):
    PRODUCTS.to_csv(tmp_path / "sales.csv", index=False)
    (tmp_path / "model.toml").write_text(
        '[data]\nproducts = "sales.csv"\n[supply]\ncosts = "w"\nceiling = 2.7\nendogenous = "w"\n'
        '[estimate]\nweights_vcov = { cluster = "clustering_ids" }\ncentred = false\n'
        "[output]\nreport = false\n"
    )
    run("fit", tmp_path / "model.toml")
    found = json.loads((tmp_path / "model-results" / "result.json").read_text())
    problem = admblp.Problem(PRODUCTS, supply=admblp.Supply("w", ceiling=2.7, endogenous="w"))
    close(found["objective"], problem.fit(weights_vcov=kind("clustered"), centred=False).objective, 1e-6)


def test_hessians(monkeypatch):
    monkeypatch.setattr(kernels, "WORTH_COMPILING", np.inf)
    chosen = {"linear": "log(prices) + exp(x/4)", "absorb": None, "sigma": "diagonal", "rho": "each"}
    theirs, given, _ = random_model(0, **chosen, costs=None, pairs="both", ownership=True)
    results = theirs.solve(
        **given, method="1s", optimization=pyblp.Optimization("return"), check_optimality="gradient"
    )
    problem, start = admblp.from_pyblp(theirs, **given)
    fit = problem.evaluate(start)
    ids = fit.elasticities("m1").index
    for name in ("prices", "x"):
        close(fit.hessian("m1", ids[1], name), results.compute_demand_hessians(name, "m1")[1])
    close(
        fit.hessian("m1", ids[:2], profit=True),
        results.compute_profit_hessians(market_id="m1")[:2].sum(axis=0),
    )
    with pytest.raises(admblp.DataError, match="no product none"):
        fit.hessian("m1", "none")


def test_a_hessian_has_standard_errors():
    fit = admblp.Problem(PRODUCTS).fit()
    product, share = PRODUCTS.query("market_ids == 'm1'")[["product_ids", "shares"]].to_numpy()[0]
    table = fit.hessian("m1", int(product), se=True)
    alpha, bend = fit.params["beta[prices]"], share * (1 - share) * (1 - 2 * share)
    close(
        table[["estimate", "se"]].iloc[0], [alpha**2 * bend, abs(2 * alpha * bend) * fit.se["beta[prices]"]]
    )


def test_calibration_keeps_the_ceiling():
    supply = admblp.Supply("1", ceiling=2.5)
    fit = admblp.calibrate(PRODUCTS, params={"beta[prices]": -2}, supply=supply)
    close(fit.omega + fit.params["gamma[1]"], fit.costs().clip(upper=2.5))
