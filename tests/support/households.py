"""A small, shuffled data set with markets of unequal size, for further moments."""

import numpy as np
import pandas as pd

MODEL = {"linear": "1 + prices + x", "random": "x", "interactions": {"prices": "income"}}
PARAMS = {"sigma[x]": 0.8, "pi[prices,income]": 0.3}


def agents(markets, seed):
    rng = np.random.default_rng(seed)
    ids = rng.permutation(np.repeat(markets, rng.integers(5, 9, len(markets))))
    table = pd.DataFrame({"market_ids": ids, "weights": rng.uniform(1, 2, len(ids))})
    table["weights"] /= table.groupby("market_ids")["weights"].transform("sum")
    table["nodes0"], table["income"], table["age"] = rng.normal([[0], [1], [4]], 0.8, (3, len(ids)))
    table["home"] = rng.choice(["north", "south"], len(ids))
    return table


def products():
    rng = np.random.default_rng(0)
    rows = [(t, j) for t in range(2001, 2013) for j in rng.permutation(6)[: 3 + t % 4]]
    table = pd.DataFrame(rows, columns=["market_ids", "product_ids"]).sample(frac=1, random_state=1)
    count = len(table)
    table["firm_ids"], table["segment"] = table["product_ids"] % 3, table["product_ids"] // 4
    table["origin"] = np.where(table["product_ids"] % 2, "north", "south")
    table["population"] = table["market_ids"] - 1995
    table["x"], table["w"] = rng.normal(size=(2, count))
    table["prices"] = 3 + 0.5 * table["w"] + rng.uniform(-0.3, 0.3, count)
    table["shares"] = 0.05 * np.exp(
        0.3 * table["x"] - 0.8 * (table["prices"] - 3) + rng.normal(0, 0.2, count)
    )
    table["demand_instruments0"], table["demand_instruments1"] = table["w"], table["x"] ** 2
    table["demand_instruments2"] = table["w"] * table["x"]
    table["supply_instruments0"] = table["x"]
    return table


PRODUCTS, AGENTS = products(), agents(np.arange(2001, 2013), 1)
