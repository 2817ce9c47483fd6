"""The ways in which a user gives a value for each product, picks products, or assigns them to firms."""

from collections import Counter
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api.types import is_list_like

from admblp.design.checks import column, places
from admblp.design.conduct.models import Estimated, as_conduct, settled
from admblp.design.conduct.reading import read_conduct
from admblp.design.design import Design
from admblp.design.formulas.expressions import parse
from admblp.design.formulas.formula import evaluate
from admblp.design.formulas.matches import unmatched
from admblp.design.ownership import Ownership
from admblp.display.cautions import Caution
from admblp.errors import DataError, ModelError, listing
from admblp.files.dates import holds_dates
from admblp.files.names import find_column, id_key, id_keys
from admblp.runtime.trees import Floats


def unused(what: str, why: str) -> Caution:
    """The warning for an argument that cannot affect the figures."""
    return Caution("argument-unused", f"No use is made of {what}: {why}")


def renamings(firm_ids: Any, before: NDArray | None) -> list[Caution]:
    """A warning if `{old id: new id}` gives a firm an id of its own, as a misspelt buyer's would."""
    if not isinstance(firm_ids, Mapping) or before is None:
        return []
    moves = {id_key(old): id_key(new) for old, new in firm_ids.items()}
    known = set(id_keys(before))
    after = Counter(moves.get(key, key) for key in known)
    if not (alone := [f"{old} to {new}" for old, new in moves.items() if new != old and after[new] == 1]):
        return []
    text = (
        f"firm_ids only renames {listing(alone)}: no other firm has that id once all have moved, so that is "
        f"no merger. Give every party its final owner. The firms are {listing(sorted(known), 10)}."
    )
    return [Caution("firm-renamed", text)]


def aligned(given: pd.Series, index: pd.Index, name: str) -> pd.Series:
    """A Series in the order of the products' `index`, which it must cover."""
    if given.index.equals(index):
        return given
    if given.index.is_unique and index.is_unique and index.isin(given.index).all():
        return given.reindex(index)
    raise DataError(
        f"The index of {name} does not match the products'. Give it a value for every product under "
        "their index, or pass an array in their order."
    )


class Rows:
    """A table of N products: a design's, and then any that a counterfactual adds.

    `notes` gathers warnings about the values that it has read.
    """

    def __init__(self, design: Design, table: pd.DataFrame | None = None) -> None:
        self.design, self.table = design, design.table if table is None else table
        self.observed, self.notes = len(design.table), list[Caution]()

    def _note(self, notes: list[Caution]) -> None:
        self.notes += [own for own in notes if own not in self.notes]

    def values(self, given: Any, name: str, default: Any) -> NDArray:
        """(N,) from one value, an array, a Series, a column or an expression.

        Added products that an array or Series leaves out get their `default`, one value or (N,).
        """
        table, count = self.table, len(self.table)
        default = np.broadcast_to(default, count)
        if given is None:
            return default
        if isinstance(given, str):
            if found := find_column(table.columns, given):
                return table[found].to_numpy()
            self._note(unmatched([expression := parse(given, name)], table, name))
            return evaluate(expression, table)
        if isinstance(given, pd.DataFrame) and given.shape[1] == 1:
            given = given.iloc[:, 0]
        if isinstance(given, pd.Series):
            given = self._aligned(given, name, default)
        values, kept = np.asarray(given), self.design.products.kept
        if values.ndim == 0 and not isinstance(given, Mapping | set) and not callable(given):
            return np.broadcast_to(values, count)
        if values.shape[1:] == (1,):
            values = values[:, 0]
        if values.shape == kept.shape and len(values) != count:
            values = values[kept]
        if values.shape not in ((count,), (self.observed,)):
            raise DataError(
                f"{name} must be one value, a column, an expression or a value for each of the "
                f"{self.observed:,} products, not {type(given).__name__} of shape {values.shape}."
            )
        return values if len(values) == count else np.append(values.astype(object), default[len(values) :])

    def _aligned(self, given: pd.Series, name: str, default: NDArray) -> Any:
        index = self.table.index
        if given.index.equals(index):
            return given
        added = index[self.observed :]
        named = added.isin(given.index)
        observed = aligned(given[~given.index.isin(added)], self.design.table.index, name)
        if not named.any():
            return observed
        rest = default[self.observed :].astype(object)
        rest[named] = aligned(given[given.index.isin(added)], added[named], name).to_numpy()
        return np.append(observed.to_numpy(dtype=object), rest)

    def numbers(self, given: Any, name: str, default: Any) -> Floats:
        """(N,) as `values`, finite. Where the default is NaN, a missing value stands for "not given"."""
        values = self.values(given, name, default)
        if holds_dates(pd.Series(values)):
            raise DataError(f"{name} holds dates. Give it numbers, such as a year or a count of days.")
        try:
            values = np.where(pd.isna(values), np.nan, values).astype(float)
        except (TypeError, ValueError):
            raise DataError(f"{name} must hold numbers, such as 0.1, and not text.") from None
        if (bad := np.isinf(values) | (np.isnan(values) & ~np.isnan(default))).any():
            raise DataError(
                f"{name} is missing or infinite in {places(self.table, bad)}. Give it a number there."
            )
        return values

    def chosen(self, given: Any, name: str) -> NDArray[np.bool_]:
        """(N,) from true and false in any form that `values` takes, or from a list of product ids."""
        if isinstance(given, str | Real) and not isinstance(given, bool) and self._is_product(given):
            if id_key(given) == "1":
                text = f"{name}=1 means true, and so picks every product. For product 1, write {name}=[1]."
                self._note([Caution("likely-slip", text)])
            elif id_key(given) != "0":
                given = [given]
        if isinstance(given, list | tuple | set) and not self._is_mask(given):
            keys, wanted = id_keys(column(self.table, "product_ids")), [id_key(item) for item in given]
            if unknown := sorted(set(wanted) - set(keys)):
                raise DataError(f"{name} names products that are not in 'product_ids': {listing(unknown)}.")
            picked = np.isin(keys, wanted)
            if name == "remove":
                # A product that is added under the id of a removed one replaces it.
                picked[self.observed :] &= ~np.isin(keys[self.observed :], keys[: self.observed])
            return picked
        values = self.numbers(given, name, 0.0)
        if not np.isin(values, (0, 1)).all():
            raise DataError(
                f"{name} must be true or false for each product, an expression such as 'firm_ids == 2', or a "
                "list of product ids."
            )
        if given is not None and given is not False and not values.any():
            raise DataError(f"{name} picks no product. Check its condition, or leave it out.")
        return values > 0

    def _is_product(self, given: Any) -> bool:
        if "product_ids" not in self.table or find_column(self.table.columns, str(given)):
            return False
        return id_key(given) in id_keys(self.table["product_ids"])

    def _is_mask(self, items: Any) -> bool:
        """Zeros and ones for every row are not product ids."""
        flags = all(isinstance(item, bool | np.bool_) for item in items)
        return len(items) > 0 and (flags or (len(items) >= self.observed and set(items) <= {0, 1}))

    def firms(self, ownership: Any = None) -> NDArray | None:
        """(N,) the firm ids as observed, if there are any."""
        name = self.design.conduct().arguments.get("ownership") if ownership is None else ownership
        if isinstance(name, str):
            return column(self.table, name).to_numpy()
        return self.table["firm_ids"].to_numpy() if "firm_ids" in self.table else None

    def firm_column(self, observed: Any, observed_conduct: Any) -> str:
        """The column that names the firms under this ownership and conduct, or else the model's."""
        named = self.design.conduct(observed_conduct, observed).arguments.get(
            "ownership", self.design.ownership
        )
        return named if isinstance(named, str) else "firm_ids"

    def observed_firms(self, observed: Any, observed_conduct: Any) -> NDArray | None:
        """(N,) the ids in that column, if there are any."""
        name = self.firm_column(observed, observed_conduct)
        return self.firms({} if name == "firm_ids" else name)

    def new_firms(self, firm_ids: Any, before: NDArray | None) -> NDArray | None:
        """(N,) firm ids from anything that `values` takes, or from `{old id: new id}`."""
        if firm_ids is None:
            return before
        if not isinstance(firm_ids, Mapping):
            return self.values(firm_ids, "firm_ids", np.nan if before is None else before)
        keys = id_keys(column(self.table, "firm_ids") if before is None else before)
        if unknown := [old for old in firm_ids if id_key(old) not in keys]:
            raise DataError(
                f"firm_ids names unknown firms: {listing(unknown)}. Write it as {{old id: new id}}. Under "
                f"the observed ownership the firms are {listing(sorted(set(keys)), 10)}."
            )
        if any(is_list_like(new) for new in firm_ids.values()):
            raise DataError("firm_ids gives each firm one new id. For A to buy B and C, write {B: A, C: A}.")
        after = np.array(before, dtype=object)
        for old, new in firm_ids.items():
            after[keys == id_key(old)] = new
        return after

    def new_ownership(
        self,
        markets: Any,
        firm_ids: Any,
        ownership: Any,
        observed: Any,
        conduct: Any = None,
        observed_conduct: Any = None,
    ) -> tuple[NDArray | None, Ownership]:
        """The firm ids (N,) and the ownership after a change of either, or of conduct."""
        design = self.design
        after = before = design.conduct(observed_conduct, observed)
        named = before.arguments.get("ownership", design.ownership)
        if conduct is None:
            settled(None, ownership, before, None)
        else:
            after = as_conduct(conduct)
            ownership = settled(after, ownership, None, None).arguments.get("ownership")
        # Weights that are a part of the earlier conduct end with it, and its firms stay.
        lasting = conduct is None or isinstance(named, str)
        observed = named if lasting else design.ownership if observed is None else observed
        if "ownership" not in after.arguments:
            observed = None
        if isinstance(ownership, str):
            if firm_ids is not None:
                raise ModelError("firm_ids and ownership both name the firms. Give only one of them.")
            firm_ids, ownership = ownership, {}
        if ownership is None and not isinstance(observed, str | None):
            if firm_ids is not None and not isinstance(observed, Real | Estimated):
                raise ModelError(
                    "The observed ownership has profit weights, which new firm_ids do not settle. Give the "
                    "new weights as `ownership` too, or ownership={} for none."
                )
            ownership = observed
        firms = self.new_firms(firm_ids, self.firms({} if named is None else named))
        return firms, read_conduct(after.owned(ownership), self.table, markets, firms)
