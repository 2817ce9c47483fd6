"""An equation under timing assumptions: a block of instruments for each kind of moment."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from admblp.design.checks import dependent_columns, require_independent
from admblp.design.formulas.formula import Formula
from admblp.design.layout import Axis
from admblp.design.linear.equations import Equation, read_equation
from admblp.design.products import numbered
from admblp.design.specification import Specification
from admblp.design.timing import KINDS, Lags, Timing, previous_rows, rows_with_lags
from admblp.errors import DataError, ModelError, listing
from admblp.runtime.trees import Floats


def read_side(table: pd.DataFrame, spec: Specification, side: str, endogenous: Collection[str]) -> Equation:
    """The "demand" or "supply" equation, with any timing assumption that is made of it."""
    timing, supply = spec.timing, spec.supply
    formula, instruments, absorb = spec.linear, spec.instruments, spec.absorb
    if side == "supply" and supply is not None:
        formula, instruments, absorb = supply.costs, supply.instruments, supply.absorb
    if timing is None:
        return read_equation(table, side, formula, instruments, absorb, endogenous)
    _check(timing, side, instruments, absorb, supply is not None)
    if (given := getattr(timing, side)) == "levels":
        return read_equation(table, side, formula, instruments, absorb, endogenous)

    plain, before = (
        read_equation(table, side, formula, "", None, endogenous),
        previous_rows(table, timing.period, timing.units),
    )
    usual = (
        " + ".join(f"`{name}`" for name in numbered(table, f"{side}_instruments"))
        if instruments is None
        else instruments
    )
    names: list[str] = []
    outside: dict[str, Any] = {}
    columns, blocks = [], []
    for kind in timing.kinds(side):
        used, stated = rows_with_lags(before)[KINDS.index(kind)], isinstance(given, Mapping)
        if not used.any():
            raise DataError(
                f"No {listing(timing.units)} appears in three consecutive periods, as {kind} need."
            )
        own = Formula.read(
            given[kind] if stated else usual,
            table[used],
            constant=False,
            where="instruments",
            absorbed=not stated and "1" in plain.instruments,
        )
        if tainted := own.using(table, endogenous):
            raise ModelError(
                f"The {side} instruments {listing(tainted)} use an endogenous column. Use a column of its "
                "lags."
            )
        own = own if stated else Formula(own.columns | plain.formula.only(plain.instruments).columns)
        if not own.names:
            raise ModelError(
                f"The {side} moments in {kind} have no instruments. Name some in Timing's {side}."
            )
        columns.append(_values(own, table, used))
        require_independent(columns[-1][used], own.names, f"{side} instruments for {kind}", False)
        blocks.append((KINDS.index(kind), len(names), len(names) + len(own.names)))
        names += [f"{kind},{name}" for name in own.names]
        outside |= {
            f"{kind},{name}": term for name, term in own.columns.items() if name not in plain.formula.names
        }
    timed = replace(
        plain,
        outside=Formula(outside),
        stacked=tuple(names),
        z=np.hstack(columns),
        before=before,
        blocks=tuple(blocks),
    )
    _require_identified(timed, side, any(row == (side == "supply") for row, _ in timing.entries.values()))
    return timed


def _check(timing: Timing, side: str, instruments: str | None, absorb: str | None, supply: bool) -> None:
    position, places = int(side == "supply"), timing.entries.values()
    if not supply and (timing.supply != "levels" or any(1 in place for place in places)):
        raise ModelError("Timing speaks of supply or of omega, but the model has no supply side.")
    if absorb and (getattr(timing, side) != "levels" or any(lag == position for _, lag in places)):
        raise ModelError(
            f"Timing cannot take lags of errors from which '{absorb}' is absorbed, as that mixes all "
            "periods. Write C(column) among the terms; differenced_innovations remove a unit's own effect."
        )
    if instruments and isinstance(getattr(timing, side), Mapping):
        raise ModelError(f"Timing names all the {side} instruments. Leave out `instruments`.")


def _values(formula: Formula, table: pd.DataFrame, used: NDArray[np.bool_]) -> Floats:
    """(N, K). A lagged instrument may be missing in the rows that are not `used`, and is then zero there."""
    values = np.zeros((len(table), len(formula.names)))
    for k, name in enumerate(formula.names):
        try:
            values[:, [k]] = formula.only([name]).values(table)
        except DataError:
            values[used, k] = formula.only([name]).values(table[used])[:, 0]
    return values


def _require_identified(side: Equation, name: str, persistent: bool) -> None:
    """Differences remove regressors that are constant over a unit's time."""
    assert side.before is not None
    x: Any = side.x
    count = len(x)
    lags = Lags.over(Axis(np.arange(count), count), side.before, side.blocks)
    # Any φ will do that is not special.
    left = np.vstack([own for _, own in lags.residuals(x, 0.37 * persistent * x)])
    left *= np.linalg.norm(left, axis=0) > 1e-10 * np.linalg.norm(side.x, axis=0)
    if gone := [side.formula.names[k] for k in dependent_columns(left)]:
        raise ModelError(
            f"Timing's {name} moments say nothing of {listing(gone, 10)}, which differences or the loss of "
            "the first periods remove. Leave those terms out, or add moments such as {'levels': '1'}."
        )
