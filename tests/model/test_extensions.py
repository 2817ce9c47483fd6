"""A new taste distribution and a new conduct model each touch one place."""

import numpy as np
import pytest
from scipy.special import expit, logit

import admblp
from admblp.model import conduct, tastes
from admblp.runtime.arrays.namespace import xp
from tests.support import unbalanced

PRODUCTS, AGENTS = unbalanced.tables(markets=17)


def test_a_new_taste_distribution(monkeypatch):
    bounded = tastes.Distribution(
        lambda index: 1 / (1 + xp.exp(-index)), lambda taste: logit(min(taste, 0.9))
    )
    monkeypatch.setitem(tastes.DISTRIBUTIONS, "logistic", bounded)
    model = {"linear": "prices", "random": "x"}
    problem = admblp.Problem(PRODUCTS, agents=AGENTS, distributions={"x": "logistic"}, **model)
    fit = problem.evaluate({"sigma[x]": 0.8, "mu[x]": 0.3})
    for market, own in PRODUCTS.groupby("market_ids"):
        people = AGENTS[AGENTS["market_ids"] == market]
        powers = np.exp(
            fit.delta[own.index].to_numpy()[:, None] + np.outer(own["x"], expit(0.3 + 0.8 * people["nodes0"]))
        )
        np.testing.assert_allclose(
            powers / (1 + powers.sum(axis=0)) @ people["weights"], own["shares"], rtol=1e-10
        )


@pytest.mark.filterwarnings("ignore:.*costs are negative")
def test_a_new_conduct_model(monkeypatch):
    fit, bertrand = admblp.Problem(PRODUCTS, linear="prices + x").fit(), conduct._ownership

    def collusive(market):
        stakes, members = bertrand(market)
        return 0.7 * stakes + 0.3 * market.mask[:, None], members

    # This data set has shapes of its own, so no program from before the change is reused.
    monkeypatch.setattr(conduct, "_ownership", collusive)
    markups = fit.markups()
    for _, own in PRODUCTS.groupby("market_ids"):
        shares, firms = own["shares"].to_numpy(), own["firm_ids"].to_numpy()
        slopes = fit.params["beta[prices]"] * (np.diag(shares) - np.outer(shares, shares))
        weights = np.where(firms[:, None] == firms, 1.0, 0.3)
        np.testing.assert_allclose(markups[own.index], -np.linalg.solve(weights * slopes, shares), rtol=1e-9)
    np.testing.assert_allclose(fit.counterfactual(cost_change=0.0).prices, PRODUCTS["prices"], rtol=1e-9)
