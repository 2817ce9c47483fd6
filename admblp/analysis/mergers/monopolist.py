"""The hypothetical monopolist test of a candidate market, with critical loss."""

import numbers
from typing import Any

import numpy as np
import pandas as pd

from admblp.analysis.arguments import Rows
from admblp.analysis.baseline import Baseline
from admblp.analysis.counterfactuals.counterfactual import counterfactual
from admblp.analysis.counterfactuals.scenario import Changes
from admblp.analysis.quantities import Outputs, Quantity, Shown
from admblp.design.checks import numeric
from admblp.design.conduct.models import Bargaining, Bertrand, Vertical
from admblp.display.cautions import Caution
from admblp.errors import ModelError
from admblp.runtime.arrays.namespace import xp
from admblp.runtime.trees import Floats

FIGURES = ["price_rise", "largest_rise", "profit_before", "profit_change", "critical_loss", "actual_loss"]


class _Test(Quantity):
    def remarks(self, values: Floats) -> list[Caution]:
        # It shows no surplus.
        return [own for own in super().remarks(values) if own.code != "approximate-surplus"]


def check_test(rows: Rows, products: Any, ssnip: float) -> Any:
    """(N,) which products are in the candidate market."""
    if isinstance(ssnip, bool) or not isinstance(ssnip, numbers.Real) or not 0 < float(ssnip) < 1:
        raise ModelError(f"ssnip is a relative rise in price between 0 and 1, such as 0.05, not {ssnip!r}.")
    if not (inside := rows.chosen(products, "products")).any():
        raise ModelError("The candidate market has no products. List their ids, or give a condition.")
    return inside


def hypothetical_monopolist(
    base: Baseline, products: Any, ssnip: float, observed: Any, model: Any
) -> Quantity:
    base.require_prices("Hypothetical monopolists")
    design = base.design
    inside, prices = check_test(rows := Rows(design), products, ssnip), numeric(design.table, "prices")
    codes, markets = np.unique(design.markets[inside], return_inverse=True)
    ids, at = design.products.market_ids[codes], design.layout.rows.positions[inside]
    # It owns the candidates and nothing else, and every other price stays where it is.
    common: dict[str, Any] = {"firm_ids": inside.astype(int), "ownership": {}, "observed_ownership": observed}
    if model is not None or (design.spec.supply and design.spec.supply.conduct):
        if isinstance(conduct := design.conduct(model, observed), Vertical | Bargaining):
            raise ModelError(f"Under {conduct.title}, a hypothetical monopolist has no one price to set.")
        # Whatever conduct gave the costs, it sets prices.
        common |= {"conduct": Bertrand(), "observed_conduct": conduct, "observed_ownership": None}
    best, uniform = (
        counterfactual(base, Changes.of(prices=np.where(inside, own, prices), markets=ids, **common))
        for own in (np.nan, (1 + ssnip) * prices)
    )

    def total(values: Any) -> Any:
        return xp.segment_sum(values[at], markets, len(ids))

    def figures(_: Any, best: Outputs, uniform: Outputs) -> Outputs:
        before, after = uniform["products sold_before"], uniform["products sold"]
        earned, rises = total(uniform["products profit_before"]), best["products price_change"][at]
        order = np.lexsort((rises.real, markets))
        spent = total(before * uniform["products price_before"])
        columns = [
            total(before * best["products price"]) / spent - 1,
            rises[order[np.cumsum(np.bincount(markets)) - 1]],
            earned,
            total(uniform["products profit"]) - earned,
            1 - earned / total(before * uniform["products markup"]),
            1 - total(after) / total(before),
        ]
        return {"figures": np.column_stack(columns)}

    shown = Shown("figures", slice(None), (ids, pd.Index(FIGURES, name="figure")))
    return _Test(figures, (best, uniform), {"hypothetical_monopolist": shown}, notes=rows.notes)
