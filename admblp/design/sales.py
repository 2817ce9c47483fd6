"""What a share is a share of, and what the seller keeps of a price."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from admblp.design.checks import finite, numeric, places
from admblp.design.formulas.expressions import parse
from admblp.design.formulas.formula import Formula, evaluate
from admblp.design.specification import Specification
from admblp.display.cautions import Caution
from admblp.errors import DataError
from admblp.files.names import find_column
from admblp.model.market import Products, Taxes, Terms
from admblp.runtime.arrays.namespace import uncompiled
from admblp.runtime.trees import Codes, Floats

# Even duties on tobacco seldom reach this multiple of the seller's price.
LIKE_A_PERCENTAGE = 4.5


def positive_prices(prices: Floats, table: pd.DataFrame) -> Floats:
    """`prices` (N,), unless some would buy an endless quantity."""
    if (bad := prices <= 0).any():
        raise DataError(
            f"Prices are zero or negative in {places(table, bad)}, and under demand='expenditure' a quantity "
            "is spending over price. Correct them."
        )
    return prices


def require_within_budget(table: pd.DataFrame, shares: Floats, markets: Codes) -> None:
    """Raise an error for markets whose value `shares` (N,) leave nothing for the outside good."""
    totals = np.bincount(markets, shares)
    if (full := totals[markets] >= 1 - 1e-12).any():
        raise DataError(
            f"Spending takes up the whole budget or more (up to {totals.max():.4g} times it) in "
            f"{places(table, full)}. Under demand='expenditure', a share is price times quantity over the "
            "budget, and `market_size` is that budget in money, with the outside good's part. Enlarge it, or "
            "check the units."
        )


def units_per_share(spec: Specification, table: pd.DataFrame, variable: Collection[str]) -> Terms | None:
    """1 / price (N, 1) as a function of the `variable`; None under unit demand."""
    if not spec.expenditure:
        return None
    return Formula({"units": parse("1 / prices", "demand")}).terms(table, variable)


def log_price_notes(products: Products) -> list[Caution]:
    """A warning if spending is modelled with other terms in price than multiples of its logarithm."""
    if not products.expenditure:
        return []
    with uncompiled():
        prices = products.prices
        if all(
            np.allclose(2 * terms.slope(2 * prices), terms.slope(prices), rtol=1e-9, atol=0)
            for terms in (products.priced, products.random)
        ):
            return []
    return [
        Caution(
            "expenditure-without-log",
            "Constant-expenditure demand follows from utility in the logarithm of price, and this model has "
            "other terms in price. They are used as written. For the usual model, write log(prices).",
        )
    ]


def kept_of(rate: Floats, table: pd.DataFrame) -> Floats:
    """(N,) the fraction of each price that is left after an ad valorem tax at this `rate` (N,)."""
    if (rate <= -1).any():
        raise DataError(
            f"ad_valorem_tax is -1 or less in {places(table, rate <= -1)}. It is a fraction: 0.1 is 10%."
        )
    return 1 / (1 + rate)


def observed_tax(spec: Specification, table: pd.DataFrame, name: str) -> Floats:
    """(N,) the problem's "unit_tax" or "ad_valorem_tax": one number, a column or an expression."""
    if not isinstance(given := getattr(spec, name), str):
        return np.full(len(table), float(given or 0.0))
    if find_column(table.columns, given):
        return numeric(table, given)
    values = np.broadcast_to(evaluate(parse(given, name), table), len(table)).astype(float)
    return finite(values, table, name, "Give it a number there, if only 0.")


def read_taxes(spec: Specification, table: pd.DataFrame) -> Taxes | None:
    """The taxes (N,) that are in the table's prices, if the model has any."""
    if not spec.taxed:
        return None
    kept: Any = kept_of(observed_tax(spec, table, "ad_valorem_tax"), table)
    unit: Any = observed_tax(spec, table, "unit_tax")
    return Taxes(kept, unit)


def tax_notes(kept: Any) -> list[Caution]:
    """A warning if the ad valorem rates that leave sellers `kept` (N,) of prices look like percentages."""
    if (rate := 1 / float(np.min(kept)) - 1) < LIKE_A_PERCENTAGE:
        return []
    text = (
        f"ad_valorem_tax is as high as {rate:.4g}, which is a tax of {rate:,.0%}. It is a fraction: if you "
        f"meant {rate:.4g}%, divide it by 100."
    )
    return [Caution("tax-like-percentage", text)]


def require_revenue(products: Products, table: pd.DataFrame) -> None:
    """Raise an error where taxes leave the seller nothing of a positive price."""
    if products.taxes is not None and (bad := (products.net_prices <= 0) & (products.prices > 0)).any():
        raise DataError(
            f"Taxes take the whole price in {places(table, bad)}. Prices are what consumers pay, (the "
            "seller's price + unit_tax) × (1 + ad_valorem_tax): check the units."
        )
