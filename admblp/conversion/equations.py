"""PyBLP's linear equations, for utility and for cost: regressors, fixed effects and instruments."""

from typing import Any, NamedTuple

import numpy as np

from admblp.conversion.tables import Table, Term, formula_of
from admblp.design.formulas.factors import quote
from admblp.design.timing import ENTRIES, Timing
from admblp.errors import ModelError, listing
from admblp.runtime.trees import Floats

# PyBLP's names for each side's regressors, instruments and coefficients, and the variable that is endogenous.
SIDES = {"demand": ("X1", "ZD", "beta", "prices"), "supply": ("X3", "ZS", "gamma", "shares")}


class Side(NamedTuple):
    """An equation as the arguments that state it here."""

    formula: str
    absorb: str | None
    instruments: str
    endogenous: list[str]  # columns, beyond prices or shares
    start: dict[str, float]
    timing: str | dict[str, str] = "levels"


def read_side(table: Table, side: str, formulation: Any, values: Floats, kinds: Any) -> Side:
    """The "demand" or "supply" equation. A coefficient in `values` (L,) is NaN if it is concentrated out."""
    regressors, instruments, prefix, outcome = SIDES[side]
    x, z = table.field(regressors)[:, values != 0], table.field(instruments)
    terms = [
        table.term(own) for own, value in zip(table.formulations(regressors), values, strict=True) if value
    ]
    values = values[values != 0]
    if len({term.label for term in terms}) < len(terms):
        raise ModelError(f"PyBLP's {regressors} repeats a term: {listing(term.label for term in terms)}.")

    def start() -> dict[str, float]:
        pairs = zip(terms, values.tolist(), strict=True)
        return {f"{prefix}[{term.label}]": value for term, value in pairs if not np.isnan(value)}

    absorb = _absorb(table, side, formulation)
    if list(counts := _counts(side, kinds, z.shape[1])) != ["levels"]:
        names = iter(table.add_numbered(f"{side}_instruments", z))
        blocks = {kind: " + ".join(next(names) for _ in range(count)) for kind, count in counts.items()}
        return Side(formula_of(terms), absorb, "", [], start(), blocks)

    # PyBLP keeps no record of whether it added the exogenous regressors to the instruments.
    places = [_place(column, z) for column in x.T]
    endogenous = {outcome}
    for k, term in enumerate(terms):
        if places[k] is not None or outcome in term.uses:
            continue
        if not term.uses:
            name = table.add("constant", np.ones(len(x)))
            terms[k] = Term(quote(name), name, frozenset([name]))
        endogenous |= terms[k].uses
    included = [place for place, term in zip(places, terms, strict=True) if not term.uses & endogenous]
    excluded = table.add_numbered(f"{side}_instruments", np.delete(z, np.array(included, int), axis=1))
    return Side(formula_of(terms), absorb, " + ".join(excluded), sorted(endogenous - {outcome}), start())


def _counts(side: str, kinds: Any, total: int) -> dict[str, int]:
    """How many of the instruments, in their order, go with each kind of moment."""
    try:
        counts = {kinds: total} if isinstance(kinds, str) else dict(kinds)
        valid = sum(counts.values()) == total and (isinstance(kinds, str) or len(counts) == len(kinds))
    except (TypeError, ValueError):
        valid = False
    if not valid:
        raise ModelError(
            f"{side}_moment_types must be a kind of moment, or pairs of distinct kinds and counts that sum "
            f"to the {total} instruments, as in PyBLP's solve."
        )
    return counts


def _place(column: Floats, z: Floats) -> int | None:
    """The last of the instruments (N, M) that is this regressor (N,), to the accuracy of absorbing."""
    same = np.linalg.norm(z - column[:, None], axis=0) <= 1e-6 * np.linalg.norm(column)
    return int(np.flatnonzero(same)[-1]) if same.any() else None


def _absorb(table: Table, side: str, formulation: Any) -> str | None:
    effects = zip(formulation._absorbed_expressions, table.field(f"{side}_ids").T, strict=True)
    names = [table.add_ids(str(own).replace("*", "_by_"), ids, own=False) for own, ids in effects]
    return " + ".join(map(quote, names)) or None


def read_timing(table: Table, sides: list[Side], phi: Floats) -> tuple[Timing | None, dict[str, float]]:
    """The timing assumptions of demand and any supply, and the values of Φ (S, S) that are not zero."""
    given = {
        name: float(phi[place])
        for name, place in ENTRIES.items()
        if max(place) < min(phi.shape) and phi[place]
    }
    if not given and all(side.timing == "levels" for side in sides):
        return None, {}
    if not (lags := table.field("lag_indices").ravel()).size:
        raise ModelError("Moments in innovations need lag_indices among the products of PyBLP's problem.")
    # Following the lags back gives each row its unit's first row, and the periods since then.
    first, steps = np.arange(len(lags)), np.zeros(len(lags), dtype=int)
    while (moves := lags[first] != first).any():
        first, steps = lags[first], steps + moves
        if steps.max() > len(lags):
            raise ModelError("lag_indices run in a circle. Give each unit's first period its own index.")
    period, unit = table.add("lag_period", steps), table.add_ids("lag_unit_ids", first)
    kinds: Any = dict(zip(SIDES, (side.timing for side in sides), strict=False))
    return Timing(period, unit, **kinds, phi=list(given)), {
        f"phi[{name}]": own for name, own in given.items()
    }
