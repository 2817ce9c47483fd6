"""A model of conduct over a table of products: who owns what, and the arrays of its game."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from admblp.design.checks import id_codes, places
from admblp.design.conduct.models import (
    Bargaining,
    Competitive,
    Conduct,
    Cournot,
    Custom,
    Estimated,
    Vertical,
    estimated_in,
    is_number,
)
from admblp.design.formulas.expressions import parse
from admblp.design.formulas.formula import evaluate
from admblp.design.ownership import Ownership, read_ownership
from admblp.errors import DataError, ModelError, listing, suggestion
from admblp.files.names import find_column, id_key, id_keys
from admblp.gmm.labels import aligned
from admblp.model.games.game import Game, Rules
from admblp.model.games.horizontal import AtCost, Lost, Quantities, Written
from admblp.model.games.vertical import Bargains, Wholesale
from admblp.runtime.trees import Codes, Floats


def needs_firms(conduct: Conduct) -> bool:
    """Whether the conduct can be read only with the column `firm_ids`."""
    return "ownership" in conduct.arguments and conduct.arguments["ownership"] is None


def require_even_tax(conduct: Conduct, kept: Any, table: pd.DataFrame, markets: Codes) -> None:
    """A user's conditions take costs over the fraction `kept` (N,) of prices, which rescales all profits."""
    if not isinstance(conduct, Custom) or kept is None:
        return
    if (
        bad := ~np.isclose(kept, (np.bincount(markets, kept) / np.bincount(markets))[markets], 1e-12, 0)
    ).any():
        raise ModelError(
            f"A conduct of your own takes one ad valorem tax rate in each market, and they differ in "
            f"{places(table, bad)}. Use a built-in conduct, or one rate."
        )


def read_conduct(
    conduct: Conduct, table: pd.DataFrame, markets: Codes, firms: Any = None, kept: Any = None
) -> Ownership:
    """Over N products. `firms` (N,) are their owners' ids after a change; conditions read the table."""
    require_even_tax(conduct, kept, table, markets)
    reader = _Reader(conduct, table, markets, firms)
    owners = reader.owners()
    if (rules := reader.rules()) is None and not reader.labels:
        return owners
    arrays: Any = (reader.columns, reader.loadings)
    return owners._replace(game=Game(arrays[0], arrays[1], rules, tuple(reader.labels)))


class _Reader:
    """It fills `columns` and `loadings` as it goes."""

    def __init__(self, conduct: Conduct, table: pd.DataFrame, markets: Codes, firms: Any) -> None:
        self.conduct, self.table, self.markets, self.labels = (
            conduct,
            table,
            markets,
            list(conduct.parameters),
        )
        self.ownership = conduct.arguments.get("ownership")
        self.owned = table if firms is None else table.assign(firm_ids=firms)
        if firms is not None and isinstance(self.ownership, str):
            self.ownership = None
        self.columns: dict[str, NDArray] = {}
        self.loadings: dict[str, Floats] = {}

    def load(self, name: str, label: str, values: NDArray) -> None:
        """Add what a unit of a parameter does to an array (N, ...)."""
        loadings = self.loadings.setdefault(name, np.zeros((*values.shape, len(self.labels))))
        loadings[..., self.labels.index(label)] += values

    def owners(self) -> Ownership:
        given = self.ownership
        if "ownership" not in self.conduct.arguments:
            return Ownership(np.zeros(len(self.table), dtype=int), None)

        def with_one(chosen: Estimated | None) -> Ownership:
            def value(own: Any) -> Any:
                return float(own == chosen) if isinstance(own, Estimated) else own

            if isinstance(given, Mapping):
                return read_ownership(
                    self.owned, self.markets, {k: value(v) for k, v in given.items()} or None
                )
            return read_ownership(self.owned, self.markets, value(given))

        none: Any = with_one(None)
        for own in dict.fromkeys(estimated_in(given)):
            where = np.ones(len(self.table)) if own.where is None else self.flags(own.where, "where")
            self.load("stakes", own.label("ownership"), (with_one(own).stakes - none.stakes) * where[:, None])
        return none

    def rules(self) -> Rules | None:
        match self.conduct:
            case Cournot():
                return Quantities()
            case Competitive():
                return AtCost()
            case Vertical(retailers=retailers, integrated=integrated):
                return Wholesale(self.chain(retailers, integrated))
            case Bargaining(retailers=retailers, integrated=integrated, weight=weight):
                self.power(weight)
                return Bargains(self.chain(retailers, integrated))
            case Custom(function=function, name=name):
                given: Any = self.conduct.columns
                self.columns |= {key: self.numbers(own, key) for key, own in given.items()}
                for key, own in (self.conduct.params or {}).items():
                    self.put(key, own, np.ones(len(self.table), dtype=bool))
                return Lost(str(name)) if function is None else Written(function, str(name))
        return None

    def put(self, name: str, value: Any, rows: NDArray[np.bool_]) -> None:
        """Give these rows (N,) of a column a number or a parameter."""
        column = self.columns.setdefault(name, np.zeros(len(rows)))
        if isinstance(value, Estimated):
            self.load(name, value.label(name), rows.astype(float))
        else:
            column[rows] = value

    def values(self, given: Any, name: str) -> NDArray:
        """(N,) from a column, an expression, a Series or an array."""
        table = self.table
        if isinstance(given, str):
            found = find_column(table.columns, given)
            return table[found].to_numpy() if found else evaluate(parse(given, name), table)
        values = np.asarray(aligned(given, table.index, name))
        if values.shape != (len(table),):
            raise DataError(
                f"{name} must be a column, an expression or a value for each of the {len(table):,} products, "
                f"not {type(given).__name__} of shape {values.shape}."
            )
        return values

    def numbers(self, given: Any, name: str) -> Floats:
        values = pd.to_numeric(pd.Series(self.values(given, name)), errors="coerce")
        numbers = values.to_numpy(dtype=float, na_value=np.nan)
        if (bad := ~np.isfinite(numbers)).any():
            raise DataError(f"{name} is not a number in {places(self.table, bad)}. Give it one there.")
        return numbers

    def flags(self, given: Any, name: str) -> NDArray[np.bool_]:
        values = self.numbers(given, name)
        if not np.isin(values, (0, 1)).all():
            raise DataError(f"{name} must be true or false for each product, as 'firm_ids == 2' is.")
        if not values.any():
            raise DataError(f"{name} picks no product. Check its condition, or leave it out.")
        return values > 0

    def makers(self) -> NDArray:
        """(N,) the keys of the manufacturers' ids."""
        codes, ids = id_codes(self.owned, self.ownership if isinstance(self.ownership, str) else "firm_ids")
        return id_keys(ids.to_series())[codes]

    def chain(self, retailers: Any, integrated: Any) -> bool:
        """Whether a retailer owns a manufacturer that also supplies others."""
        count = len(self.table)
        if retailers is None:
            codes, keys = np.zeros(count, dtype=int), None
        else:
            name = retailers if isinstance(retailers, str) else "retailers"
            table = (
                self.table
                if isinstance(retailers, str)
                else self.table.assign(retailers=self.values(retailers, name))
            )
            codes, ids = id_codes(table, name)
            keys = id_keys(ids.to_series()).tolist()
        parents = np.full(count, -1)
        if isinstance(integrated, Mapping):
            if keys is None:
                raise ModelError(
                    "integrated names retailers, but `retailers` does not. With a single retailer, pick the "
                    "manufacturer's products instead, as in integrated='firm_ids == 2'."
                )
            makers = self.makers()
            for maker, retailer in integrated.items():
                for what, key, known in (("manufacturer", maker, makers), ("retailer", retailer, keys)):
                    if id_key(key) not in known:
                        raise ModelError(
                            f"integrated names the unknown {what} {key!r}. "
                            f"{suggestion(key, sorted(set(known)))}"
                        )
                parents[makers == id_key(maker)] = keys.index(id_key(retailer))
        picked = not isinstance(integrated, Mapping | None)
        flags = self.flags(integrated, "integrated") if picked else parents == codes
        self.columns |= {"retailer": codes, "parent": parents, "integrated": flags}
        return bool(((parents >= 0) & ~flags).any())

    def power(self, weight: Any) -> None:
        everywhere = np.ones(len(self.table), dtype=bool)
        if any(own.where for own in estimated_in(weight)):
            raise ModelError("`where` is for profit weights. Give bargaining weights by manufacturer.")
        if isinstance(weight, Mapping):
            makers, given = self.makers(), {id_key(key): own for key, own in weight.items()}
            # After a merger, some of those named are gone.
            strangers = given.keys() - set(makers) if self.owned is self.table else set()
            if (missing := set(makers) - given.keys()) or strangers:
                what = f"lacks {listing(sorted(missing))}" if missing else f"has {listing(sorted(strangers))}"
                raise ModelError(f"weight must have one entry for each manufacturer, and {what}.")
            parts = [(own, makers == key) for key, own in given.items()]
        elif isinstance(weight, Estimated) or (np.ndim(weight) == 0 and not isinstance(weight, str)):
            parts = [(weight, everywhere)]
        else:
            parts = [(self.numbers(weight, "weight"), everywhere)]
        for own, rows in parts:
            value = own.start if isinstance(own, Estimated) else own
            if not (isinstance(value, np.ndarray) or is_number(value)) or np.any((value <= 0) | (value > 1)):
                raise ModelError(
                    "A bargaining weight is the retailer's power, above 0 and up to 1. Where manufacturers "
                    "have all the power, use Vertical."
                )
            self.put("weight", own, rows)
