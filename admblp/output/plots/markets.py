"""Substitution between products, and how a counterfactual moves their prices."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm, Normalize, PowerNorm
from matplotlib.figure import Figure

from admblp.design.products import JOINER
from admblp.errors import DataError, ModelError, suggestion
from admblp.files.names import id_key, id_keys
from admblp.output.plots.canvas import COLOURS, GREY, PLAIN, canvas, entitle, inches, shortened

# More labels than this could not be read at any size that fits a screen.
MOST_LABELS = 160
MOST_NUMBERS = 12
MOST_FIRMS = 30


def _positions(ids: Any, wanted: Any, kind: str) -> np.ndarray:
    """Where an id, or a market's tuple of ids, stands among `ids`."""
    key = JOINER.join(map(id_key, wanted)) if isinstance(wanted, tuple | list) else id_key(wanted)
    keys = id_keys(pd.Series(list(ids)))
    if not len(found := np.flatnonzero(keys == key)):
        raise DataError(f"There is no {kind} {wanted!r}. {suggestion(key, keys)}")
    return found


def _ticks(ids: Any) -> tuple[np.ndarray, list[str], float]:
    """Positions, texts and a font size for as many of the ids as can be read."""
    step, names = -(-len(ids) // MOST_LABELS), shortened(ids)
    return np.arange(0, len(ids), step), names[::step], 8 if len(ids) <= 40 else 6


def _cross_colours(cross: np.ndarray) -> dict[str, Any]:
    if (cross < 0).any():
        return {"cmap": "RdBu", "norm": CenteredNorm(0, np.abs(cross).max())}
    # A few large products would otherwise leave all the rest white.
    return {"cmap": "Blues", "norm": PowerNorm(0.5, 0, cross.max(initial=0) or 1)}


def elasticities(fit: Any, market: Any, *, products: Any = None, ax: Axes | None = None) -> Figure:
    """A market's price elasticities: of the row's share, in the column's price.

    `products` lists the ids to show, in order; a number shows that many, the largest by share.
    """
    if not (hasattr(fit, "elasticities") and hasattr(fit, "objective")):
        raise ModelError("This plot takes a fit, such as problem.evaluate(result) for a posterior or FRAC.")
    table = fit.elasticities(market)
    shown = np.arange(len(table))
    if isinstance(products, int | np.integer):
        shares = fit.design.products.shares[fit.design.markets == fit.design.market_code(market)]
        shown = np.sort(np.argsort(-shares, kind="stable")[: max(int(products), 0)])
    elif products is not None:
        wanted: Sequence[Any] = [products] if isinstance(products, str) else products
        shown = np.array([_positions(table.index, name, "product")[0] for name in wanted])
    if not (count := len(shown)):
        raise ModelError("products selects nothing. List some ids, or give how many to show.")
    values, own = table.to_numpy()[np.ix_(shown, shown)], np.eye(count, dtype=bool)
    if not np.isfinite(values).all():
        raise ModelError(f"The elasticities in market {market} are not finite. See the fit's warnings.")
    at, names, size = _ticks(table.index[shown])
    side = max(3.2, 0.45 * count) if count <= MOST_NUMBERS else max(4.2, len(at) * size * 1.2 / 72)
    figure, ax = canvas(ax, side + inches(names, size) + 2.4, side + inches(names, size) + 0.9)

    # Own elasticities are far larger than cross ones, so each kind has its own colours.
    span = Normalize(min(values[own].min(), 0), max(values[own].max(), 0))
    kinds: dict[str, Any] = {"Own-price elasticity": (own, {"cmap": "Oranges_r", "norm": span})}
    kinds |= {"Cross-price elasticity": (~own, _cross_colours(values[~own]))} if count > 1 else {}
    for name, (cells, colours) in kinds.items():
        image = ax.imshow(
            np.ma.masked_array(values, ~cells), interpolation="nearest", aspect="auto", **colours
        )
        bar = figure.colorbar(
            image, ax=ax, shrink=min(0.7, 4 / side), fraction=0.04, pad=0.2 / side, aspect=25
        )
        bar.set_label(name, fontsize=9)
        bar.ax.tick_params(labelsize=8)
        for row, column in np.argwhere(cells & (count <= MOST_NUMBERS)):
            value = values[row, column]
            dark = np.dot(image.cmap(image.norm(value))[:3], [0.3, 0.6, 0.1]) < 0.5
            text = (
                f"{value:.2f}"
                if abs(value) >= 1
                else f"{value:.3f}"
                if abs(value) >= 0.005
                else f"{value:.0e}"
            )
            ax.text(
                column, row, text, ha="center", va="center", fontsize=7, color="white" if dark else "black"
            )
    ax.set_xticks(at, names, rotation=90, fontsize=size, **PLAIN)
    ax.set_yticks(at, names, fontsize=size, **PLAIN)
    ax.set_xlabel("Product whose price rises by 1%", fontsize=9)
    ax.set_ylabel("Product whose share responds", fontsize=9)
    largest = " largest" * isinstance(products, int | np.integer)
    part = f": the {count:,}{largest} of {len(table):,}" * (count < len(table))
    entitle(ax, f"Price elasticities in market {market}{part}", fit.converged or fit.given)
    return figure


def _by_product(table: pd.DataFrame, ax: Axes | None) -> tuple[Figure, Axes]:
    table = table.sort_values("change", ascending=False, kind="stable")
    ids = table["product_ids"] if "product_ids" in table else [f"row {row}" for row in table.index]
    at, names, size = _ticks(ids)
    firms = shortened(table["firm"], 24)
    names = [f"{name} (firm {firms[k]})" for k, name in zip(at, names, strict=True)]
    figure, ax = canvas(ax, 5 + inches(names, size), 1.4 + len(at) * size * 1.45 / 72)
    ax.barh(np.arange(len(table)), table["change"], color=COLOURS[0])
    ax.set_yticks(at, names, fontsize=size, **PLAIN)
    ax.set_ylim(len(table) - 0.3, -0.7)
    ax.tick_params(labeltop=len(table) > 40)
    return figure, ax


def _by_firm(table: pd.DataFrame, ax: Axes | None) -> tuple[Figure, Axes]:
    groups = [(firm, rows.to_numpy()) for firm, rows in table.groupby("firm", observed=True)["change"]]
    groups.sort(key=lambda group: -np.abs(group[1]).mean())
    if len(rest := groups[MOST_FIRMS:]) > 1:
        groups[MOST_FIRMS:] = [(f"{len(rest):,} others", np.concatenate([rows for _, rows in rest]))]
    names = shortened(firm for firm, _ in groups)
    figure, ax = canvas(ax, 5.6 + inches(names, 8), 1.5 + 0.27 * len(groups))
    lowest, low, median, high, highest = np.transpose(
        [np.percentile(rows, [0, 25, 50, 75, 100]) for _, rows in groups]
    )
    at = np.arange(len(groups))
    ax.hlines(at, lowest, highest, color=COLOURS[0], linewidth=1)
    ax.hlines(at, low, high, color=COLOURS[0], linewidth=7)
    ax.plot(median, at, "o", color="black", markerfacecolor="white", markersize=4)
    ax.set_yticks(at, names, **PLAIN)
    ax.set_ylim(len(groups) - 0.4, -0.6)
    ax.set_ylabel("Firm, before the change", fontsize=9)
    return figure, ax


def price_changes(counterfactual: Any, *, market: Any = None, ax: Axes | None = None) -> Figure:
    """Percentage changes in prices: their spread for each firm, or each product's in one `market`."""
    if not isinstance(table := getattr(counterfactual, "products", None), pd.DataFrame):
        raise ModelError(
            f"This plot takes what fit.counterfactual() returns, not a {type(counterfactual).__name__}."
        )
    if "price" not in table:
        raise ModelError("This counterfactual is of a model without prices, so there are no changes to draw.")
    if market is not None:
        table = table.iloc[_positions(table["market_ids"], market, "market")]
    known = table.assign(change=100 * table["price_change"])[np.isfinite(table["price_change"])]
    if known.empty:
        raise ModelError("No product has a price both before and after. See the counterfactual's warnings.")
    figure, ax = (_by_firm if market is None else _by_product)(known, ax)
    ax.axvline(0, color=GREY, linewidth=0.8, zorder=0)
    ax.grid(axis="x", color="#e5e5e5")
    ax.set_axisbelow(True)
    label = "Change in price, %" + ": median, middle half and range" * (market is None)
    if missing := len(table) - len(known):
        label += f"\nNot shown: {missing:,} products that were added, removed or not solved"
    ax.set_xlabel(label, fontsize=9)
    where = "all markets" if market is None else f"market {market}"
    # The estimates' failure to converge reaches a counterfactual only as a warning.
    sound = counterfactual.converged and not any(
        own.code == "not-converged" for own in counterfactual.warnings
    )
    entitle(ax, f"Price changes in {where}", sound)
    return figure
