"""The product table under its default column names, with checked ids and shares."""

import functools
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from admblp.design.checks import column, cross, id_codes, numeric, places
from admblp.design.formulas.formula import parse_terms
from admblp.design.layout import ranks
from admblp.design.ownership import among, matrix_columns
from admblp.design.pairs.wide import PLACE
from admblp.design.sales import positive_prices, require_within_budget
from admblp.design.specification import DEFAULT_COLUMNS, Specification
from admblp.display.cautions import Caution, warn, warn_unused
from admblp.errors import DataError, ModelError, listing
from admblp.files.names import find_column, id_keys
from admblp.files.reading import read_table
from admblp.gmm.labels import aligned
from admblp.runtime.trees import Codes, Floats

# Joins the ids of a market that several columns define.
JOINER = " / "
# How far from one rounded shares of total sales may sum.
ROUNDING = 0.05
# From pandas 3 a later edit of the user's table cannot reach a shallow copy.
COPIES_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3


class ProductTable(NamedTuple):
    """N products in T markets, in the user's order."""

    table: pd.DataFrame  # the user's columns, and the default names beside them
    sources: dict[str, str]  # the user's name for each default column
    markets: Codes  # (N,)
    market_ids: pd.Index  # (T,)
    shares: Floats  # (N,)
    kept: NDArray[np.bool_]  # over the user's rows: false where a zero share was dropped
    notes: list[Caution]


def id_names(spec: Specification) -> list[str]:
    """The columns that the model uses as ids, which files must not parse as numbers."""
    supply, names = spec.supply, list(spec.levels)
    for default, given in spec.columns.items():
        if default.endswith("_ids"):
            names += [given] if isinstance(given, str) else list(given)
    for formula in (spec.absorb, supply and supply.absorb):
        terms = parse_terms(formula or "", False, "absorb")
        names += [factor.expression.source for term in terms for factor in term]
    if supply and supply.conduct:
        names += map(supply.conduct.arguments.get, ("ownership", "retailers"))
    return [name for name in [*names, supply and supply.ownership] if isinstance(name, str)]


def with_default_names(
    table: pd.DataFrame, columns: Mapping[str, Any], name: str
) -> tuple[pd.DataFrame, dict[str, str]]:
    """A copy of the table that also holds its columns under their default names, and where each came from."""
    if table.columns.has_duplicates:
        repeated = listing(table.columns[table.columns.duplicated()].unique())
        raise DataError(f"The {name} have more than one column called {repeated}. Rename or drop the copies.")
    if not len(table):
        raise DataError(f"The {name} table has no rows. Check the filter or the file that it came from.")
    table, sources = table.copy(deep=not COPIES_ON_WRITE).rename(columns=str), {}
    added: dict[str, Any] = {}
    for default in dict.fromkeys([*DEFAULT_COLUMNS, *columns]):
        given = columns.get(default)
        if given is not None and not isinstance(given, str):
            added[default] = _joined(table, list(given), name)
        elif found := (column(table, given, name).name if given else find_column(table.columns, default)):
            sources[default], added[default] = str(found), table[found]
    return table.assign(**added), sources


def _joined(table: pd.DataFrame, names: list[str], name: str) -> NDArray:
    parts = [id_codes(table, wanted, name) for wanted in names]
    codes = functools.reduce(cross, [part for part, _ in parts])
    first = np.unique(codes, return_index=True)[1]
    keys = zip(*(id_keys(ids.to_series())[part[first]] for part, ids in parts), strict=True)
    joined = np.array([JOINER.join(key) for key in keys], dtype=object)
    if len(set(joined)) < len(joined):
        raise DataError(f"The ids in {listing(names)} contain '{JOINER}', which joins them. Replace it.")
    return joined[codes]


def numbered(table: pd.DataFrame, stem: str) -> list[str]:
    """The columns `stem0`, `stem1`, ... that a table has, in the order of their numbers."""
    pattern = re.compile(stem.replace("_", "[ _]*") + r"[ _]*(\d*)", re.IGNORECASE)
    found = [(int(match[1] or 0), name) for name in table.columns if (match := pattern.fullmatch(name))]
    return [name for _, name in sorted(found)]


def by_index(source: Any) -> Any:
    """A dict of Series with the same labels, in the order of the first. Anything else is left as it is."""
    if not (
        isinstance(source, Mapping) and source and all(isinstance(own, pd.Series) for own in source.values())
    ):
        return source
    index = next(iter(source.values())).index
    return {
        name: aligned(own, index, f"'{name}'") if len(own) == len(index) else own
        for name, own in source.items()
    }


def read_products(source: Any, spec: Specification) -> ProductTable:
    """Read and check the products."""
    columns = {key: given for key, given in spec.columns.items() if not key.startswith(("weights", "nodes"))}
    table, sources = with_default_names(
        read_table(by_index(source), labels=id_names(spec)), columns, "products"
    )
    _require(table, "market_ids", "Name the column or columns that define markets, as in")
    markets, market_ids = id_codes(table, "market_ids")
    _refuse_availability(table, spec)
    if spec.market_size is not None or ("shares" not in table and "market_size" in table):
        implied = _from_quantities(table, spec.market_size, markets)
        if spec.expenditure:
            # Rows without sales need no price.
            implied[implied != 0] *= _prices(table[implied != 0])
        if "shares" in table and not np.allclose(
            pd.to_numeric(table["shares"], errors="coerce").astype(float), implied, 1e-3, 0
        ):
            warn_unused(
                f"The column '{sources['shares']}'", "`market_size` makes other shares of the quantities"
            )
        table["shares"] = implied
        sources["shares"] = "shares"
    _require(
        table, "shares", "For quantities, give `market_size`. If shares have another name, say so, as in"
    )
    shares, notes = numeric(table, sources["shares"]), []
    kept = shares != 0 if spec.zero_shares == "drop" else np.ones(len(shares), dtype=bool)
    if kept.any() and not kept.all():
        notes.append(
            Caution(
                "zero-shares-dropped",
                f"Dropped {np.sum(~kept):,} of {len(kept):,} rows with zero shares: {places(table, ~kept)}. "
                "Those are the products with the lowest unobserved quality, so the estimates may suffer from "
                "selection bias.",
            )
        )
        warn(notes)
        if (names := matrix_columns(table)) and not spec.names(names[0]):
            rows = table[names].apply(pd.to_numeric, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
            table[names] = among(rows, markets, kept)
        table, shares = table.assign(**{PLACE: ranks(markets)})[kept], shares[kept]
        markets, market_ids = id_codes(table, "market_ids")
    if spec.expenditure:
        _prices(table)
        require_within_budget(table, shares, markets)
    _check_shares(table, sources["shares"], shares, markets, market_ids, spec.market_size is not None)
    notes += _outside_notes(shares, markets) + _nest_notes(table, spec) + _case_notes(table, spec)
    if "product_ids" in table:
        pairs = cross(markets, id_codes(table, "product_ids")[0])
        if (repeated := np.bincount(pairs)[pairs] > 1).any():
            raise DataError(
                f"Duplicate rows: products {listing(table['product_ids'][repeated].unique())} appear more "
                f"than once in a market, in {places(table, repeated)}. Remove or add up the copies, or "
                "define markets by more columns, as in columns={'market_ids': ['country', 'year']}."
            )
    return ProductTable(table, sources, markets, market_ids, shares, kept, notes)


def _prices(table: pd.DataFrame) -> Floats:
    _require(table, "prices", "demand='expenditure' needs prices; name them, as in")
    return positive_prices(numeric(table, "prices"), table)


def _refuse_availability(table: pd.DataFrame, spec: Specification) -> None:
    """PyBLP's `availability0`, ... belong to the agents."""
    first = find_column(table.columns, "availability0")
    if first and not spec.names(first):
        values = table[numbered(table, "availability")]
        if (values.notna() & ~values.isin([1])).any(axis=None):
            raise ModelError(
                f"The products have PyBLP's columns {listing(values.columns, 3)}, which say what each "
                "consumer can choose. Put them in `agents`, or drop them."
            )


def _nest_notes(table: pd.DataFrame, spec: Specification) -> list[Caution]:
    """In PyBLP, a column `nesting_ids` is enough to make the model a nested logit."""
    if spec.nests or not (name := find_column(table.columns, "nesting_ids")) or spec.names(name):
        return []
    return [
        Caution(
            "nests-unused",
            f"The products have a column '{name}', but the model has no nests. For a nested logit, as in "
            f"PyBLP, pass nests='{name}'; otherwise drop the column.",
        )
    ]


def _case_notes(table: pd.DataFrame, spec: Specification) -> list[Caution]:
    """Warnings about owners, markets and nests whose names differ only in case or spaces."""
    notes = []
    for wanted in ("firm_ids", "market_ids", *spec.levels):
        if (name := find_column(table.columns, wanted)) and table[name].dtype.kind == "O":
            ids = pd.Series(np.unique(id_keys(table[name].drop_duplicates())), dtype=object)
            loose = ids.map(lambda own: "".join(own.casefold().split()))
            if len(alike := ids[loose.duplicated(keep=False) & (ids.str.len() > 1)]):
                text = (
                    f"'{name}' has ids that differ only in case or spaces, and they count as different: "
                    f"{listing(map(repr, alike[loose[alike.index].sort_values().index]), 6)}. If they are "
                    "one, spell them alike."
                )
                notes.append(Caution("similar-ids", text))
    return notes


def _outside_notes(shares: Floats, markets: Codes) -> list[Caution]:
    if (typical := np.median(np.bincount(markets, shares))) < 0.995:
        return []
    return [
        Caution(
            "no-outside-good",
            f"The shares of a typical market sum to {typical:.6g}, which leaves next to nothing for the "
            "outside good. If they are rounded shares of total sales, the estimates mean nothing: divide "
            "sales by the potential market.",
        )
    ]


def _require(table: pd.DataFrame, default: str, remedy: str) -> None:
    try:
        column(table, default)
    except DataError as error:
        raise DataError(f"{error} {remedy} columns={{'{default}': 'name'}}.") from None


def _from_quantities(table: pd.DataFrame, market_size: str | float | None, markets: Codes) -> Floats:
    _require(table, "quantities", "A market size needs quantities; name them, as in")
    if isinstance(market_size, str | None):
        sizes = numeric(table, market_size or "market_size")
    else:
        sizes = np.full(len(table), float(market_size))
    typical = (np.bincount(markets, sizes) / np.bincount(markets))[markets]
    if (bad := ~(sizes > 0) | ~np.isclose(sizes, typical, rtol=1e-9, atol=0)).any():
        raise DataError(
            "The market size must be positive and the same within a market, and is not in "
            f"{places(table, bad)}. Give the number of potential purchases in each market."
        )
    return numeric(table, "quantities") / sizes


def _check_shares(
    table: pd.DataFrame, name: str, shares: Floats, markets: Codes, market_ids: pd.Index, sized: bool
) -> None:
    if (shares < 0).any():
        raise DataError(
            f"'{name}' is negative in {places(table, shares < 0)}. Shares must be positive: correct them."
        )
    if (shares == 0).any():
        raise DataError(
            f"'{name}' is zero in {places(table, shares == 0)}, and the model never predicts a zero share. "
            "Aggregate products or markets, or pass zero_shares='drop', which risks selection bias."
        )
    totals = np.bincount(markets, shares)
    if not (full := totals >= 1 - 1e-12).any():
        return
    typical = np.median(totals)
    if np.allclose(totals[full], 1, atol=1e-3) or abs(typical - 1) < ROUNDING:
        cause = "They leave no outside good: divide sales by the potential market, not by total sales."
    elif sized:
        cause = "The quantities exceed the market size: enlarge it, or look for repeated or total rows."
    elif abs(typical / 100 - 1) < ROUNDING:
        cause = "They look like percentages with no outside good: divide sales by the potential market."
    elif totals.max() < 100 and typical > 2:
        cause = "They look like percentages: divide them by 100. If they are not, enlarge the market size."
    else:
        cause = (
            "The outside good needs a share too: enlarge the market size, or look for repeated or total rows."
        )
    raise DataError(
        f"'{name}' sum to one or more (up to {totals.max():.4g}) in markets {listing(market_ids[full])}. "
        f"{cause}"
    )
