"""What a calibration is to match, checked, and what a model makes of it."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from admblp.analysis import pricing, substitution
from admblp.analysis.arguments import Rows
from admblp.analysis.baseline import Baseline, product_ids
from admblp.analysis.counterfactuals.ledger import market_sizes
from admblp.analysis.quantities import Quantity
from admblp.design.checks import column, id_codes, places
from admblp.design.design import Design
from admblp.errors import DataError, ModelError, suggestion
from admblp.files.names import id_key, id_keys
from admblp.runtime.trees import Codes, Floats

OUTSIDE = "outside"


class Target(NamedTuple):
    """A weighted mean of n figures of the model, each of one market."""

    name: str
    low: float
    high: float
    sources: list[Any]  # (n,) "margins", "elasticity", or the code of the market whose diversion it is
    cells: list[Any]  # (n,) where each figure is in its source
    markets: Codes  # (n,)
    weights: Floats  # (n,)


def span(given: Any, what: str) -> tuple[float, float]:
    """The ends of a number, or of a range (low, high)."""
    try:
        ends = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        ends = np.array(np.nan)
    if ends.shape not in ((), (2,)) or not np.isfinite(ends).all() or isinstance(given, bool):
        raise ModelError(f"{what} must be a finite number or a range (low, high), not {given!r}.")
    return float(ends.min()), float(ends.max())


def _in_market(design: Design, code: int) -> str:
    ids = design.products.market_ids
    return f" in market {ids[code]}" * (len(ids) > 1)


def _margin_ends(design: Design, given: Any) -> Floats:
    """(2, N) the lowest and the highest margin, missing where there is none."""
    table, rows = design.table, Rows(design)
    if isinstance(given, Mapping):
        ends, keys = np.full((2, len(table)), np.nan), id_keys(product_ids(table).to_series())
        for product, value in given.items():
            if not (own := keys == id_key(product)).any():
                raise DataError(f"margins names the unknown product {product!r}. {suggestion(product, keys)}")
            ends[:, own] = np.array(span(value, f"The margin of {product!r}"))[:, None]
        return ends
    if isinstance(given, pd.Series) and table.index.is_unique and given.index.isin(table.index).all():
        given = given.reindex(table.index)
    pair = isinstance(given, tuple | list) and len(given) == 2 and all(isinstance(own, str) for own in given)
    ends = np.array([rows.numbers(own, "margins", np.nan) for own in (given if pair else [given] * 2)])
    if (half := np.isnan(ends[0]) != np.isnan(ends[1])).any():
        raise DataError(
            f"margins have only one end of a range in {places(table, half)}. Give both, or neither."
        )
    return np.sort(ends, axis=0)


def _margins(design: Design, given: Any) -> list[Target]:
    table, (low, high) = design.table, _margin_ends(design, given)
    if (bad := (low <= 0) | (high >= 1)).any():
        percent = " They look like percentages: divide them by 100." * bool(1 < np.nanmin(low) < 100)
        raise DataError(
            f"margins must lie between 0 and 1, and do not in {places(table, bad)}. A margin is (price − "
            f"marginal cost) / price; leave it empty where it is not known.{percent}"
        )
    if np.isnan(low).all():
        raise DataError("margins is empty for every product. Give at least one, or leave it out.")
    ids, markets = product_ids(table), design.markets
    return [
        Target(
            f"margin of {ids[k]}{_in_market(design, markets[k])}",
            *(low[k], high[k], ["margins"], [k], markets[[k]], np.ones(1)),
        )
        for k in np.flatnonzero(~np.isnan(low))
    ]


def _elasticities(design: Design, given: Any) -> list[Target]:
    every, sizes, found = np.arange(len(design.products.market_ids)), market_sizes(design), []
    if isinstance(given, Mapping | pd.Series):
        wanted = [(every[[design.market_code(market)]], value) for market, value in given.items()]
    else:
        wanted = [(every, given)]
    for codes, value in wanted:
        low, high = span(value, "elasticity")
        if high >= 0:
            raise ModelError(
                f"elasticity is that of all the products' sales to a rise in all their prices, so it is "
                f"negative, as in -1.2; not {value!r}."
            )
        name = "market elasticity" + (_in_market(design, codes[0]) if len(codes) == 1 else ", on average")
        weights = sizes[codes] / sizes[codes].sum()
        found.append(Target(name, low, high, ["elasticity"] * len(codes), list(codes), codes, weights))
    return found


def _diversions(design: Design, given: Any, by: str | None) -> list[Target]:
    if isinstance(given, pd.DataFrame):
        given = {
            (source, to): value
            for source, row in given.iterrows()
            for to, value in row.dropna().items()
            if id_key(source) != id_key(to)
        }
    example = "{(from, to): ratio} or {(market, from, to): ratio}"
    if not isinstance(given, Mapping) or not all(isinstance(k, tuple) and len(k) in (2, 3) for k in given):
        raise ModelError(f"diversions must be {example}, or a table like that of `diversion`.")
    table, sizes, found = design.table, market_sizes(design), []
    every = id_keys(product_ids(table).to_series() if by is None else column(table, by))
    order = []
    for code in range(len(sizes)):
        own = design.markets == code
        keys = every[own] if by is None else id_keys(id_codes(table[own], by)[1].to_series())
        order.append({key: k for k, key in enumerate(keys)})
    for (*market, source, to), value in given.items():
        start, end, name = id_key(source), id_key(to), f"diversion from {source} to {to}"
        for key in {start, end} - {*every} - ({OUTSIDE} - {start}):
            other = " For firms or segments, name their column in `by`." * (by is None)
            raise DataError(f"diversions names {key!r}, which is unknown. {suggestion(key, every)}{other}")
        low, high = span(value, f"The {name}")
        if start == end or low <= 0 or high >= 1:
            raise DataError(f"The {name} is {value!r}. Give a fraction between 0 and 1, to another product.")
        codes = [design.market_code(market[0])] if market else list(range(len(sizes)))
        codes = [k for k in codes if start in order[k] and (end in order[k] or end not in every)]
        if not codes:
            raise DataError(f"There is no {name}: they are not in that market together. Leave it out.")
        cells = [(order[k][start], order[k].get(end, -1)) for k in codes]
        name += _in_market(design, codes[0]) if len(codes) == 1 else ", on average"
        found.append(
            Target(name, low, high, codes, cells, np.array(codes), sizes[codes] / sizes[codes].sum())
        )
    return found


class Targets:
    """M targets, made of E figures in all."""

    def __init__(
        self, design: Design, margins: Any, elasticity: Any, diversions: Any, by: str | None
    ) -> None:
        if by is not None and diversions is None:
            raise ModelError(
                "`by` names the groups that `diversions` are between. Give those, or leave it out."
            )
        self.by, self.each = by, list[Target]()
        self.each += [] if margins is None else _margins(design, margins)
        self.each += [] if elasticity is None else _elasticities(design, elasticity)
        self.each += [] if diversions is None else _diversions(design, diversions, by)
        self.names = [own.name for own in self.each]
        self.ends = np.array([(own.low, own.high) for own in self.each]).reshape(-1, 2)
        self.owners = np.repeat(np.arange(len(self.each)), [len(own.cells) for own in self.each])  # (E,)
        self.markets = np.array([k for own in self.each for k in own.markets], dtype=int)
        self.weights = np.array([weight for own in self.each for weight in own.weights])

    def _quantity(self, base: Baseline, source: Any) -> Quantity:
        if source == "margins":
            return pricing.margins(base, "lerner", None)
        if source == "elasticity":
            return substitution.aggregate_elasticities(base, "prices", 0.0, None)
        return substitution.diversion(base, base.design.products.market_ids[source], False, self.by)

    def figures(self, base: Baseline) -> Callable[[Floats], Floats]:
        """The weighted figures (E,) as a function of the parameters (K,)."""
        places = [pair for own in self.each for pair in zip(own.sources, own.cells, strict=True)]
        quantities = {source: self._quantity(base, source) for source in {source for source, _ in places}}

        def at(values: Floats) -> Floats:
            arrays = {key: own.view(own.at(values)).popitem()[1] for key, own in quantities.items()}
            return self.weights * np.array([arrays[source][cell] for source, cell in places])

        return at

    def total(self, figures: Floats) -> Floats:
        """(M,) the fitted values."""
        return np.bincount(self.owners, figures, len(self.each)).astype(float)
