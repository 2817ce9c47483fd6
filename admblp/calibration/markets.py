"""A spreadsheet of products as a design, although it may not say how large the potential market is."""

from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any, NamedTuple

import numpy as np

from admblp.calibration.targets import span
from admblp.design.checks import id_codes, numeric
from admblp.design.design import Design
from admblp.design.products import ROUNDING, by_index, id_names, with_default_names
from admblp.design.specification import Specification, Supply
from admblp.display.cautions import Caution
from admblp.errors import ModelError, listing, require_choice
from admblp.files.reading import read_table
from admblp.results.calibration import outside_shares
from admblp.runtime.devices import Compute
from admblp.runtime.trees import Codes, Floats

TABLES = ("agents", "pairs", "compute")
OF_ESTIMATION = ("instruments", "endogenous", "timing")
# Shares of total sales can miss one by this much, through rounding or a row of "others" that was left out.
LOST_TO_ROUNDING = 0.075


class Outside(NamedTuple):
    """What is known of the outside shares of T markets."""

    ends: Floats  # (2, T) the lowest and the highest; stand-ins where they are unknown
    unknown: Codes | None  # (T,) which unknown share each market has
    source: str


def _specification(model: Mapping[str, Any], ownership: Any) -> Specification:
    for name in model:
        require_choice("keyword", name, [*(item.name for item in fields(Specification)), *TABLES])
    given = {name: value for name, value in model.items() if name not in TABLES and value is not None}
    if idle := [name for name in OF_ESTIMATION if name in given]:
        raise ModelError(f"A calibration estimates nothing, so it takes no {listing(idle)}. Leave that out.")
    spec = Specification(**given, instruments="", endogenous=())
    if spec.supply is not None and spec.supply.instruments:
        raise ModelError(
            "A calibration estimates nothing, so its supply side takes no instruments. Drop them."
        )
    if ownership is not None and spec.supply is not None and spec.supply.ownership is not None:
        raise ModelError("ownership is given twice: by itself and in `supply`. Keep one.")
    if ownership is None and spec.supply is None:
        return spec
    supply = replace(spec.supply or Supply(), instruments="")
    return replace(spec, supply=supply if ownership is None else replace(supply, ownership=ownership))


def read_markets(
    products: Any, model: Mapping[str, Any], ownership: Any, outside: Any
) -> tuple[Design, Outside]:
    """The design, with half of each market outside where that share is yet to be set."""
    spec = _specification(model, ownership)
    table = read_table(by_index(products), labels=id_names(spec))
    columns = {key: given for key, given in spec.columns.items() if not key.startswith(("weights", "nodes"))}
    named, sources = with_default_names(table, columns, "products")
    if "market_ids" not in named:
        table, named = table.assign(market_ids=1), named.assign(market_ids=1)
    markets, prices = id_codes(named, "market_ids")[0], numeric(named, "prices")
    if model.get("linear") is None:
        # Equal prices leave no room for a constant.
        constant = "0 + " * bool(np.ptp(prices) <= 1e-6 * np.abs(prices).max())
        spec = replace(spec, linear=constant + ("log(prices)" if spec.expenditure else "prices"))
    if spec.expenditure and (prices == 1).all():
        raise ModelError(
            "Every price is 1, so log(prices) is all zeros. Any other level serves, such as 100."
        )
    sized, counted = spec.market_size is not None or "market_size" in named, "quantities" in named
    shares = numeric(named, sources["shares"]) if "shares" in named else None
    # Shares of total sales, as fractions or as percentages, say nothing of the outside good.
    totals = np.ones(1) if shares is None else np.bincount(markets, shares)
    whole = any(((totals >= 0.995 * one) & (totals <= (1 + ROUNDING) * one)).all() for one in (1, 100))
    if sized and counted:
        if outside is not None:
            raise ModelError(
                "The market size and the quantities fix the outside share. Drop it or outside_share."
            )
        if whole and spec.market_size is None:
            spec = replace(spec, market_size="market_size")
    elif spec.market_size is not None and shares is not None:
        size = spec.market_size
        table = table.assign(market_size=numeric(named, size) if isinstance(size, str) else float(size))
        spec = replace(spec, market_size=None)
    relative = not (sized and counted) and (whole or outside is not None) and (counted or shares is not None)
    if relative:
        sold = numeric(named, "quantities") * prices**spec.expenditure if counted else None
        sales: Any = sold if shares is None else shares
        with np.errstate(all="ignore"):
            halves = np.nan_to_num(sales / np.bincount(markets, np.abs(sales))[markets] / 2)
        table = table.assign(**{sources.get("shares", "shares"): halves})
        if sold is not None:
            table = table.assign(market_size=2 * np.bincount(markets, sold)[markets])
    design = Design(
        spec, table, model.get("agents"), model.get("compute") or Compute(), pairs=model.get("pairs")
    )
    if not design.has_prices:
        raise ModelError("A calibration needs demand to depend on prices. Use them in `linear`.")
    known = np.tile(outside_shares(design), (2, 1))
    design.require_reach(sales=not relative)
    if not relative:
        return design, Outside(known, None, "data")
    if outside is None or isinstance(outside, str):
        require_choice("outside_share", outside or "unknown", ["unknown", "common"])
        return design, Outside(known, np.arange(known.shape[1]) * (outside != "common"), "targets")
    low, high = span(outside, "outside_share")
    if not 0 < low <= high < 1:
        raise ModelError(
            f"outside_share is a fraction of the potential market between 0 and 1, not {outside!r}."
        )
    return design, Outside(np.tile([[low], [high]], known.shape[1]), None, "given")


def outside_notes(design: Design, outside: Outside) -> list[Caution]:
    """A warning if the outside share is only what rounded shares of total sales would leave over."""
    said = any(own.code == "no-outside-good" for own in design.notes)
    if said or outside.source != "data" or "quantities" in design.table:
        return []
    if (largest := outside.ends.max()) > LOST_TO_ROUNDING:
        return []
    text = (
        f"The shares add up to {1 - largest:.1%}, so only {largest:.1%} of the potential market is taken to "
        "buy nothing. If they are shares of total sales, rounded or without the smallest firms, give "
        "outside_share a value, or 'unknown'."
    )
    return [Caution("no-outside-good", text)]
