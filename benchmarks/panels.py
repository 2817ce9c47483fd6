"""Two real scanner panels from Dominick's stores, as the R package bayesm distributes them.

    apt-get download r-cran-bayesm && dpkg -x r-cran-bayesm*.deb FOLDER && pip install rdata

Then set BAYESM to FOLDER. The market sizes and the owners of the juices are our assumptions.
"""

import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

JUICE_OWNERS = np.array([1, 1, 2, 1, 3, 3, 4, 5, 6, 7, 7])
# A store's market is this multiple of the most that it sold in a week.
JUICE_MARKET = 1.5


def available() -> bool:
    """Whether the data's folder has been named."""
    return "BAYESM" in os.environ


def _load(name: str) -> Any:
    import rdata

    if not available():
        raise SystemExit(f"BAYESM is not set.\n\n{__doc__}")
    path = Path(os.environ["BAYESM"], "usr/lib/R/site-library/bayesm/data", f"{name}.rda")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return rdata.read_rda(path)[name]


def _with_instruments(table: pd.DataFrame) -> pd.DataFrame:
    """Add own wholesale cost and its square, rivals' costs and promotions, and distances in cost."""
    table = table.reset_index(drop=True)
    cost, promoted = table["cost"], table["promoted"]
    parts = pd.DataFrame({"count": 1.0, "cost": cost, "square": cost**2, "promoted": promoted})
    sums = parts.groupby(table["market_ids"]).transform("sum")
    distances = sums["count"] * cost**2 - 2 * cost * sums["cost"] + sums["square"]
    columns = [cost, sums["cost"] - cost, sums["promoted"] - promoted, distances, cost**2]
    return table.assign(**{f"demand_instruments{k}": column for k, column in enumerate(columns)})


def juice() -> pd.DataFrame:
    """106,139 rows: 11 orange juices in 83 stores by week (Montgomery 1997), in cents an ounce."""
    raw = _load("orangeJuice")["yx"].rename(columns=str)
    brands, ounces = raw["brand"].astype(int), np.exp(raw["logmove"])
    markets = 1000 * raw["store"] + raw["week"]
    shelf = raw[[f"price{brand + 1}" for brand in range(len(JUICE_OWNERS))]].to_numpy()
    prices = 100 * shelf[np.arange(len(raw)), brands - 1]
    peaks = ounces.groupby(markets).transform("sum").groupby(raw["store"]).transform("max")
    columns = {"store": raw["store"], "week": raw["week"], "market_ids": markets, "product_ids": brands}
    columns |= {"firm_ids": JUICE_OWNERS[brands - 1], "prices": prices}
    columns |= {"cost": prices * (1 - raw["profit"] / 100), "deal": raw["deal"], "promoted": raw["feat"]}
    return _with_instruments(pd.DataFrame(columns | {"shares": ounces / (JUICE_MARKET * peaks)}))


def tuna() -> pd.DataFrame:
    """2,366 rows: 7 canned tunas in the whole chain by week (Chevalier, Kashyap and Rossi 2003)."""
    raw = _load("tuna").rename(columns=str)

    def brand(k: int) -> pd.DataFrame:
        columns = {"market_ids": raw["WEEK"], "product_ids": k, "firm_ids": k}
        columns |= {"prices": np.exp(raw[f"LPRICE{k}"]), "cost": np.exp(raw[f"LWHPRIC{k}"])}
        return pd.DataFrame(
            columns | {"promoted": raw[f"NSALE{k}"], "shares": raw[f"MOVE{k}"] / raw["FULLCUST"]}
        )

    return _with_instruments(pd.concat(map(brand, range(1, 8))))
