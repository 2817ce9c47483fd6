"""Small synthetic panels in plain NumPy. The price coefficient is −1."""

import numpy as np
import pandas as pd


def logit(utility, markets):
    powers = pd.DataFrame(np.exp(np.asarray(utility)))
    return (powers / (1 + powers.groupby(np.asarray(markets)).transform("sum"))).to_numpy()


def panel(seed=0, markets=60, products=6, sigma=0.0):
    """Logit demand, with a normal taste for x if `sigma`. Price is endogenous; w shifts it."""
    rng, size = np.random.default_rng(seed), markets * products
    t = pd.DataFrame({"market_ids": np.arange(size) // products, "product_ids": np.arange(size) % products})
    t["firm_ids"] = t.product_ids % 3
    t["x"], t["w"] = rng.normal(size=(2, size))
    xi = 0.3 * rng.normal(size=size)
    t["prices"] = 3 + 0.5 * t.w + 0.3 * xi
    nodes, weights = np.polynomial.hermite_e.hermegauss(15)
    utility = (1 + t.x - t.prices + xi).to_numpy()[:, None] + sigma * np.outer(t.x, nodes)
    t["shares"] = logit(utility, t.market_ids) @ (weights / weights.sum())
    sx, sw = (t.groupby("market_ids")[c].transform("sum") for c in "xw")
    for k, z in enumerate([t.w, sx, sw, t.w**2, t.x**2, t.w * sw, t.x * sx]):
        t[f"demand_instruments{k}"] = z
    return t


def instrumented(seed, markets, products, instruments, effects=0.0):
    """Logit demand in price alone, with many instruments and optional product effects."""
    rng, size = np.random.default_rng(seed), markets * products
    z, xi = rng.normal(size=(size, instruments)), 0.3 * rng.normal(size=size)
    t = pd.DataFrame(z).add_prefix("demand_instruments")
    t["market_ids"], t["product_ids"] = np.divmod(np.arange(size), products)
    t["prices"] = 6 + 0.7 * z.sum(axis=1) / np.sqrt(instruments) + 0.3 * xi
    utility = xi - t.prices + effects * rng.normal(size=products)[t.product_ids]
    return t.assign(shares=logit(utility, t.market_ids)[:, 0], firm_ids=t.product_ids % 3)
