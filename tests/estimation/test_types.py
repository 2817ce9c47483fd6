"""Discrete types, against agents who are given those types and weights, and against simulated truth."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import admblp
from admblp import Integration, MicroMoment, ModelError, Problem, Supply, Survey, Vcov
from admblp.output.plots.people import distribution
from admblp.runtime import kernels
from admblp.simulation import simulate
from tests.support.people import AGENTS, PAIRS, PRODUCTS

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SHARED = {"linear": "1 + x + prices", "random": "x", "pairwise": "distance", "pairs": PAIRS}
KNOWN = {"sigma[x]": 0.5, "psi[distance]": -0.6, "beta[prices]": -2.0}
TYPES = {"tau[prices,2]": -0.7, "tau[prices,3]": 0.4, "log_odds[2]": 0.3, "log_odds[3]": -0.9}


def stated(params, **model):
    """The same model, with the types as demographics and their weights as data."""
    odds = np.exp([0, params["log_odds[2]"], params["log_odds[3]"]])
    types = pd.DataFrame({"type": [1, 2, 3], "two": [0, 1, 0], "three": [0, 0, 1], "mass": odds / odds.sum()})
    agents = AGENTS.merge(types, how="cross").eval("weights = weights * mass")
    values = {"pi[prices,two]": params["tau[prices,2]"], "pi[prices,three]": params["tau[prices,3]"]}
    problem = Problem(PRODUCTS, agents=agents, interactions={"prices": "two + three"}, **SHARED, **model)
    return problem, values | {label: value for label, value in params.items() if label not in TYPES}


@pytest.mark.parametrize("compiled", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize("nests", [None, "segment"])
def test_types_are_agents_whose_weights_move(nests, compiled, monkeypatch, tmp_path):
    model, moments = {"nests": nests, "supply": Supply("1 + w", instruments="x + site + I(x * x)")}, None
    if compiled:
        moments = [MicroMoment("age", 0.1, Survey("buyers", 300), mean="age * prices", given="inside")]
    else:
        monkeypatch.setattr(kernels, "WORTH_COMPILING", np.inf)
    params = KNOWN | TYPES | ({"rho": 0.3} if nests else {})
    problem = Problem(PRODUCTS, agents=AGENTS, discrete="prices", types=3, **SHARED, **model)

    def other(at):
        problem, values = stated(at, **model)
        return problem.evaluate(values, moments=moments, weights="2sls")

    fit, expected = problem.evaluate(params, moments=moments, weights="2sls"), other(params)
    assert_allclose(fit.objective, expected.objective, 1e-9)
    assert_allclose(fit.consumer_surplus(by="type"), expected.consumer_surplus(by="type"), 1e-9)
    fit.save(tmp_path / "fit.admblp")
    outcomes = [
        own.counterfactual(firm_ids={2: 1}) for own in (admblp.load(tmp_path / "fit.admblp"), expected)
    ]
    assert_allclose(*(own.effects for own in outcomes), 1e-8)
    values, weights = distribution(fit.design, fit.params, 1)
    assert_allclose(weights @ values, fit.tables["Types"]["weight"] @ np.array([-2.0, -2.7, -1.6]))

    up, down = (other(params | {"log_odds[2]": 0.3 + step}) for step in (1e-5, -1e-5))
    if compiled:
        objective = problem.objective(start=params, moments=moments, weights="2sls")
        slope = jax.grad(objective)(objective.start)[objective.labels.index("log_odds[2]")]
        assert_allclose(slope, (up.objective - down.objective) / 2e-5, 1e-6)
    direction = 1.0 * (fit.params.index == "log_odds[2]")
    monkeypatch.setattr(
        type(fit), "cov", pd.DataFrame(np.outer(direction, direction), fit.labels, fit.labels)
    )
    slopes = (up.consumer_surplus() - down.consumer_surplus()) / 2e-5
    assert_allclose(fit.consumer_surplus(se=True)["se"], np.abs(slopes), 1e-5)


@pytest.mark.parametrize(
    ("model", "words"),
    [
        ({"types": 3}, "Name those in `discrete`"),
        ({"discrete": "x", "types": 1}, "from 2 to"),
        ({"discrete": "0"}, "no terms"),
    ],
)
def test_errors(model, words):
    with pytest.raises(ModelError, match=words):
        Problem(PRODUCTS, **model)


def test_frac_refuses_types():
    with pytest.raises(ModelError, match="discrete types"):
        Problem(PRODUCTS, discrete="x").frac()


@pytest.mark.slow
@pytest.mark.parametrize("how", ["2s", "supply", "cue", "noise", "sample"])
def test_the_truth_is_recovered(how):
    rng, markets = np.random.default_rng(0), np.repeat(np.arange(300), 6)
    x, w = rng.normal(size=(2, len(markets))) * rng.uniform(0.4, 1.4, (2, 300))[:, markets]
    products = pd.DataFrame(
        {"market_ids": markets, "firm_ids": np.tile([0, 0, 1, 1, 2, 3], 300), "x": x, "w": w}
    )
    truth = {"tau[x,2]": 2.0, "tau[prices,2]": -0.5, "log_odds[2]": -0.8}
    truth |= {"beta[1]": 1.0, "beta[x]": -0.5, "beta[prices]": -1.0, "gamma[1]": 2.5, "gamma[w]": 0.4}
    model = {"linear": "1 + x + prices", "discrete": "x + prices", "supply": Supply("1 + w", instruments="x")}
    if how == "noise":
        model |= {"random": "w", "integration": Integration("monte_carlo", 30, shared=False)}
        truth |= {"sigma[w]": 0.5}
    xi, omega = rng.normal(0, 0.05, (2, len(markets)))
    data = simulate(products, truth, xi=xi, omega=omega, **model)
    table = data.products.join(
        admblp.instruments.differentiation(data.products, "x + w", version="quadratic")
    )
    rivals = " + ".join(table.columns[len(data.products.columns) :])
    model |= {"instruments": f"w + I(x ** 2) + I(x ** 3) + x:w + I(w ** 2) + abs(x) + {rivals}"}
    problem = Problem(table, **model | ({} if how == "supply" else {"supply": None}))
    if how == "sample":
        fit = problem.sample(chains=2, draws=300, warmup=150, progress=False)
    else:
        fit = problem.fit("cue" if how == "cue" else "2s", vcov=Vcov(simulation=how == "noise"))
    expected = data.truth.copy()
    if fit.params["tau[x,2]"] < 0:
        expected[["beta[x]", "beta[prices]"]] += expected[["tau[x,2]", "tau[prices,2]"]].to_numpy()
        expected[["tau[x,2]", "tau[prices,2]", "log_odds[2]"]] *= -1
    assert fit.converged and fit.se["log_odds[2]"] < 0.2
    assert (np.abs(fit.params - expected[fit.labels]) < 3.5 * fit.se).all()
