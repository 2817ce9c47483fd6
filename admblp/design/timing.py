"""Timing assumptions: errors follow an AR(1), and instruments need only be unrelated to its innovations."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax import Array
from numpy.typing import NDArray

from admblp.design.layout import Axis
from admblp.errors import DataError, ModelError, listing, require_choice, suggestion
from admblp.files.dates import holds_dates, moments
from admblp.gmm.labels import squeeze
from admblp.runtime.trees import Codes, static

# Each takes one more earlier period than the last.
KINDS = ("levels", "innovations", "differenced_innovations")
# The entries of Φ: whose equation, and whose lag.
ENTRIES = {"xi": (0, 0), "xi,omega": (0, 1), "omega,xi": (1, 0), "omega": (1, 1)}


@dataclass(frozen=True, eq=False)
class Timing:
    """ξ = φ·ξ₋₁ + innovation, and likewise ω, with moments in the errors' levels or in their innovations.

    Attributes:
        period: The column of numbers or dates. Its distinct values are taken to be consecutive periods.
        unit: The column or columns that follow a product through time, such as a product and a city.
        demand: What the usual instruments are unrelated to: "levels", "innovations" or
            "differenced_innovations". Or `{kind: formula}`, with all the instruments of each kind.
        supply: The same for the cost equation.
        phi: The coefficients to estimate, among "xi", "omega", "xi,omega" (of ξ on ω₋₁) and "omega,xi".
            The others are zero. Default: that of each error on its own lag, unless it is in levels alone.
    """

    period: str
    unit: str | Sequence[str] = "product_ids"
    demand: str | Mapping[str, str] = "innovations"
    supply: str | Mapping[str, str] = "levels"
    phi: Sequence[str] | None = None

    def __post_init__(self) -> None:
        for side, given in (("demand", self.demand), ("supply", self.supply)):
            if not (isinstance(given, str | Mapping) and given):
                raise ModelError(
                    f"Timing's {side} is a kind of moment or {{kind: instruments}}, not {given!r}."
                )
            for kind in self.kinds(side):
                require_choice("kind of moment", kind, KINDS)
        if not any(self.lagged):
            raise ModelError("Timing has moments in levels alone, which need no lags. Leave it out.")
        if not isinstance(self.unit, str | list | tuple) or not isinstance(self.phi, list | tuple | None):
            raise ModelError(
                "Timing's unit is a column or a list of them, and its phi a list such as ['xi']."
            )
        for name in map(squeeze, self.phi or ()):
            require_choice("entry of phi", name, ENTRIES)
            if not self.lagged[ENTRIES[name][0]]:
                raise ModelError(f"phi[{name}] has no effect on moments in levels. Leave it out.")

    def kinds(self, side: str) -> list[str]:
        """The kinds of moment of "demand" or "supply"."""
        return [given] if isinstance(given := getattr(self, side), str) else list(given)

    @property
    def lagged(self) -> list[bool]:
        """Whether demand, and whether supply, has moments that use lags."""
        return [self.kinds(side) != ["levels"] for side in ("demand", "supply")]

    @property
    def entries(self) -> dict[str, tuple[int, int]]:
        """The label and the place in Φ of each coefficient that is estimated."""
        own = [name for name, lagged in zip(("xi", "omega"), self.lagged, strict=True) if lagged]
        chosen = own if self.phi is None else list(map(squeeze, self.phi))
        return {f"phi[{name}]": place for name, place in ENTRIES.items() if name in chosen}

    @property
    def units(self) -> list[str]:
        return [self.unit] if isinstance(self.unit, str) else list(self.unit)


def previous_rows(table: pd.DataFrame, period: str, unit: list[str]) -> Codes:
    """(N,) the position of each row's unit in the period before, or −1."""
    for name in (period, *unit):
        if name not in table:
            raise DataError(f"The products have no column '{name}'. {suggestion(name, table.columns)}")
        if (missing := table[name].isna()).any():
            raise DataError(f"'{name}' is missing in rows {listing(table.index[missing])}. Fill it in.")
    times: Any = table[period]
    if times.dtype.kind != "M" and not isinstance(times.dtype, pd.PeriodDtype):
        dated = holds_dates(times)
        times = moments(times) if dated else pd.to_numeric(times.astype(object), errors="coerce")
        if times is None or pd.isna(times).any():
            raise DataError(f"'{period}' must hold numbers or dates, which put the periods in order.")
    steps, units = pd.factorize(times, sort=True)[0], table.groupby(unit, observed=True).ngroup().to_numpy()
    rows = pd.MultiIndex.from_arrays([units, steps])
    if rows.has_duplicates:
        raise DataError(
            f"Rows {listing(table.index[rows.duplicated()])} repeat a {listing(unit)} within a {period}. "
            "Add the column that tells them apart to `unit`, as in unit=['product_ids', 'city']."
        )
    before = rows.get_indexer(pd.MultiIndex.from_arrays([units, steps - 1]))
    if not np.any(before >= 0):
        raise DataError(f"No {listing(unit)} appears in two consecutive periods. Check `unit` and `period`.")
    return before


def rows_with_lags(before: Codes) -> NDArray[np.bool_]:
    """(3, N) the rows that have no, one and two earlier periods at least, as each of `KINDS` needs."""
    return np.array([np.ones(len(before), bool), before >= 0, (before >= 0) & (before[before] >= 0)])


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Lags:
    """How one equation's errors become what its instruments multiply."""

    before: Array  # (rows,)
    usable: Array  # (3, rows) ones and zeros, as in `rows_with_lags`
    blocks: tuple[tuple[int, int, int], ...] = static()  # each one's kind, and its instruments' range

    @classmethod
    def over(cls, rows: Axis, before: Codes, blocks: tuple[tuple[int, int, int], ...]) -> "Lags":
        arrays: Any = (rows.pad(rows.positions[before]), rows.pad(rows_with_lags(before).T).T.astype(float))
        return cls(arrays[0], arrays[1], blocks)

    def residuals(self, errors: Array, predicted: Array) -> list[tuple[slice, Array]]:
        """Each block's instruments and residuals (rows, D), given what the errors (rows, D) have `predicted`
        for the next period. A row without the lags that it takes has zeros."""
        news = self.usable[1][:, None] * (errors - predicted[self.before])
        kinds = (errors, news, self.usable[2][:, None] * (news - news[self.before]))
        return [(slice(start, stop), kinds[kind]) for kind, start, stop in self.blocks]
