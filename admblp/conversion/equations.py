"""PyBLP's linear equations, for utility and for cost: regressors, fixed effects and instruments."""

from typing import Any, NamedTuple

import numpy as np

from admblp.conversion.tables import Table, Term, formula_of
from admblp.design.formulas.factors import quote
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


def read_side(table: Table, side: str, formulation: Any, values: Floats) -> Side:
    """The "demand" or "supply" equation. A coefficient in `values` (L,) is NaN if it is concentrated out."""
    regressors, instruments, prefix, outcome = SIDES[side]
    x, z = table.field(regressors)[:, values != 0], table.field(instruments)
    terms = [
        table.term(own) for own, value in zip(table.formulations(regressors), values, strict=True) if value
    ]
    values = values[values != 0]
    # PyBLP keeps no record of whether it added the exogenous regressors to the instruments.
    places = [_place(column, z) for column in x.T]
    endogenous = {outcome}
    for k, term in enumerate(terms):
        if places[k] is not None or outcome in term.uses:
            continue
        if side == "supply":
            raise ModelError(
                f"The cost term {term.label} is not among the supply instruments, but here only terms in "
                "`shares` can be endogenous in costs. Add it to supply_instruments."
            )
        if not term.uses:
            name = table.add("constant", np.ones(len(x)))
            terms[k] = Term(quote(name), name, frozenset([name]))
        endogenous |= terms[k].uses
    included = [place for place, term in zip(places, terms, strict=True) if not term.uses & endogenous]
    if len({term.label for term in terms}) < len(terms):
        raise ModelError(f"PyBLP's {regressors} repeats a term: {listing(term.label for term in terms)}.")
    return Side(
        formula_of(terms),
        _absorb(table, side, formulation),
        " + ".join(table.add_numbered(f"{side}_instruments", np.delete(z, np.array(included, int), axis=1))),
        sorted(endogenous - {outcome}),
        {
            f"{prefix}[{term.label}]": float(own)
            for term, own in zip(terms, values, strict=True)
            if own == own
        },
    )


def _place(column: Floats, z: Floats) -> int | None:
    """The last of the instruments (N, M) that is this regressor (N,), to the accuracy of absorbing."""
    same = np.linalg.norm(z - column[:, None], axis=0) <= 1e-6 * np.linalg.norm(column)
    return int(np.flatnonzero(same)[-1]) if same.any() else None


def _absorb(table: Table, side: str, formulation: Any) -> str | None:
    effects = zip(formulation._absorbed_expressions, table.field(f"{side}_ids").T, strict=True)
    names = [table.add_ids(str(own).replace("*", "_by_"), ids, own=False) for own, ids in effects]
    return " + ".join(map(quote, names)) or None
