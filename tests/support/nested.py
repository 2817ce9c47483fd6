"""Markets of six products in two nests, with a normal taste for x and many instruments."""

import numpy as np
import pandas as pd

LINEAR = "1 + x + prices"


def panel(markets=60, sigma=0.0):
    rng, (nodes, weights) = np.random.default_rng(3), np.polynomial.hermite_e.hermegauss(11)
    x, w, xi = rng.normal(size=(3, markets, 6))
    prices = 3 + 0.5 * w + 0.1 * xi
    powers = np.exp((1 + x - prices + 0.3 * xi)[..., None] + sigma * x[..., None] * nodes)
    shares = powers / (1 + powers.sum(axis=1, keepdims=True)) @ weights / weights.sum()
    rivals = [own.sum(axis=1, keepdims=True) - own for own in (x, w)]
    columns = {"x": x, "w": w, "prices": prices, "shares": shares}
    columns |= {f"demand_instruments{k}": z for k, z in enumerate([w, w**2, x**2, x * rivals[0], *rivals])}
    market, product = np.divmod(np.arange(x.size), 6)
    ids = {"market_ids": market, "product_ids": product, "firm_ids": product % 3, "nest": product % 2}
    return pd.DataFrame(ids | {name: own.ravel() for name, own in columns.items()})
