"""Seeded random problems in PyBLP, and the check that they come over unchanged."""

import warnings

import numpy as np
import pandas as pd
import pytest

import admblp
from admblp.estimation.tasks import Options, prepare
from admblp.gmm.moments import Weighting
from admblp.gmm.objectives import linearise
from admblp.problem import design_of
from benchmarks.cases import quiet_pyblp

pyblp = quiet_pyblp()
TIGHT = {"absorb_method": "map", "absorb_options": {"tol": 1e-14}}
FEATURES = {
    "linear": [
        "prices + x",
        "prices + I(x**2) + C(brand)",
        "prices + x:prices + x",
        "log(prices) + exp(x/4)",
    ],
    "absorb": [None, "C(product_ids)", "C(product_ids) + C(region):C(late)"],
    "sigma": [None, "zero", "diagonal", "full", "sparse", "singular"],
    "demographics": [False, True],
    "rc_type": ["linear", "log", "logit"],
    "rho": [None, "one", "each"],
    "costs": [None, "linear", "log", "scale", "floor", "absorbed"],
    "ownership": [False, True],
    "errors": ["robust", "clustered", "unadjusted"],
    "method": ["1s", "2s"],
    "pairs": [None, "distance", "availability", "both"],
    "epsilon_scale": [1.0, 0.6],
}


def features(seed):
    """One level of each feature. Consecutive seeds go through each one's levels in a shuffled order."""
    chosen = {}
    for k, (name, levels) in enumerate(FEATURES.items()):
        order = np.random.default_rng([k, seed // len(levels)]).permutation(len(levels))
        chosen[name] = levels[order[seed % len(levels)]]
    return chosen


def tables(rng, markets=14):
    """Products in no order, with unequal markets, and their agents."""
    rows = [(t, j) for t in range(markets) for j in rng.permutation(7)[: 4 + t % 3]]
    products = pd.DataFrame(rows, columns=["period", "product_ids"]).sample(frac=1, random_state=rng)
    t, j, count = products["period"], products["product_ids"], len(products)
    x, w, xi = rng.normal(size=(3, count))
    products = products.assign(x=x, w=w, prices=3 + 0.3 * w + 0.03 * xi, market_ids="m" + t.astype(str))
    products = products.assign(firm_ids=j % 3, brand=rng.choice(list("abc"), count), region=t % 2, late=t > 6)
    products["clustering_ids"] = rng.integers(45, size=count)
    powers = np.exp(3.5 - 2 * products["prices"] + 0.3 * x + 0.1 * xi)
    products["shares"] = powers / (1 + powers.groupby(t).transform("sum"))
    for k, z in enumerate([w, w * x, *rng.normal(size=(13, count))]):
        products[f"demand_instruments{k}"] = z
    products["supply_instruments0"], products["supply_instruments1"] = x, x**2
    ids = rng.permutation(np.repeat(products["market_ids"].unique(), rng.integers(6, 9, markets)))
    agents = pd.DataFrame({"market_ids": ids, "weights": rng.uniform(1, 2, len(ids))})
    agents["weights"] /= agents.groupby("market_ids")["weights"].transform("sum")
    agents["income"], agents["age"] = rng.uniform(0.5, 2, (2, len(ids)))
    return products, agents.assign(**{f"nodes{k}": rng.normal(size=len(ids)) for k in range(3)})


def random_model(seed, **chosen):
    """A `pyblp.Problem`, the arguments of `solve` that state its model, and those that are `fit`'s here."""
    rng, own = np.random.default_rng(seed), features(seed) | chosen
    products, agents = tables(rng)
    options = TIGHT if "+" in (own["absorb"] or "") else {}
    formulations, model, given = [pyblp.Formulation(own["linear"], own["absorb"], **options), None], {}, {}
    if own["sigma"]:
        formulations[1] = pyblp.Formulation("1 + I(-prices) + x")
        model = {"agent_data": agents, "rc_types": ["linear", own["rc_type"], "linear"]}
        pattern = {
            "zero": np.zeros((3, 3)),
            "diagonal": np.diag([0, 1, 1]),
            "full": np.ones((3, 3)),
            "sparse": np.eye(3) + np.eye(3, k=-2),
            "singular": [[0, 0, 0], [1, 1, 0], [0, 1, 0]],
        }[own["sigma"]]
        given["sigma"] = pattern * rng.uniform(0.05, 0.2, (3, 3))
        if own["demographics"] or own["sigma"] == "zero":
            model["agent_formulation"] = pyblp.Formulation("1 + I(1/income) + age")
            pattern = [[0, 0, 1], [own["rc_type"] != "linear" and seed % 2, 1, 0], [0, 0, seed % 2]]
            given["pi"] = pattern * rng.uniform(0.05, 0.2, (3, 3))
        if own["pairs"] in ("availability", "both"):
            for k in range(6):
                agents[f"availability{k}"] = rng.choice([0, 0.5, 1], len(agents), p=[0.05, 0.25, 0.7])
        if own["pairs"] in ("distance", "both"):
            for k in range(6):
                agents[f"distance{k}"] = rng.uniform(0.5, 2, len(agents))
            model["agent_formulation"] = pyblp.Formulation(
                "1 + I(1/income) + age + distance + I(distance / income)"
            )
            pattern = [[1, 0], [0, own["rc_type"] == "linear"], [1, 0]]
            given["pi"] = np.c_[given.get("pi", np.zeros((3, 3))), pattern * rng.uniform(-0.2, -0.05, (3, 2))]
    if not own["rho"]:
        model["epsilon_scale"] = own["epsilon_scale"]
    else:
        products["nesting_ids"] = np.where(products["product_ids"] % 2, "odd", "even")
        given["rho"] = rng.uniform(0.1, 0.4, 2 if own["rho"] == "each" else 1)
    if own["ownership"]:
        matrix = pyblp.build_ownership(products, lambda f, g: 1 if f == g else 0.1 + 0.1 * (f < g))
        products = products.assign(**{f"ownership{k}": column for k, column in enumerate(matrix.T)})
    if own["costs"]:
        formula = "w + log(shares)" if own["costs"] == "scale" else "w"
        formulations.append(pyblp.Formulation(formula, "C(firm_ids)" if own["costs"] == "absorbed" else None))
        model["costs_type"] = "log" if own["costs"] in ("log", "floor") else "linear"
        given |= {"costs_bounds": (2.1, None)} if own["costs"] == "floor" else {}
    theirs = pyblp.Problem(formulations, products, **model)
    if own["costs"]:
        slopes = {"prices": -2.1, "log(prices)": -6.2, "prices*x": 0.02}
        given["beta"] = [slopes.get(str(term), np.nan) for term in theirs._X1_formulations]
    return theirs, given, {"method": own["method"], "errors": own["errors"]}


def close(ours, theirs, tolerance=1e-7):
    theirs = np.squeeze(np.asarray(theirs))
    assert np.isfinite(theirs).all()
    np.testing.assert_allclose(ours, theirs, tolerance, tolerance * np.abs(theirs).max(initial=0) / 100)


def agree(theirs, given, method="1s", errors="robust", after=True):
    """Assert that both packages give the same figures at these parameters, and return our fit."""
    inner = pyblp.Iteration("squarem", {"atol": 1e-14})
    options = {"method": method, "W_type": errors, "se_type": errors, "iteration": inner}
    results = theirs.solve(
        **given, **options, optimization=pyblp.Optimization("return"), check_optimality="gradient"
    )
    problem, start = admblp.from_pyblp(theirs, **given)
    vcov = admblp.Vcov("clustering_ids" if errors == "clustered" else None, small_sample=False)
    vcov = "unadjusted" if errors == "unadjusted" else vcov
    fit = problem.evaluate(start, method, vcov=vcov)
    assert fit.objective == pytest.approx(results.objective.item(), rel=1e-7, abs=1e-14)
    close(fit.xi, results.xi)

    # No two starting values are the same, so they tell which parameter is which.
    labels = {value: label for label, value in start.items()}
    searched = [labels[value] for value in results.theta.ravel()]
    assert sorted(searched) == sorted(start)
    order = searched + [label for label in problem.labels if label not in start]
    close(fit.params[order], results.parameters)
    covariance = results.parameter_covariances
    if errors == "unadjusted" and theirs.K3:
        # PyBLP takes its weights to be efficient, which they are not if ξ and ω are correlated.
        influence = np.linalg.solve(
            (left := results.moments_jacobian.T @ results.W) @ results.moments_jacobian, left
        )
        covariance = influence @ results.moments_covariances @ influence.T
    close(fit.se[order], np.sqrt(np.diag(covariance) / theirs.N))
    if searched:
        task, inverse = (
            prepare(design_of(problem), Options(start=start), True).task,
            np.linalg.inv(fit.weights),
        )
        point = linearise(task.model, task.space.start, Weighting(inverse, 0 * inverse), task.hint)
        close(pd.Series(2 * point.gradient, task.space.labels)[searched], results.gradient)
    if after:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*(approximation|costs are|like higher prices)")
            agree_afterwards(fit, results)
    return fit


def agree_afterwards(fit, results):
    theirs = results.problem
    market = theirs.unique_market_ids[1]
    close(fit.elasticities(market), results.compute_elasticities(market_id=market))
    close(fit.costs(), costs := results.compute_costs())
    # Where the marginal utility of price differs between products, PyBLP takes the first product's.
    # PyBLP's surplus leaves the scale of the shock out of the utilities.
    if theirs.epsilon_scale == 1 and (theirs.agents.demographics.ndim == 2 or not results.pi[1, -1]):
        agree_in_surplus(fit, results)
    firms = theirs.products.firm_ids[:, 0]
    firms = np.where(firms == theirs.unique_firm_ids[1], theirs.unique_firm_ids[0], firms)
    moving = any("shares" in term.names for term in theirs._X3_formulations)
    inner = pyblp.Iteration("simple", {"atol": 1e-13})
    prices = results.compute_prices(firms, costs=costs, iteration=inner, constant_costs=not moving)
    close(fit.counterfactual(firm_ids=firms, ownership={}).prices, prices)


def agree_in_surplus(fit, results):
    theirs = results.problem
    if all(
        str(term) in ("prices", "-prices", "-1*prices")
        for term in theirs._X1_formulations + theirs._X2_formulations
        if "prices" in term.names
    ):
        close(
            fit.consumer_surplus(),
            pd.Series(results.compute_consumer_surpluses()[:, 0], theirs.unique_market_ids)[fit.hhi().index],
        )
