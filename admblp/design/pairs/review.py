"""Pairs, a market at a time: checks that name what is wrong, and the sizes that a search starts from."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from admblp.design.checks import places
from admblp.design.pairs.terms import Pairwise
from admblp.design.pairs.wide import AVAILABILITY, Cells, pair_words
from admblp.errors import DataError
from admblp.model.choice import ABSENT
from admblp.model.market import Products
from admblp.model.pairs import Offsets, Pairs
from admblp.runtime.arrays.namespace import uncompiled
from admblp.runtime.trees import Codes, Floats

REACH_ITERATIONS = 300


class _Market(NamedTuple):
    rows: Codes  # (J,)
    people: slice
    prices: Any  # (J,)
    pairs: Pairs
    traits: Any  # (I, C)

    def value(self, formula: Any) -> Any:
        with uncompiled():
            return self.pairs.value(formula, self.prices, self.traits)

    def offsets(self) -> Offsets:
        with uncompiled():
            return self.pairs.offsets(np.zeros(0), self.prices, self.traits)  # type: ignore[arg-type]


def _markets(products: Products, markets: Codes, people: Any) -> Iterator[_Market]:
    """Each market of the products (N,), with its agents in the population `people`."""
    if (pairs := products.pairs) is None:
        return
    groups = np.split(np.argsort(markets, kind="stable"), np.cumsum(np.bincount(markets))[:-1])
    for code, rows in enumerate(groups):
        own = (
            slice(None)
            if people.markets is None
            else slice(*np.searchsorted(people.markets, [code, code + 1]))
        )
        logs = None if pairs.logs is None else pairs.logs[rows]
        part = Pairs(pairs.inputs[rows], tuple(cell[rows] for cell in pairs.cells), logs, pairs.formulas)
        yield _Market(rows, own, products.prices[rows], part, people.traits[own])


def check_values(
    model: Pairwise,
    products: Products,
    cells: Cells,
    table: pd.DataFrame,
    markets: Codes,
    agents: pd.DataFrame | None,
    people: Any,
    remedy: str = "Fill it in",
) -> None:
    """Raise an error for availability that is no probability, and for an available pair without a value.

    Only price may make a term undefined. The `products` (N,) are those of the `table`.
    """
    if products.pairs is None:
        return
    parts = [formula.steady_parts() for formula in products.pairs.formulas]
    budgets = [formula.budgets() for formula in products.pairs.formulas]

    def refuse(market: _Market, bad: NDArray[np.bool_], fault: str, advice: str) -> None:
        if bad.any():
            assert agents is not None
            rows, seats = np.nonzero(bad)
            where = pair_words(table, agents, market.rows[rows], people.rows[market.people][seats])
            raise DataError(f"{fault} for {where}. {advice}.")

    for market in _markets(products, markets, people):
        own = {name: values[market.rows, : len(market.traits)] for name, values in cells.items()}
        chance = own.get(AVAILABILITY, np.ones((1, 1)))
        refuse(market, np.isnan(chance), "'availability' is missing or no number", remedy)
        refuse(market, (chance < 0) | (chance > 1), "'availability' is not from 0 to 1", "Give a probability")
        for name, values in own.items():
            advice = f"{remedy}, or set their availability to 0"
            refuse(market, (chance > 0) & ~np.isfinite(values), f"'{name}' is missing or no number", advice)
        for label, steady in zip(model.terms, parts, strict=True):
            for part in steady:
                refuse(
                    market,
                    (chance > 0) & ~np.isfinite(market.value(part)),
                    f"The pairwise term {label} is undefined",
                    "Look for a logarithm, root or division: only price may make a product unavailable so",
                )
        for label, divisors in zip(model.terms, budgets, strict=True):
            for divisor in divisors:
                refuse(
                    market,
                    (chance > 0) & (market.value(divisor) < 0),
                    f"The pairwise term {label} divides price by a negative number",
                    "That agent would afford everything and like higher prices. Raise such budgets to zero, "
                    "at which nothing is available, or leave those agents out",
                )


def _beyond_reach(access: Floats, weights: Floats, shares: Floats) -> NDArray[np.bool_] | None:
    """(J,) products that together sell as much as all the agents with `access` (J, I) to them weigh.

    Odds are scaled towards the shares until they yield them all, or their largest are such a set (Hall 1935).
    """
    odds = shares / (access @ weights)
    for _ in range(REACH_ITERATIONS):
        order = np.argsort(-odds)
        reach = np.maximum.accumulate(access[order]) @ weights
        if len(short := np.flatnonzero(np.cumsum(shares[order]) >= reach * (1 - 1e-12))):
            return np.isin(np.arange(len(shares)), order[: short[0] + 1])
        # With next to no outside good, any utilities that oversell every product prove the shares possible.
        sold = odds * (access @ (weights / (1e-9 * odds.min() + odds @ access)))
        if (sold > shares).all():
            break
        odds = np.maximum(odds * shares / sold / np.max(odds * shares / sold), 1e-200)
    return None


def check_reach(products: Products, table: pd.DataFrame, markets: Codes, people: Any, sales: bool) -> None:
    """Raise an error for products that no one can choose, and with `sales` for shares beyond their reach."""
    if products.pairs is None or (products.pairs.logs is None and products.linear):
        return
    nobody, beyond = np.zeros((2, len(table)), dtype=bool)
    example = ""
    for market in _markets(products, markets, people):
        if (access := np.asarray(market.offsets().logs > ABSENT)).all():
            continue
        weights, shares = people.weights[market.people], np.asarray(products.shares[market.rows])
        nobody[market.rows] = access @ weights <= 0
        if sales and not nobody.any() and (short := _beyond_reach(1.0 * access, weights, shares)) is not None:
            beyond[market.rows] = short
            example = example or (
                f"In market {table['market_ids'].iloc[market.rows[0]]} they sum to "
                f"{shares[short].sum():.4g}, and those agents weigh "
                f"{access[short].any(axis=0) @ weights:.4g}."
            )
    units = " A price that leaves a pairwise term undefined makes a product unavailable: check its units."
    units *= not products.linear
    if nobody.any():
        raise DataError(
            f"The products in {places(table, nobody)} are available to no agent. Add agents who can choose "
            f"them, or remove them.{units}"
        )
    if beyond.any():
        raise DataError(
            f"No utilities give the shares in {places(table, beyond)}: they are at least the weight of all "
            f"the agents to whom those products are available. {example} Widen the choice sets, or enlarge "
            f"the market size.{units}"
        )


class Sizes(NamedTuple):
    """Of the P terms, over the pairs that are available."""

    means: Floats  # (N, P) by product
    spreads: Floats  # (P,) between the agents of a product
    slopes: Floats  # (P,) the typical derivative in price


def sizes(products: Products, markets: Codes, people: Any) -> Sizes:
    formulas = products.pairs.formulas if products.pairs else ()
    means, squares, slopes = np.zeros((3, len(markets), len(formulas)))
    for market in _markets(products, markets, people) if formulas else ():
        offsets, weights = market.offsets(), np.abs(people.weights[market.people])
        access = np.asarray(offsets.logs > ABSENT)
        reach = np.maximum(access @ weights, 1e-300)
        for k, (formula, term) in enumerate(zip(formulas, offsets.terms, strict=True)):
            means[market.rows, k] = mean = (access * term) @ weights / reach
            squares[market.rows, k] = (access * (term - mean[:, None]) ** 2) @ weights / reach
            if formula.moves:
                slope = market.value(formula.slope)[access]
                slopes[market.rows, k] = np.median(slope) or np.mean(slope)
    return Sizes(
        means, np.sqrt(squares.mean(axis=0)), np.nanmedian(slopes, axis=0) if formulas else slopes[0]
    )
