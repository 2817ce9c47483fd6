"""What changed characteristics and added products do to a linear equation: for mean utility, or for cost."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jax import Array
from numpy.typing import NDArray

from admblp.analysis.baseline import Baseline
from admblp.analysis.characteristics import carry_effects
from admblp.analysis.unseen import BorrowedEffects
from admblp.design.checks import column, places
from admblp.design.design import Design
from admblp.design.formulas.formula import Formula
from admblp.design.layout import Axis
from admblp.design.linear.effects import effect_codes
from admblp.errors import DataError
from admblp.runtime.arrays.in_numpy import STEP
from admblp.runtime.trees import Codes, Floats


class Borrowed(NamedTuple):
    """The fixed effects that added products take from the observed rows of their groups."""

    x: Floats  # (N, L) with no effects absorbed
    slots: Codes  # (L,)
    groups: list[Codes]  # (N + A,) for each effect, over the observed rows and then the borrowing ones
    observed: Axis
    new: Axis

    def __call__(self, values: Any, outcome: Any) -> Any:
        """(rows,) given the equation's left side (observed rows,)."""
        rest = self.observed.unpad(outcome) - self.x @ values[self.slots]
        parts = np.column_stack([rest.real, rest.imag / STEP]) if np.iscomplexobj(rest) else rest[:, None]
        if not np.isfinite(parts).all():
            return self.new.pad(np.full(len(self.new.positions), np.nan))
        carried = carry_effects(self.groups, parts)[0]
        return self.new.pad(carried @ [1, STEP * 1j] if np.iscomplexobj(rest) else carried[:, 0])


class Shift(NamedTuple):
    """The change in an equation's left side. For an added product it is the whole of it."""

    x: Array  # (rows, L)
    slots: Array  # (L,)
    offset: Array  # (rows,)
    borrowed: Borrowed | None

    @property
    def uses(self) -> Any:
        return self.slots if self.borrowed is None else self.borrowed.slots

    def __call__(self, values: Array, outcome: Array) -> Array:
        """(rows,) given the parameters (K,) and the left side as observed (observed rows,)."""
        shift = self.x @ values[self.slots] + self.offset
        return shift if self.borrowed is None else shift + self.borrowed(values, outcome)


def differences(
    formula: Formula, before: pd.DataFrame, after: pd.DataFrame, used: NDArray[np.bool_]
) -> Floats:
    """(N + A, L) a formula's columns `after`, less those `before` (N,); zero in rows that are not `used`."""
    x = np.zeros((len(after), len(formula.names)))
    if after is not before and used.any():
        x[used] = formula.values(after[used])
        x[: len(before)] -= formula.values(before) * used[: len(before), None]
    return x


def beyond_effects(design: Design, terms: Formula, after: pd.DataFrame, used: NDArray[np.bool_]) -> Floats:
    """(N + A, L) absorbed terms in the added rows that are `used`, less what their effects hold of them.

    It is zero elsewhere, and where an added product leaves a term's columns out.
    """
    x, observed = np.zeros((len(after), len(terms.names))), len(design.table)
    new = used & (np.arange(len(after)) >= observed)
    if not (design.spec.absorb and terms.names and new.any()):
        return x
    groups = _groups(design.spec.absorb, after, observed, new, "mean_utility")
    x[new] = -carry_effects(groups, terms.values(design.table))[0]
    for k, (name, expression) in enumerate(terms.columns.items()):
        given = new.copy()
        for part in expression.names:
            given &= column(after, part).notna().to_numpy()
        x[~given, k] = 0.0
        if given.any():
            x[given, k] += terms.only([name]).values(after[given])[:, 0]
    return x


def read_shift(
    base: Baseline, side: str, after: pd.DataFrame, used: NDArray[np.bool_], offset: Floats, rows: Axis
) -> Shift:
    """The shift of the "demand" or "supply" equation, in the rows (N + A,) of `after` where it is `used`."""
    design, before = base.design, base.design.table
    formula, prefix = getattr(design, side).formula, "beta" if side == "demand" else "gamma"
    slots = base.slots([f"{prefix}[{name}]" for name in formula.names])
    x = differences(formula, before, after, used)
    moving, new = x.any(axis=0), used & (np.arange(len(after)) >= len(before))
    absorb = design.spec.absorb if side == "demand" else design.spec.supply.absorb  # type: ignore[union-attr]
    borrowed = None
    if absorb and new.any():
        groups = _groups(
            absorb, after, len(before), new, "mean_utility" if side == "demand" else "marginal_cost"
        )
        offset = offset.copy()
        offset[new] += base.unseen.error(BorrowedEffects(side, groups), int(new.sum()))
        own = Axis(rows.positions[new], rows.size)
        borrowed = Borrowed(formula.values(before), slots, groups, design.layout.rows, own)
    parts: Any = (rows.pad(x[:, moving]), slots[moving], rows.pad(offset))
    return Shift(parts[0], parts[1], parts[2], borrowed)


def _groups(
    absorb: str, after: pd.DataFrame, observed: int, new: NDArray[np.bool_], remedy: str
) -> list[Codes]:
    """Each effect's groups over the observed rows and then the `new` ones, which they must identify."""
    table = after[new | (np.arange(len(after)) < observed)]
    groups = effect_codes(absorb, table)
    if (unknown := carry_effects(groups, np.empty((observed, 0)))[1]).any():
        raise DataError(
            f"The fixed effects '{absorb}' are not known for the added products in "
            f"{places(after[new], unknown)}. Give each the ids of a similar observed product, or give them a "
            f"column '{remedy}'."
        )
    return groups
