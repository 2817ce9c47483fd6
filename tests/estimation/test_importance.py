"""Agents that are drawn by their chance of buying."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import admblp
from admblp.estimation.importance import _resample
from tests.support.people import AGENTS, PAIRS, PRODUCTS
from tests.support.theirs import close

# Few people buy, and those who do are unusual.
RARE = PRODUCTS.assign(shares=PRODUCTS["shares"] / 30)
MODEL, PARAMS = {"linear": "prices + x", "random": "1 + x"}, {"sigma[1]": 2.5, "sigma[x]": 1.0}


@given(st.integers(0, 10**6), st.integers(2, 60))
def test_weights_are_positive_and_keep_their_total(seed, draws):
    rng = np.random.default_rng(seed)
    weights, buying = rng.uniform(0.1, 1, 100), rng.uniform(size=100) ** 8 * (np.arange(100) > 10)
    chosen, masses = _resample(weights, weights * buying, np.arange(100) % 5, draws, rng)
    assert len(set(chosen)) == len(chosen) <= draws and (masses > 0).all()
    close(masses.sum(), weights.sum(), 1e-12)


@pytest.mark.slow
def test_they_are_more_accurate_than_as_many_plain_draws():
    def delta(rule):
        return admblp.Problem(RARE, **MODEL, integration=admblp.Integration(*rule)).evaluate(PARAMS)

    exact, problem = delta(("product", 40)), admblp.Problem(RARE, **MODEL)
    sampled = problem.importance_sampling(exact, 100).evaluate(PARAMS)
    errors = [np.std(own.delta - exact.delta) for own in (sampled, delta(("sobol", 100, 0, False)))]
    assert errors[0] < errors[1] / 2 and abs(np.mean(sampled.delta - exact.delta)) < 0.05
    close(sampled.consumer_surplus(units="utils"), exact.consumer_surplus(units="utils"), 0.1)


@pytest.mark.slow
def test_pairs_and_types_follow_their_agents_and_are_saved(tmp_path):
    model = {"random": "x", "pairwise": "distance", "pairs": PAIRS, "agents": AGENTS.drop(columns="nodes0")}
    problem = admblp.Problem(PRODUCTS, linear="prices + x", discrete="x", **model)
    values = {"sigma[x]": 0.3, "psi[distance]": -1.5, "tau[x,2]": 0.5, "log_odds[2]": 0.7}
    first = problem.evaluate(values)
    problem.importance_sampling(first, 200).evaluate(values).save(tmp_path / "fit.admblp")
    fit = admblp.load(tmp_path / "fit.admblp")
    assert np.abs(fit.delta - first.delta).max() < 0.15
    agents = fit.agents(3)
    close(agents["weights"].groupby(agents["type"]).sum(), np.exp([0, 0.7]) / (1 + np.exp(0.7)), 1e-12)


def test_it_needs_a_fit_and_more_agents_than_it_keeps():
    problem = admblp.Problem(PRODUCTS, random="x", agents=AGENTS)
    with pytest.raises(admblp.ModelError, match="needs more than that"):
        problem.importance_sampling(None, 10)
    with pytest.raises(admblp.ModelError, match="needs a first fit"):
        problem.importance_sampling({"sigma[x]": 1}, 5)
