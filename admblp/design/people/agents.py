"""The simulated consumers of every market: their weights, nodes and demographics."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from admblp.design.checks import id_codes, numeric
from admblp.design.integration.nodes import Integration, draw_nodes
from admblp.design.pairs.wide import fingerprints
from admblp.design.people.heterogeneity import Heterogeneity
from admblp.design.products import (
    ProductTable,
    by_index,
    id_names,
    numbered,
    with_default_names,
)
from admblp.design.specification import Specification
from admblp.display.cautions import Caution
from admblp.errors import DataError, listing
from admblp.files.names import find_column, id_keys
from admblp.files.reading import read_table
from admblp.runtime.memory import available, require
from admblp.runtime.trees import Codes, Floats


class Population(NamedTuple):
    """R agents, sorted by market."""

    markets: Codes | None  # (R,); None if one set serves all markets
    weights: Floats  # (R,)
    traits: Floats  # (R, C) nodes, then demographics
    rows: Codes | None  # (R,) the row of the agent table that each came from
    drawn: bool  # whether the nodes were drawn here, rather than given
    notes: list[Caution]

    def of_markets(self, chosen: NDArray[np.bool_]) -> "Population":
        """The agents of the `chosen` (T,) markets, which are numbered anew."""
        if self.markets is None:
            return self
        kept = chosen[self.markets]
        return self._replace(
            markets=(np.cumsum(chosen) - 1)[self.markets[kept]],
            weights=self.weights[kept],
            traits=self.traits[kept],
            rows=None if self.rows is None else self.rows[kept],
        )


def read_agents(
    source: Any, spec: Specification, ids: Sequence[str] = (), name: str = "agents"
) -> pd.DataFrame | None:
    """The agent table under its default column names. A file's further `ids` stay text."""
    if source is None:
        return None
    table = read_table(by_index(source), labels=[*id_names(spec), *ids], name=name)
    columns = {key: given for key, given in spec.columns.items() if key.startswith(("weights", "nodes"))}
    return with_default_names(table, columns | _own_name(table, spec, "market_ids"), name)[0]


def read_pairs(source: Any, spec: Specification) -> pd.DataFrame:
    """A table of pairs, with its ids under their default names alone."""
    table = read_table(by_index(source), labels=id_names(spec), name="pairs")
    ids = _own_name(table, spec, "market_ids") | _own_name(table, spec, "product_ids")
    named, sources = with_default_names(table, ids, "pairs")
    parts = [name for given in ids.values() if not isinstance(given, str) for name in given]
    spare = [find_column(table.columns, name) for name in parts]
    spare += [
        source if default.endswith("_ids") else default
        for default, source in sources.items()
        if source != default
    ]
    return named.drop(columns=spare)


def _own_name(table: pd.DataFrame, spec: Specification, default: str) -> dict[str, Any]:
    """The products' name for a column of ids, if this table goes by it too."""
    if (given := spec.columns.get(default)) is None:
        return {}
    present = [
        bool(find_column(table.columns, name)) for name in ([given] if isinstance(given, str) else given)
    ]
    follows = all(present) or (any(present) and not find_column(table.columns, default))
    if follows and not all(present):
        raise DataError(
            f"The products' {default} are {listing(given)}, and another table has only some of those "
            "columns. Give it all of them: repeat its rows by merging it with the products' distinct ids."
        )
    return {default: given} if follows else {}


def most_rows(table: pd.DataFrame | None) -> int:
    """The most rows of an agent table in one market."""
    if table is None:
        return 1
    if "market_ids" not in table:
        return len(table)
    return int(np.bincount(id_codes(table, "market_ids", "agents")[0], minlength=1).max())


def _markets(table: pd.DataFrame, market_ids: pd.Index) -> Codes:
    """(R,) each agent's market among the products', or −1."""
    codes, ids = id_codes(table, "market_ids", "agents")
    position = pd.Index(id_keys(market_ids.to_series())).get_indexer(id_keys(ids.to_series()))
    if len(empty := np.setdiff1d(np.arange(len(market_ids)), position)):
        spare = f" The agents have other ids, such as {listing(map(repr, ids[position < 0]), 3)}." * bool(
            (position < 0).any()
        )
        raise DataError(
            f"There are no agents in markets {listing(market_ids[empty])}.{spare} Add agents for them, make "
            "the ids match, or leave out the agents' market_ids to use one set in all markets."
        )
    return position[codes]


def populate(
    table: pd.DataFrame | None, products: ProductTable, model: Heterogeneity, integration: Integration
) -> Population:
    """The agents of each of the products' markets. Nodes are drawn if the table has none."""
    people, marks = _people(table, products, model, integration), list(model.tastes.types)
    if not marks:
        return people
    # Everyone appears once as each type.
    count = len(marks) + 1
    markets, weights, traits, rows = (
        None if own is None else own.repeat(count, axis=0) for own in people[:4]
    )
    assert weights is not None and traits is not None
    traits[:, marks] = np.tile(np.eye(count)[:, 1:], (len(people.weights), 1))
    return Population(markets, weights / count, traits, rows, people.drawn, people.notes)  # type: ignore[arg-type]


def _like_markets(table: pd.DataFrame, products: ProductTable, model: Heterogeneity) -> list[str]:
    """The agents' columns that are named like markets, or whose values tell the products' markets apart."""
    used = {name for own in model.demographics.columns.values() for name in own.names}

    def places_them(name: str) -> bool:
        if name in used or name not in products.table:
            return False
        theirs = id_keys(products.table[name].drop_duplicates())
        constant = products.table[name].groupby(products.markets).nunique().max() == 1
        return bool(constant and len(theirs) > 1 and np.isin(theirs, id_keys(table[name])).all())

    return [name for name in table.columns if "market" in name.lower() or places_them(name)]


def _people(
    table: pd.DataFrame | None, products: ProductTable, model: Heterogeneity, integration: Integration
) -> Population:
    count = len(products.market_ids)
    if table is None or not model.varies:
        alone = Population(None, np.ones(1), np.ones((1, len(model.demographics.names))), None, False, [])
        return _with_nodes(alone, model.dimensions, integration, count)

    notes, rows, markets = [], np.arange(len(table)), None
    if "market_ids" in table:
        markets = _markets(table, products.market_ids)
        if (unused := markets < 0).any():
            ids = listing(table["market_ids"][unused].unique())
            notes.append(
                Caution(
                    "agents-unused",
                    f"{unused.sum():,} agents are unused, as their markets have no products: {ids}.",
                )
            )
        rows = np.argsort(markets, kind="stable")[unused.sum() :]
        table, markets = table.iloc[rows], markets[rows]
    elif suspects := _like_markets(table, products, model):
        notes.append(
            Caution(
                "agents-in-every-market",
                "The agents have no market_ids, so all of them are in every market, whatever "
                f"'{suspects[0]}' says. If it places them, merge them with the products' market ids on it.",
            )
        )
    groups = np.zeros(len(table), dtype=int) if markets is None else markets
    weights = numeric(table, "weights", "agents") if "weights" in table else 1 / np.bincount(groups)[groups]
    if "weights" not in table and (suspects := [name for name in table.columns if "weight" in name.lower()]):
        notes.append(
            Caution(
                "equal-agent-weights",
                f"The agents have equal weights. To use their column '{suspects[0]}', pass "
                f"columns={{'weights': '{suspects[0]}'}}.",
            )
        )
    notes += _check_weights(np.broadcast_to(np.bincount(groups, weights), count), products)
    demographics = model.demographics.values(table)
    if not (given := numbered(table, "nodes")):
        # Sorting pairs agents with draws in a way that the order of rows does not change.
        order = np.lexsort((fingerprints(table, model.pairwise.given), weights, *demographics.T, groups))
        people = Population(markets, weights[order], demographics[order], rows[order], False, notes)
        return _with_nodes(people, model.dimensions, integration, count)
    wanted = [f"nodes{k}" for k in range(model.dimensions)]
    if missing := [name for name in wanted if not find_column(given, name)]:
        raise DataError(
            f"`random` has {model.dimensions} terms, which need the node columns nodes0 to {wanted[-1]}, "
            f"but the agents lack {listing(missing)}. Add them, or drop all node columns to have nodes "
            "drawn."
        )
    traits = np.column_stack([*(numeric(table, name, "agents") for name in wanted), demographics])
    return Population(markets, weights, traits, rows, False, notes)


def _check_weights(totals: Floats, products: ProductTable) -> list[Caution]:
    if (short := totals <= np.bincount(products.markets, products.shares)).any():
        raise DataError(
            "The agents' weights sum to less than the products' shares in markets "
            f"{listing(products.market_ids[short])}, so no utilities give those shares. Scale them to sum "
            "to one."
        )
    if not (off := np.abs(totals - 1) > 1e-3).any():
        return []
    return [
        Caution(
            "agent-weights-sum",
            f"The agents' weights do not sum to one (they sum to {totals[off][0]:.4g} in market "
            f"{products.market_ids[off][0]}), and are used as given. That is right only for importance "
            "sampling.",
        )
    ]


def _with_nodes(people: Population, dimensions: int, integration: Integration, count: int) -> Population:
    """Repeat each agent with different nodes: all those of a quadrature rule, or enough to reach its size."""
    if not dimensions:
        return people
    separate = not (integration.shared or integration.quadrature)
    source, markets = np.arange(len(people.weights)), people.markets
    if not integration.quadrature:
        sets = count if separate or markets is not None else 1
        # The nodes and demographics, and the copies that are made while pairing them.
        needed = 8.0 * sets * integration.size * (3 * (dimensions + people.traits.shape[1]) + 6)
        remedy = "Use fewer draws, or one set of agents and draws for all markets."
        require(needed, available(), f"Drawing {sets:,} × {integration.size:,} agents", remedy)
    if markets is None and separate:
        source, markets = np.tile(source, count), np.repeat(np.arange(count), len(source))
    groups = np.zeros_like(source) if markets is None else markets
    sizes = np.bincount(groups)
    if integration.quadrature:
        rule, masses = draw_nodes(integration, dimensions)
        copies = np.full(len(source), len(masses))
        nodes, fractions = np.tile(rule[0], (len(source), 1)), np.tile(masses, len(source))
    else:
        repeats = -(-integration.size // sizes)
        copies, totals = repeats[groups], repeats * sizes
        drawn = draw_nodes(integration, dimensions, count if separate else 1, int(totals.max()))[0]
        owner = np.repeat(groups, copies)
        position = np.arange(len(owner)) - (np.cumsum(totals) - totals)[owner]
        nodes, fractions = drawn[owner * separate, position], 1 / repeats[owner]
    source = np.repeat(source, copies)
    return Population(
        None if markets is None else np.repeat(markets, copies),
        people.weights[source] * fractions,
        np.column_stack([nodes, people.traits[source]]),
        None if people.rows is None else people.rows[source],
        True,
        people.notes,
    )
