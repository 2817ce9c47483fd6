"""A small, awkward data set: unequal markets and agent counts, string ids, shuffled rows."""

import numpy as np
import pandas as pd

MODEL = {
    "linear": "0 + prices + x",
    "absorb": "product_ids + region",
    "random": "prices + x",
    "interactions": {"x": "income"},
    "correlated": True,
}
PARAMS = {"sigma[prices]": 0.4, "sigma[x,prices]": -0.3, "sigma[x]": 0.9, "pi[x,income]": 0.5}


def tables(seed=0, markets=40):
    rng = np.random.default_rng(seed)
    products, agents = [], []
    for market in range(markets):
        count, people = rng.integers(1, 13) if market else 12, rng.integers(5, 30) if market else 30
        ids = rng.choice(14, count, replace=False)
        x, w, xi = rng.normal(size=(3, count))
        x, nodes, income = (
            x * rng.uniform(0.5, 2),
            rng.normal(size=(people, 2)),
            rng.normal(market % 3 - 1, 1, people),
        )
        prices, weights = 3 + 0.8 * w + 0.1 * xi, rng.dirichlet(np.full(people, 5.0))
        tastes = np.array([[0.4, 0], [-0.3, 0.9]]) @ nodes.T + np.outer([0, 0.5], income)
        powers = np.exp((0.05 * ids - prices + 0.5 * x + 0.1 * xi)[:, None] + np.c_[prices, x] @ tastes)
        near = [((a[:, None] - a) * (b[:, None] - b)).mean(axis=1) for a, b in ((x, x), (w, w), (x, w))]
        instruments = [w, w**2, x**2, x * w, x * income.mean(), *near]
        own = {"market_ids": f"m{market}", "product_ids": [f"p{k}" for k in ids], "region": f"r{market % 7}"}
        own |= {"firm_ids": ids % 4, "clustering_ids": [f"c{market % 9}-{k % 4}" for k in ids]}
        own |= {"shares": powers / (1 + powers.sum(axis=0)) @ weights, "prices": prices, "x": x}
        products.append(pd.DataFrame(own | {f"demand_instruments{k}": z for k, z in enumerate(instruments)}))
        columns = {"weights": weights, "nodes0": nodes[:, 0], "nodes1": nodes[:, 1], "income": income}
        agents.append(pd.DataFrame({"market_ids": f"m{market}"} | columns))
    return tuple(
        pd.concat(parts, ignore_index=True).sample(frac=1, random_state=1) for parts in (products, agents)
    )
