"""A linear equation of the model, for utility or for cost: regressors, instruments and fixed effects."""

import ast
from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from jax import Array

from admblp.design.checks import require_independent
from admblp.design.formulas.expressions import Expression
from admblp.design.formulas.formula import Formula
from admblp.design.layout import Axis
from admblp.design.linear.effects import Effects, demean, effect_codes
from admblp.design.products import numbered
from admblp.design.timing import Lags
from admblp.errors import ModelError, listing
from admblp.runtime.trees import Codes, Floats


class PaddedEquation(NamedTuple):
    """An equation over padded rows, with the effects absorbed from `x` and `z`."""

    x: Array  # (rows, L)
    z: Array  # (rows, M)
    slope: Array  # (M, L) Z′X / N
    effects: Effects
    lags: Lags | None = None


@dataclass(frozen=True)
class Equation:
    """y = Xβ + effects + error, with E[Z·error] = 0, in the user's row order."""

    formula: Formula
    endogenous: list[str]
    outside: Formula  # the instruments that are not regressors
    effects: list[Codes]
    x: Floats  # (N, L) with the effects absorbed
    z: Floats  # (N, M) likewise
    # Under timing assumptions: each row's lag (N,) or −1, and the `Lags.blocks` of the instruments.
    before: Codes | None = None
    blocks: tuple[tuple[int, int, int], ...] = ()
    stacked: tuple[str, ...] = ()  # their labels

    @property
    def excluded(self) -> list[str]:
        """The instruments that are not regressors."""
        return self.outside.names

    @property
    def instruments(self) -> list[str]:
        """The excluded ones, then the exogenous regressors; under timing assumptions, block by block."""
        if self.blocks:
            return list(self.stacked)
        return self.excluded + [name for name in self.formula.names if name not in self.endogenous]

    @property
    def slope(self) -> Floats:
        """(M, L) Z′X / N."""
        return self.z.T @ self.x / len(self.x)

    def padded(self, rows: Axis) -> PaddedEquation:
        arrays: list = [rows.pad(self.x), rows.pad(self.z), self.slope]
        lags = None if self.before is None else Lags.over(rows, self.before, self.blocks)
        return PaddedEquation(arrays[0], arrays[1], arrays[2], Effects.build(self.effects, rows.pad), lags)

    def two_stage(self, y: Floats, extra: Floats | None = None) -> Floats:
        """2SLS coefficients of y (N,) on the regressors and then on `extra` (N, K) ones."""
        x = self.x if extra is None else np.column_stack([self.x, demean(extra, self.effects)])
        if self.blocks:
            # Blocks may repeat instruments.
            return np.linalg.lstsq(self.z @ np.linalg.lstsq(self.z, x, rcond=None)[0], y, rcond=None)[0]
        factor = np.linalg.cholesky(self.z.T @ self.z)
        left = np.linalg.solve(factor, self.z.T @ x)
        norms = np.maximum(np.linalg.norm(left, axis=0), 1e-300)
        return np.linalg.lstsq(left / norms, np.linalg.solve(factor, self.z.T @ y), rcond=None)[0] / norms


def _absorbed(
    formula: Formula, table: pd.DataFrame, effects: list[Codes], absorb: str | None, what: str
) -> Floats:
    raw = formula.values(table)
    values = demean(raw, effects)
    if effects and (gone := np.linalg.norm(values, axis=0) <= 1e-10 * np.linalg.norm(raw, axis=0)).any():
        raise ModelError(
            f"The fixed effects '{absorb}' wipe out {listing(np.array(formula.names)[gone].tolist(), 10)} "
            f"among the {what}: nothing of them varies once the effects are absorbed. Leave them out, or "
            "absorb less."
        )
    return values


def read_equation(
    table: pd.DataFrame,
    side: str,
    formula: str,
    instruments: str | None,
    absorb: str | None,
    endogenous: Collection[str],
) -> Equation:
    """Build and check the "demand" or "supply" equation. `endogenous` holds columns of the table."""
    effects = effect_codes(absorb, table)
    where = "linear" if side == "demand" else "costs"
    regressors = Formula.read(formula, table, constant=True, where=where, absorbed=bool(effects))
    dependent = regressors.using(table, endogenous)
    exogenous = [name for name in regressors.names if name not in dependent]
    if instruments is None:
        given = {name: Expression.of(ast.Name(name)) for name in numbered(table, f"{side}_instruments")}
    else:
        # Under a constant or fixed effects, categories among the instruments drop a level too.
        spanned = bool(effects) or "1" in exogenous
        given = Formula.read(
            instruments, table, constant=False, where="instruments", absorbed=spanned
        ).columns
    excluded = Formula({name: expression for name, expression in given.items() if name not in exogenous})
    if tainted := excluded.using(table, endogenous):
        otherwise = "; or, to take prices as exogenous, pass endogenous=[]" * (side == "demand")
        raise ModelError(
            f"The {side} instruments {listing(tainted)} use an endogenous column. Leave them out{otherwise}."
        )
    x = _absorbed(regressors, table, effects, absorb, f"{side} regressors")
    require_independent(x, regressors.names, f"{side} regressors", bool(effects))
    outside = _absorbed(excluded, table, effects, absorb, f"{side} instruments")
    z = np.column_stack([outside, x[:, [regressors.names.index(name) for name in exogenous]]])
    names = excluded.names + exogenous
    # Checked with the regressors first, so that the blame falls on an excluded instrument.
    order = np.roll(np.arange(len(names)), len(exogenous))
    require_independent(z[:, order], [names[k] for k in order], f"{side} instruments", bool(effects))
    return Equation(regressors, dependent, excluded, effects, x, z)
