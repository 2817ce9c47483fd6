"""Small markets of unequal size with manufacturers and retailers, and their demand in plain NumPy."""

import numpy as np
import pandas as pd

import admblp

TRUTH = {"sigma[prices]": 0.15, "sigma[x]": 0.6, "beta[1]": 4.0, "beta[prices]": -1.5, "beta[x]": 0.5}
MODEL = {"linear": "1 + prices + x", "random": "prices + x"}


def tables(markets=3, seed=0):
    """Three manufacturers sell at two retailers; each market lacks a few of the products."""
    rng = np.random.default_rng(seed)
    rows = [(t, j, j % 3, "AB"[j // 3 % 2]) for t in range(markets) for j in range(t % 2, 7)]
    products = pd.DataFrame(rows, columns=["market_ids", "product_ids", "firm_ids", "store"])
    products[["x", "w", "z0", "z1", "z2"]] = rng.normal(size=(len(products), 5))
    products["segment"], products["prices"] = (
        products["product_ids"] % 2,
        4 + 0.3 * products["w"] + rng.normal(0, 0.2, len(products)),
    )
    products["shares"] = rng.uniform(0.03, 0.08, len(products))
    products["tax"] = 0.05 * products["firm_ids"]
    agents = pd.DataFrame({"weights": 1 / 6, "nodes0": rng.normal(size=6), "nodes1": rng.normal(size=6)})
    return products.sample(frac=1, random_state=1), agents.assign(income=rng.uniform(8, 20, 6))


PRODUCTS, AGENTS = tables()


def fit_of(params=(), products=PRODUCTS, **model):
    """The model at known parameters."""
    problem = admblp.Problem(
        products, agents=AGENTS, instruments="w + z0 + z1 + z2 + z0 * z1", **MODEL | model
    )
    values = TRUTH | dict(params)
    return problem.evaluate(
        {label: values[label] for label in problem.labels if label in values},
        vcov=admblp.Vcov(small_sample=False),
    )


class Plain:
    """One market of a fit of `MODEL`, with any nests in "segment", or with budgets and log prices."""

    def __init__(self, fit, market, rho=0.0, budget=False):
        self.rows = (PRODUCTS["market_ids"] == market).to_numpy()
        table, self.rho, self.budget = PRODUCTS[self.rows], rho, budget
        self.firms, self.stores, self.tax = (table[name].to_numpy() for name in ("firm_ids", "store", "tax"))
        self.term, self.nests = np.log if budget else np.asarray, np.eye(2)[table["segment"]]
        mean = fit.delta[self.rows].to_numpy() + 1.5 * self.term(table["prices"].to_numpy())
        self.rest = mean[:, None] + 0.6 * np.outer(table["x"], AGENTS["nodes1"])
        self.slopes = -1.5 + 0.15 * AGENTS["nodes0"].to_numpy()

    def sales(self, prices, without=None):
        odds = np.exp((self.rest + self.term(prices)[:, None] * self.slopes) / (1 - self.rho))
        if without is not None:
            odds[without] = 0
        totals = self.nests.T @ odds
        shares = odds * (self.nests @ totals**-self.rho) @ (1 / (1 + (totals ** (1 - self.rho)).sum(axis=0)))
        return shares / len(self.slopes) / (prices if self.budget else 1.0)
