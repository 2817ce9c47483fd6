"""Synthetic scanner data of any size, made with NumPy alone so that both libraries get the same table."""

import itertools
from collections.abc import Sequence

import numpy as np
import pandas as pd

SIGMA = {"sigma[prices]": 0.4, "sigma[x1]": 1.0, "sigma[x2]": 0.7}
START = dict.fromkeys(SIGMA, 0.5)
MODEL = {"linear": "1 + prices + x1 + x2", "random": "prices + x1 + x2"}


def scanner(sizes: Sequence[int], draws: int = 200, seed: int = 0) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Products in markets of these sizes, and one set of agents for all of them."""
    rng = np.random.default_rng(seed)
    counts = np.asarray(sizes)
    markets, starts = np.repeat(np.arange(len(counts)), counts), np.cumsum(counts) - counts
    x1, x2, w, xi = rng.standard_normal((4, len(markets)))
    # Markets differ in how spread out their products are, which is what identifies tastes.
    x1, x2, w = (column * rng.uniform(0.3, 1.5, len(counts))[markets] for column in (x1, x2, w))
    prices = 4 + 0.6 * w + 0.2 * x1 + 0.15 * xi
    delta = 2 - np.log(counts)[markets] - prices + 0.5 * x1 + 0.5 * x2 + 0.3 * xi
    # Draws with every pattern of signs make ±σ fit alike, so that both libraries have the same optimum.
    signs = np.array(list(itertools.product([1, -1], repeat=3)))
    nodes = (rng.standard_normal((-(-draws // 8), 1, 3)) * signs).reshape(-1, 3)[:draws]
    x, shares = np.column_stack([prices, x1, x2]) * list(SIGMA.values()), np.empty(len(markets))
    for start, count in zip(starts, counts, strict=True):
        rows = slice(start, start + count)
        powers = np.exp(delta[rows, None] + x[rows] @ nodes.T)
        shares[rows] = powers @ (1 / (1 + powers.sum(axis=0))) / draws

    def distances(values: np.ndarray) -> np.ndarray:
        first, second = ((np.bincount(markets, values**k) / counts)[markets] for k in (1, 2))
        return second - 2 * first * values + values**2

    instruments = [w, w**2, x1**2, x2**2, distances(w), distances(x1), distances(x2)]
    products = {"market_ids": markets, "product_ids": np.arange(len(markets)) - starts[markets]}
    products |= {"shares": shares, "prices": prices, "x1": x1, "x2": x2}
    products |= {f"demand_instruments{k}": column for k, column in enumerate(instruments)}
    agents = pd.DataFrame(nodes, columns=["nodes0", "nodes1", "nodes2"]).assign(weights=1 / draws)
    return pd.DataFrame(products), agents


DISTANCE_MODEL = {"linear": "1 + prices + x", "random": "x", "pairwise": "distance"}
DISTANCE_START = {"sigma[x]": 0.5, "psi[distance]": -0.5}


def shops(markets: int = 200, products: int = 30, agents: int = 500) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Shops and people in the plane, with their distances in PyBLP's wide columns. σ is 1, and ψ is −1."""
    rng = np.random.default_rng(0)
    x, w, xi = rng.standard_normal((3, markets, products))
    x = x * rng.uniform(0.3, 1.5, (markets, 1))
    sites, homes = (rng.standard_normal((markets, count, 2)) for count in (products, agents))
    distance = np.linalg.norm(sites[:, :, None] - homes[:, None], axis=-1)
    prices, nodes = 4 + 0.6 * w + 0.2 * x + 0.15 * xi, rng.standard_normal((markets, 1, agents))
    delta = 4 - np.log(products) - prices + 0.5 * x + 0.3 * xi
    powers = np.exp(delta[..., None] + x[..., None] * nodes - distance)
    shares = np.mean(powers / (1 + powers.sum(axis=1, keepdims=True)), axis=2)
    apart = [np.mean((own[:, :, None] - own[:, None]) ** 2, axis=2) for own in (w, x)]
    instruments = [w, x**2, *apart, distance.mean(axis=2), distance.std(axis=2)]
    columns = {"shares": shares, "prices": prices, "x": x}
    columns |= {f"demand_instruments{k}": column for k, column in enumerate(instruments)}
    table = pd.DataFrame({name: column.ravel() for name, column in columns.items()})
    people = pd.DataFrame({f"distance{j}": distance[:, j].ravel() for j in range(products)})
    return (
        table.assign(market_ids=np.repeat(np.arange(markets), products)),
        people.assign(
            market_ids=np.repeat(np.arange(markets), agents), nodes0=nodes.ravel(), weights=1 / agents
        ),
    )
