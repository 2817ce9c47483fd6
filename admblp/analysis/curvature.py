"""Second derivatives of demand and of profit, as quantities."""

from typing import Any

import numpy as np
import pandas as pd
from jax import Array
from jax.tree_util import Partial

from admblp.analysis.baseline import Baseline
from admblp.analysis.quantities import Quantity
from admblp.analysis.substitution import in_terms_of
from admblp.errors import DataError, ModelError, listing
from admblp.files.names import id_key, id_keys
from admblp.model import conduct
from admblp.model.market import Market
from admblp.runtime.arrays.namespace import xp
from admblp.runtime.blocks import Blocks


def _of_demand(market: Market, chosen: Blocks) -> Blocks:
    def gradient(prices: Array) -> Array:
        return chosen.rows @ market.quantity_jacobian(prices)

    return Blocks(markets={"matrix": xp.jacobian(gradient, market.products.prices)})


def _of_profit(market: Market, chosen: Blocks) -> Blocks:
    observed, kept, markups = market.products.prices, market.products.kept, conduct.markups(market)

    def gradient(prices: Array) -> Array:
        margins = chosen.rows * (markups + kept * (prices - observed))
        return chosen.rows * kept * market.quantities(prices) + margins @ market.quantity_jacobian(prices)

    return Blocks(markets={"matrix": xp.jacobian(gradient, observed)})


def hessian(base: Baseline, market: Any, products: Any, name: str, profit: bool) -> Quantity:
    base = base.only(market)
    shown = base.square("matrix", (f"{name} of", f"and {name} of"))
    known = id_keys(shown.axes[0].to_series())
    wanted = [id_key(own) for own in (products if pd.api.types.is_list_like(products) else [products])]
    if (unknown := [own for own in wanted if own not in known]) or not wanted:
        raise DataError(
            f"Market {market!r} has no product {listing(unknown) if unknown else 'in an empty list'}. Name "
            f"one or more of {listing(known)}."
        )
    if profit:
        if name != "prices":
            raise ModelError(f"The Hessian of profit is in prices. Leave out name={name!r}.")
        base.require_prices("Profits")
    demand, notes = (
        (base.demand(base.products(base.ownership())), []) if profit else in_terms_of(base, name, None)
    )
    chosen = Blocks(rows=base.layout.rows.pad(np.isin(known, wanted).astype(float)))
    function = Partial(_of_profit if profit else _of_demand)
    return base.quantity(function, demand, {"hessian": shown}, notes, chosen, differentiates=True)
