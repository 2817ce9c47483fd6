"""A small industry with nests, a lognormal taste for price and costs that rise with sales, in plain NumPy."""

import functools

import numpy as np
import pandas as pd

import admblp

MODEL = {
    "linear": "1 + x",
    "random": "I(-prices) + x",
    "distributions": {"I(-prices)": "lognormal"},
    "interactions": {"I(-prices)": "income"},
    "nests": "nesting_ids",
    "supply": admblp.Supply("1 + x + w + log(shares)", form="log"),
}
PARAMS = {
    "sigma[I(-prices)]": 0.2,
    "sigma[x]": 0.8,
    "mu[I(-prices)]": 0.3,
    "pi[I(-prices),income]": -0.15,
    "rho": 0.35,
}


def price_taste(agents):
    return -np.exp(np.asarray(0.3 + 0.2 * agents["nodes0"] - 0.15 * agents["income"]))


def choices(delta, prices, x, nests, agents):
    """Shares (J,) and expected utilities (I,) at PARAMS."""
    utility = delta[:, None] + np.outer(prices, price_taste(agents)) + np.outer(x, 0.8 * agents["nodes1"])
    powers = np.exp(utility / 0.65)
    totals = (nests[:, None] == nests) @ powers
    whole = 1 + np.sum(totals[np.unique(nests, return_index=True)[1]] ** 0.65, axis=0)
    return powers * totals**-0.35 / whole @ np.asarray(agents["weights"]), np.log(whole)


def market(rng, name, count, people):
    (x, w, xi, omega), (a, b, income) = rng.normal(size=(4, count)), rng.normal(size=(3, people))
    agents = pd.DataFrame({"market_ids": name, "weights": rng.dirichlet(np.full(people, 9.0))})
    agents = agents.assign(nodes0=a, nodes1=b, income=income - income.mean() + rng.normal(), rich=income > 0)
    firms, nests, x = np.arange(count) % 3, rng.integers(2, size=count), x * rng.uniform(0.3, 1)
    delta, prices = 2 + 0.7 * x + 0.03 * xi, np.full(count, 3.0)
    arrays = {name: column.to_numpy() for name, column in agents.items()}
    for _ in range(60):
        shares = choices(delta, prices, x, nests, arrays)[0]
        slopes = np.array(
            [choices(delta, prices + 1e-20j * e, x, nests, arrays)[0].imag for e in np.eye(count)]
        )
        markups = np.linalg.solve(-1e20 * slopes * (firms[:, None] == firms), shares)
        prices += 0.25 * (np.exp(0.9 + 0.1 * x + 0.15 * w + 0.01 * omega) * shares**0.03 + markups - prices)
    table = {"market_ids": name, "product_ids": [f"p{k}" for k in range(count)], "firm_ids": firms}
    table |= {"nesting_ids": nests, "x": x, "w": w, "prices": prices}
    table["shares"] = choices(delta, prices, x, nests, agents)[0]
    same, mean = nests[:, None] == nests, agents["income"].mean()
    shifters = [w**2, x**2, same.sum(1), same @ x, same @ w, np.full(count, mean), w * mean]
    table |= {f"demand_instruments{k}": z for k, z in enumerate([w, *shifters])}
    table |= {f"supply_instruments{k}": z for k, z in enumerate(shifters)}
    return pd.DataFrame(table), agents


@functools.cache
def tables():
    """Unequal markets, with shuffled rows under an index of their own."""
    rng = np.random.default_rng(0)
    parts = [market(rng, f"m{t:02}", rng.integers(3, 9), rng.integers(5, 9)) for t in range(24)]
    products, agents = (
        pd.concat(own, ignore_index=True).sample(frac=1, random_state=0) for own in zip(*parts, strict=True)
    )
    return products.set_axis(products.index * 2 + 100), agents


@functools.cache
def fit():
    products, agents = tables()
    return admblp.Problem(products, agents=agents, **MODEL).evaluate(PARAMS)


def logit_table():
    """Plain logit in log price, with product and market effects and an unbalanced panel."""
    rng = np.random.default_rng(1)
    table = pd.DataFrame(
        [(t, k) for t in range(12) for k in range(6) if (t + k) % 5], columns=["market_ids", "product_ids"]
    )
    x, w, xi = rng.normal(size=(3, len(table)))
    size = np.array([1.0, 3, 2, 5, 4, 2.5])[table["product_ids"]]
    prices = np.exp(0.5 + 0.2 * w)
    powers = pd.Series(
        np.exp(-1.5 + 0.3 * size + 0.05 * table["market_ids"] - 3 * np.log(prices) + 0.5 * x + 0.1 * xi)
    )
    shares = powers / (1 + powers.groupby(table["market_ids"]).transform("sum"))
    table = table.assign(firm_ids=table["product_ids"] // 2, x=x, size=size, prices=prices, shares=shares)
    return table.assign(demand_instruments0=w, market_size=100 + 50 * table["market_ids"]).sample(
        frac=1, random_state=2
    )


@functools.cache
def logit_fit():
    return admblp.Problem(logit_table(), linear="log(prices) + x", absorb="product_ids + market_ids").fit(
        "1s"
    )
