"""Excluded instruments built from the product table.

Each function returns named columns in the row order and with the index of the table, ready for
`products.join(...)`. Sums over pairs of products come from group sums and sorting, so memory is
linear in rows however large a market is.
"""

import itertools
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from admblp.design.checks import cross, dependent_columns, id_codes, numeric
from admblp.design.formulas.formula import Formula
from admblp.design.products import id_names, with_default_names
from admblp.design.specification import Specification
from admblp.display.cautions import Caution, warn
from admblp.errors import DataError, ModelError, listing, require_choice
from admblp.files.reading import read_table
from admblp.runtime.trees import Codes, Floats

__all__ = ["blp", "differentiation", "hausman"]

Columns = dict[str, Floats]

# A relative variation this small is rounding error.
_ROUNDING = 1e-12
_OUTCOMES = {"prices", "shares", "quantities"}


def blp(
    products: Any, characteristics: str | Sequence[str], *, columns: Mapping[str, Any] | None = None
) -> pd.DataFrame:
    """Sums of characteristics (Berry, Levinsohn and Pakes 1995).

    `blp_own_x` sums x over the firm's other products in the market, and `blp_rival_x` over its rivals'
    products. The constant gives `blp_own_count` and `blp_rival_count`. A column that is constant, or
    collinear with the characteristics and the columns before it, is left out with a warning.

    Args:
        products: A table with `market_ids` and `firm_ids`.
        characteristics: Exogenous characteristics: a formula such as "1 + hpwt + log(space)", which has
            a constant only where `1` is written, or a list of column names.
        columns: As in `Problem`, such as `{"market_ids": ["city", "week"]}`.
    """
    table = _read(products, columns)
    markets, firms = _markets_and_firms(table)
    x = _characteristics(table, characteristics)
    own = {f"blp_own_{name}": _sum(values, firms) - values for name, values in x.items()}
    rival = {f"blp_rival_{name}": _sum(values, markets) - _sum(values, firms) for name, values in x.items()}
    return _informative(own | rival, list(x.values()), table.index)


def differentiation(
    products: Any,
    characteristics: str | Sequence[str],
    *,
    version: str = "local",
    interact: bool = False,
    columns: Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    """Differentiation instruments (Gandhi and Houde 2019): how isolated each product is.

    With d_x this product's x minus another's, each column sums a function of d over the firm's other
    products in the market (`own`) or over its rivals' products (`rival`). A column that is constant, or
    collinear with the characteristics and the columns before it, is left out with a warning.

    Args:
        products: A table with `market_ids` and `firm_ids`.
        characteristics: Exogenous characteristics: a formula or a list of column names.
        version: "local" counts the products whose |d_x| is below the standard deviation of d_x over all
            pairs that share a market (`local_own_x`). "quadratic" sums d_x² (`quadratic_own_x`).
        interact: For "local", sum each d_y over the products close in x instead of counting them
            (`local_own_x_by_y`). For "quadratic", add the sums of d_x·d_y (`quadratic_own_x_by_y`).
        columns: As in `Problem`, such as `{"market_ids": ["city", "week"]}`.
    """
    require_choice("version of the differentiation instruments", version, ("local", "quadratic"))
    table = _read(products, columns)
    markets, firms = _markets_and_firms(table)
    x = _characteristics(table, characteristics)
    if version == "local":
        radii = {name: _sd_of_differences(values, markets) for name, values in x.items()}
        own, total = (_local_sums(x, radii, groups, interact) for groups in (firms, markets))
    else:
        own, total = (_quadratic_sums(x, groups, interact) for groups in (firms, markets))
    candidates = {f"{version}_own_{name}": own[name] for name in own}
    candidates |= {f"{version}_rival_{name}": _difference(total[name], own[name]) for name in own}
    return _informative(candidates, list(x.values()), table.index)


def hausman(
    products: Any, *, by: str | Sequence[str] | None = None, columns: Mapping[str, Any] | None = None
) -> pd.DataFrame:
    """The mean price of the same product in other markets (Hausman 1996), as `hausman_prices`.

    It is valid if markets share cost shocks but not demand shocks. If it only repeats the price, as under
    uniform pricing, it is left out with a warning.

    Args:
        products: A table with `market_ids`, `product_ids` and `prices`.
        by: One or more columns, such as a period or a region: only markets that agree in them are used.
        columns: As in `Problem`, such as `{"product_ids": "upc"}`.
    """
    within = [] if by is None else [by] if isinstance(by, str) else list(by)
    table = _read(products, columns, within)
    prices, everywhere = numeric(table, "prices"), id_codes(table, "product_ids")[0]
    for column in within:
        everywhere = cross(everywhere, id_codes(table, column)[0])
    here = cross(everywhere, id_codes(table, "market_ids")[0])

    others = np.bincount(everywhere)[everywhere] - np.bincount(here)[here]
    if not others.all():
        alone = table.loc[others == 0, ["product_ids", "market_ids"]]
        places = listing(f"{j} in market {t}" for j, t in alone.itertuples(index=False))
        scope = f" with the same {listing(within)}" if within else ""
        remedy = (
            "Use a wider group in `by`" if within else "Check that product ids are the same across markets"
        )
        raise DataError(
            f"Hausman instruments need each product's price in another market{scope}, but {len(alone):,} "
            f"row(s) have none: product {places}. {remedy}, or drop these rows."
        )
    mean = (_sum(prices, everywhere) - _sum(prices, here)) / others
    return _informative({"hausman_prices": mean}, [prices], table.index, "prices may not vary across markets")


def _read(products: Any, columns: Mapping[str, Any] | None, labels: Sequence[str] = ()) -> pd.DataFrame:
    """The table under its default column names, as a problem would read it."""
    spec = Specification(columns=columns or {})
    given = {key: name for key, name in spec.columns.items() if key.endswith("_ids") or key == "prices"}
    return with_default_names(read_table(products, labels=[*id_names(spec), *labels]), given, "products")[0]


def _markets_and_firms(table: pd.DataFrame) -> tuple[Codes, Codes]:
    """Codes (N,) of the markets, and of the firms within markets."""
    markets, firms = (id_codes(table, name)[0] for name in ("market_ids", "firm_ids"))
    return markets, cross(markets, firms)


def identifiers(terms: Iterable[str]) -> list[str]:
    """For each term, a distinct word that can end a column's name in a formula."""
    words: list[str] = []
    for term in terms:
        letters = "".join(letter if f"_{letter}".isidentifier() else "_" for letter in str(term))
        stem = "count" if term == "1" else re.sub("_+", "_", letters).strip("_") or "x"
        choices = itertools.chain([stem], (f"{stem}_{number}" for number in itertools.count(2)))
        words.append(next(word for word in choices if word not in words))
    return words


def _characteristics(table: pd.DataFrame, characteristics: str | Sequence[str]) -> Columns:
    """Each characteristic (N,), under its word."""
    if isinstance(characteristics, str):
        formula = Formula.read(characteristics, table, constant=False, where="characteristics")
        terms = dict(zip(formula.names, formula.values(table).T, strict=True))
        tainted = formula.using(table, _OUTCOMES)
    else:
        tainted = [name for name in characteristics if name in _OUTCOMES]
        terms = {
            name: np.ones(len(table)) if name == "1" else numeric(table, name) for name in characteristics
        }
    if not terms:
        raise ModelError("No characteristics were given. Name at least one, as in '1 + size'.")
    if tainted:
        text = (
            f"Instruments built from {listing(tainted)} respond to unobserved quality, and leave the "
            "estimates biased. Build them from exogenous characteristics, or from prices predicted by "
            "those."
        )
        warn([Caution("endogenous-instrument", text)])
    return dict(zip(identifiers(terms), terms.values(), strict=True))


def _informative(
    candidates: Columns,
    given: list[Floats],
    index: pd.Index,
    cause: str = "single-product firms, and markets that all have the same products, are the usual causes",
) -> pd.DataFrame:
    """The candidates that add to a constant, the `given` columns and the candidates before them."""

    def varies(values: Floats) -> bool:
        return bool(np.ptp(values) > _ROUNDING * np.abs(values).max())

    base = [values for values in given if varies(values)]
    kept = {name: values for name, values in candidates.items() if varies(values)}
    if kept:
        # Centring stands in for the constant, and keeps a large mean from hiding the variation.
        matrix = np.column_stack([*base, *kept.values()])
        matrix -= matrix.mean(axis=0)
        dependent = set(dependent_columns(matrix))
        kept = {name: kept[name] for k, name in enumerate(kept, len(base)) if k not in dependent}
    if dropped := [name for name in candidates if name not in kept]:
        warn(
            [
                Caution(
                    "instruments-left-out",
                    f"Left out instruments that are constant or collinear ({cause}): {', '.join(dropped)}.",
                )
            ]
        )
    return pd.DataFrame(kept, index=index)


def _sum(values: Floats, groups: Codes) -> Floats:
    """The sum (N,) over each row's group."""
    return np.asarray(np.bincount(groups, values), dtype=np.float64)[groups]


def _difference(total: Floats, part: Floats) -> Floats:
    """`total - part`, with an exact zero where only rounding error would be left."""
    rest = total - part
    return np.where(np.abs(rest) > _ROUNDING * np.abs(total), rest, 0.0)


def _centre(values: Floats, groups: Codes) -> Floats:
    """Deviations (N,) from the group's mean, exactly zero in a group of equal values."""
    member = np.empty(groups.max() + 1)
    member[groups] = values
    shifted = values - member[groups]
    return shifted - _sum(shifted, groups) / np.bincount(groups)[groups]


def _quadratic_sums(x: Columns, groups: Codes, interact: bool) -> Columns:
    """Sums (N,) of products of differences over each row's group."""
    sizes = np.bincount(groups)[groups]
    centred = {name: _centre(values, groups) for name, values in x.items()}
    sums = {}
    for first, second in itertools.combinations_with_replacement(x, 2):
        if interact or first == second:
            # For centred a and b, Σ_k (a_k − a_j)(b_k − b_j) = Σ_k a_k b_k + n a_j b_j.
            product = centred[first] * centred[second]
            sums[first if first == second else f"{first}_by_{second}"] = (
                _sum(product, groups) + sizes * product
            )
    return sums


def _sd_of_differences(values: Floats, markets: Codes) -> float:
    """The standard deviation of x_k − x_j over all ordered pairs of products that share a market."""
    sizes = np.bincount(markets)[markets]
    pairs = np.sum(sizes - 1)
    return float(np.sqrt(2 * np.sum(sizes * _centre(values, markets) ** 2) / pairs)) if pairs else 0.0


def _local_sums(x: Columns, radii: Mapping[str, float], groups: Codes, interact: bool) -> Columns:
    """Counts (N,) of the other products nearby in each row's group, or sums of differences from them."""
    centred = {name: _centre(values, groups) for name, values in x.items()} if interact else {}
    sums = {}
    for name, values in x.items():
        order = np.lexsort((values, groups))
        restore = np.empty_like(order)
        restore[order] = np.arange(len(order))
        start, stop = _windows(values[order], groups[order], radii[name])
        if not interact:
            sums[name] = (stop - start - 1.0)[restore]
        for other, deviations in centred.items():
            sums[f"{name}_by_{other}"] = _window_differences(deviations[order], start, stop)[restore]
    return sums


def _windows(values: Floats, groups: Codes, radius: float) -> tuple[Codes, Codes]:
    """For rows sorted by group and value, the slice (start, stop) of each row and those within `radius`."""
    rows = np.arange(len(values))
    # Bisect all rows at once. Comparing differences, not x + radius, loses no digits to a large x.
    last, beyond = rows, np.cumsum(np.bincount(groups))[groups]
    while np.any(beyond - last > 1):
        middle = (last + beyond) // 2
        near = values[middle] - values < radius
        last, beyond = np.where(near, middle, last), np.where(near, beyond, middle)
    # Nearness is symmetric: a window starts at the first row whose own window reaches this one.
    return np.searchsorted(last, rows), last + 1


def _window_differences(values: Floats, start: Codes, stop: Codes) -> Floats:
    """Σ_k (values_j − values_k) over each row's slice. Centred values keep the running sum small."""
    running = np.concatenate([[0.0], np.cumsum(values)])
    sums = (stop - start) * values - (running[stop] - running[start])
    # A window of equal values must give exactly zero, or rounding error would pass for an instrument.
    changes = np.concatenate([[0], np.cumsum(values[1:] != values[:-1])])
    return np.where(changes[stop - 1] == changes[start], 0.0, sums)
