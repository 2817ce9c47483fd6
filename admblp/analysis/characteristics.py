"""How a column of the products enters utility, and what absorbed effects hide of that."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from admblp.analysis.unseen import Unseen
from admblp.design.design import Design
from admblp.design.formulas.formula import Formula
from admblp.design.linear.effects import demean
from admblp.display.cautions import Caution
from admblp.errors import ModelError, listing
from admblp.runtime.trees import Codes, Floats


def absorbed_terms(design: Design, absorbed: Any, unseen: Unseen) -> tuple[Formula, dict[str, float]]:
    """The terms and coefficients of `{term: coefficient}`, or of the table from `absorbed_coefficients`."""
    if isinstance(absorbed, pd.DataFrame):
        absorbed = absorbed["estimate"] + unseen.error(absorbed, len(absorbed))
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


def carry_effects(groups: Sequence[Codes], values: Floats) -> tuple[Floats, NDArray[np.bool_]]:
    """Fit effects to `values` (N, K), given each one's `groups` (N + A,), and add them up in the last A rows.

    Returns those sums (A, K), and the rows (A,) whose sum the first N do not identify.
    """
    from scipy.sparse import csr_array, hstack
    from scipy.sparse.linalg import lsqr

    rows, count = np.arange(len(groups[0])), len(values)
    # Scaled by the groups' sizes, for quick convergence.
    scales = [np.bincount(codes)[codes] ** -0.5 for codes in groups]
    dummies = hstack(
        [csr_array((scale, (rows, codes))) for scale, codes in zip(scales, groups, strict=True)], format="csr"
    )
    # Effects are identified if arbitrary ones can be recovered from what they do to the first rows.
    truth = sum(np.random.default_rng(k).normal(size=own.max() + 1)[own] for k, own in enumerate(groups))
    known, targets = dummies[:count], np.column_stack([np.asarray(truth)[:count], values])
    found = [lsqr(known, target, atol=1e-14, btol=1e-14, iter_lim=20_000)[0] for target in targets.T]
    sums = dummies[count:] @ np.column_stack(found)
    return sums[:, 1:], np.abs(sums[:, 0] - np.asarray(truth)[count:]) > 1e-5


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
