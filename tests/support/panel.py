"""A small logit panel with an endogenous price, whose coefficient is −1."""

import warnings

import numpy as np
import pandas as pd

LINEAR = "1 + x + prices"


def panel():
    rng, size = np.random.default_rng(0), 240
    table = pd.DataFrame({"market_ids": np.arange(size) // 6, "product_ids": np.arange(size) % 6})
    x, w, v, xi = rng.normal(size=(4, size))
    prices = 4 + 0.5 * w + 0.2 * v + 0.1 * xi
    powers = pd.Series(np.exp(2 + 0.5 * x - prices + 0.3 * xi))
    table = table.assign(firm_ids=table["product_ids"] % 3, x=x, w=w, prices=prices)
    table["shares"] = powers / (1 + powers.groupby(table["market_ids"]).transform("sum"))
    rivals = table.groupby("market_ids")["x"].transform("sum") - x
    return table.assign(demand_instruments0=w, demand_instruments1=v, demand_instruments2=rivals)


def heard(call):
    """What `call` returns, and the text of its warnings by code."""
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        result = call()
    return result, {own.message.code: str(own.message) for own in seen if hasattr(own.message, "code")}
