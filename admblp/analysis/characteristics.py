"""How a column of the products enters utility, and what absorbed effects hide of that."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from admblp.design.design import Design
from admblp.design.effects import demean
from admblp.design.formulas.formula import Formula
from admblp.display.cautions import Caution
from admblp.errors import ModelError, listing


def absorbed_terms(design: Design, absorbed: Any) -> tuple[Formula, dict[str, float]]:
    """The terms and coefficients of `{term: coefficient}`, or of the table from `absorbed_coefficients`."""
    if isinstance(absorbed, pd.DataFrame):
        absorbed = absorbed["estimate"]
    if not isinstance(absorbed, Mapping | pd.Series | None):
        raise ModelError("absorbed must be {term: coefficient}, or the table from `absorbed_coefficients`.")
    columns: dict[str, Any] = {}
    known = {}
    for key, value in ({} if absorbed is None else absorbed).items():
        term = key[5:-1] if key.startswith("beta[") else key
        read = Formula.read(term, design.table, constant=False, where="absorbed").columns
        if len(read) != 1 or set(read) & set(design.demand.formula.names) or not np.isfinite(value):
            raise ModelError(
                f"absorbed gives '{term}' the coefficient {value}. It takes finite coefficients of single "
                "numeric terms that are not in `linear`."
            )
        columns |= read
        known[next(iter(read))] = float(value)
    return Formula(columns), known


def hidden_tastes(design: Design, names: Collection[str], absorbed: Formula) -> list[Caution]:
    """A warning if fixed effects hold the mean taste for any of these columns, and none is given."""
    table, effects, hidden = design.table, design.demand.effects, []
    for name in names if effects else ():
        spellings = design.spellings(name)
        if absorbed.using(table, spellings):
            continue
        if table[name].dtype.kind in "biuf":
            values = np.nan_to_num(table[name].to_numpy(dtype=float, na_value=np.nan))
            if np.linalg.norm(demean(values, effects)) <= 1e-9 * np.linalg.norm(values):
                hidden.append(name)
    if not hidden:
        return []
    return [
        Caution(
            "absorbed-taste-left-out",
            f"The fixed effects '{design.spec.absorb}' absorb the mean taste for {listing(hidden)}, so it is "
            f"left out here. Recover it with absorbed=fit.absorbed_coefficients('1 + {' + '.join(hidden)} + "
            "...').",
        )
    ]
