"""A table with a row for each pair of an agent and a product, matched to both by their ids."""

import numpy as np
import pandas as pd

from admblp.design.checks import column, id_codes, places
from admblp.design.pairs import wide
from admblp.display.cautions import Caution
from admblp.errors import DataError, listing
from admblp.files.names import find_column, id_keys
from admblp.runtime.trees import Codes

IDS = ("market_ids", "agent_ids", "product_ids")


def value_columns(pairs: pd.DataFrame) -> list[str]:
    """Its columns other than ids."""
    ids = {find_column(pairs.columns, name) for name in IDS}
    return [name for name in pairs.columns if name not in ids]


def _among(table: pd.DataFrame, wanted: str, ids: pd.Index) -> Codes:
    """(n,) the position among `ids` of each row's id, or −1."""
    keys, (codes, own) = pd.Index(id_keys(ids.to_series())), column(table, wanted).array.factorize()
    return np.append(keys.get_indexer(id_keys(pd.Series(own))), -1)[codes]


def locate(pairs: pd.DataFrame, products: pd.DataFrame, agents: pd.DataFrame, seated: Codes) -> Codes:
    """(N, D) the row of `pairs` for each product and each of its agents' rows `seated` (N, D), or −1."""
    owners = {"product_ids": ("products", products), "agent_ids": ("agents", agents)}
    for name, (title, table) in [*owners.items(), *((name, ("pairs", pairs)) for name in owners)]:
        if not find_column(table.columns, name):
            raise DataError(
                f"The {title} have no column '{name}'. `pairs` is matched to the products by product_ids, "
                "to the agents by agent_ids, and to both by market_ids if it has them."
            )
    given, wanted, known = np.zeros(len(pairs), np.int64), np.zeros(seated.shape, np.int64), seated >= 0
    for name in IDS[0 if "market_ids" in pairs else 1 :]:
        codes, ids = id_codes(pairs, name, "pairs")
        own = (
            _among(agents, name, ids)[seated] if name == "agent_ids" else _among(products, name, ids)[:, None]
        )
        given, wanted, known = given * len(ids) + codes, wanted * len(ids) + own, known & (own >= 0)
    if not (index := pd.Index(given)).is_unique:
        raise DataError(
            f"The pairs repeat an agent and a product, in {places(pairs, index.duplicated(keep=False))}. "
            "Keep "
            "one row for each pair" + ("." if "market_ids" in pairs else ", or add their market_ids.")
        )
    return np.where(known, index.get_indexer(wanted.ravel()).reshape(seated.shape), -1)


def widen(
    pairs: pd.DataFrame, products: pd.DataFrame, markets: Codes, market_ids: pd.Index, agents: pd.DataFrame
) -> tuple[pd.DataFrame, list[Caution]]:
    """The agents by market, with the columns of `pairs` in wide form."""
    if not (names := value_columns(pairs)):
        raise DataError("The pairs have only ids. Give them a column, such as distance or availability.")
    if both := [name for name in names if 0 in wide.columns(agents, name)]:
        raise DataError(
            f"'{both[0]}' is given in the pairs, and in the agents' {both[0]}0, ... too. Drop one of them."
        )
    if "market_ids" not in agents:
        person, count = id_codes(agents, "agent_ids", "agents")[0], len(market_ids)
        agents = agents.assign(**{wide.PERSON: person}).iloc[np.tile(np.arange(len(agents)), count)]
        agents = agents.assign(market_ids=market_ids.repeat(len(person)).array)
    homes = _among(agents, "market_ids", market_ids)
    seated, real = wide.seats(np.flatnonzero(homes >= 0), homes[homes >= 0], len(market_ids))
    found = locate(pairs, products, agents, seated[markets])
    rows, seats = np.nonzero(real[markets])
    people, found = seated[markets[rows], seats], found[rows, seats]
    if (missing := found < 0).any():
        raise DataError(
            f"The pairs lack {missing.sum():,} of {len(missing):,} rows: "
            f"{wide.pair_words(products, agents, rows[missing], people[missing])}. Give a row for every "
            "agent and product of a market. For a product that an agent cannot choose, set availability to 0."
        )
    place, parts = wide.places_of(products, markets), [agents]
    for name, values in zip(names, wide.numbers(pairs, names).T, strict=True):
        block = np.full((len(agents), place.max() + 1), np.nan)
        block[people, place[rows]] = values[found]
        parts.append(
            pd.DataFrame(block, agents.index, [f"{name}{wide.MARK}{k}" for k in range(block.shape[1])])
        )
    notes = []
    if (spare := np.bincount(found, minlength=len(pairs)) == 0).any():
        text = (
            f"{spare.sum():,} of the pairs are unused, as their agents or products are not in the data: rows "
            f"{listing(pairs.index[spare])}."
        )
        notes.append(Caution("pairs-unused", text))
    return pd.concat(parts, axis=1), notes
