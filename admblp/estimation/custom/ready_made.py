"""Ready-made further moments. They use only what `Moment` offers to anyone."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from admblp.errors import DataError, listing, suggestion
from admblp.estimation.custom.moment import Moment, State

__all__ = ["ar1_innovations", "covariance_restriction"]


def covariance_restriction(instruments: str | Sequence[str] = (), value: float = 0.0) -> Moment:
    """E[ξω] = `value`, which can identify the price coefficient without an excluded instrument.

    With `instruments`, columns z of the products, the moments are E[z·(ξω − value)] = 0 instead.
    """
    return Moment(_Covariance(_names(instruments), value), "covariance")


def ar1_innovations(
    period: str,
    unit: str | Sequence[str] = "product_ids",
    instruments: str | Sequence[str] = (),
    start: float = 0.5,
) -> Moment:
    """ξ follows an AR(1) with coefficient `phi`, and its innovations are news.

    The innovation ξ − phi·ξ₋₁ is uncorrelated with ξ₋₁ and with the `instruments`. A product that was
    absent in the period before contributes zeros.

    Args:
        period: The column of numbers or dates. Its distinct values are taken to be consecutive periods.
        unit: The column or columns that follow a product through time, such as a product and a city.
        instruments: Columns that were decided before the innovation was known.
        start: The starting value of `phi`.
    """
    return Moment(_Innovations(period, _names(unit), _names(instruments)), "innovation", {"phi": start})


def _names(given: str | Sequence[str]) -> tuple[str, ...]:
    return (given,) if isinstance(given, str) else tuple(given)


# Classes rather than closures: equal arguments then make equal functions, which share a compilation.
@dataclass(frozen=True)
class _Covariance:
    instruments: tuple[str, ...]
    value: float

    def __call__(self, state: State) -> Array:
        gap = state.xi * state.omega - self.value
        return jnp.column_stack([gap * state[name] for name in self.instruments] or [gap])


@dataclass(frozen=True)
class _Innovations:
    period: str
    unit: tuple[str, ...]
    instruments: tuple[str, ...]

    def __call__(self, state: State) -> Array:
        before = _previous(state.products, self.period, list(self.unit))
        lagged = state.xi[before]
        innovation = jnp.where(before >= 0, state.xi - state.params["phi"] * lagged, 0.0)
        return innovation[:, None] * jnp.column_stack([lagged, *(state[name] for name in self.instruments)])


def _previous(table: pd.DataFrame, period: str, unit: list[str]) -> Any:
    """(N,) the position of each row's unit in the period before, or −1."""
    for name in (period, *unit):
        if name not in table:
            raise DataError(f"The products have no column '{name}'. {suggestion(name, table.columns)}")
        if (missing := table[name].isna()).any():
            raise DataError(f"'{name}' is missing in rows {listing(table.index[missing])}. Fill it in.")
    times = table[period]
    if times.dtype.kind != "M" and not isinstance(times.dtype, pd.PeriodDtype):
        times = pd.to_numeric(times.astype(object), errors="coerce")
        if times.isna().any():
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
