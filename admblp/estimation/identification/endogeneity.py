"""Signs that what a model takes as exogenous is not."""

import re

import numpy as np
import pandas as pd

from admblp.design.design import Design
from admblp.design.formulas.formula import Formula
from admblp.display.cautions import Caution
from admblp.errors import listing

_PRICE = re.compile(r"price|preis|prix|precio|prezz|prijs|^(l|ln|log)?_?p$", re.IGNORECASE)
# Rows enough to tell a function of a column from a close correlate.
SAMPLED_ROWS, LEAST_VALUES, SAME_ORDER = 2000, 20, 0.9999


def doubts(design: Design) -> list[Caution]:
    """Warnings about terms that are their own instruments, and instruments that have nothing to do."""
    spec, demand, found = design.spec, design.demand, []
    # An empty list says outright that nothing is endogenous.
    if (spec.endogenous is None or design.endogenous_columns()) and (suspects := _demand_suspects(design)):
        found.append(
            Caution(
                "exogenous-price",
                f"Taken as exogenous, though it looks like price, sales or a function of them: "
                f"{listing(suspects, 10)}. That biases the estimates, usually towards inelastic demand. If "
                "price has another name, pass columns={'prices': 'name'}; write a function of it in the "
                "formula, as in log(prices); and list every endogenous column, prices too, in `endogenous`.",
            )
        )
    if demand.excluded and not design.instrumented_terms and not design.nonlinear_labels:
        found.append(
            Caution(
                "instruments-unused",
                "No term of demand is endogenous, so the excluded instruments "
                f"({listing(demand.excluded, 3)}) instrument nothing, and only add moments. Name the "
                "columns that they are for in "
                '`endogenous`, or pass instruments="" for least squares.',
            )
        )
    if suspects := _cost_suspects(design):
        found.append(
            Caution(
                "exogenous-output",
                "Taken as exogenous in costs, though it looks like output, price or a function of them: "
                f"{listing(suspects, 10)}. That biases returns to scale. Write it in the formula in terms of "
                "`shares`, or name the column of output in Supply(quantity=...), which makes it endogenous.",
            )
        )
    return found


def _demand_suspects(design: Design) -> list[str]:
    table, endogenous = design.table, design.endogenous_columns()
    terms = Formula(design.demand.formula.columns | design.heterogeneity.every_term.columns)
    terms = terms.only([name for name in terms.names if name not in design.instrumented_terms])
    outcomes = design.price_columns | _outputs(design)
    # Someone who lists an endogenous price has chosen among the columns that are named like one.
    chosen = design.spec.endogenous is not None and any(map(_PRICE.search, endogenous))
    named = set() if chosen else set(filter(_PRICE.search, table.columns))
    return terms.using(table, outcomes | named | _followers(design, terms, outcomes))


def _cost_suspects(design: Design) -> list[str]:
    if (side := design.supply) is None:
        return []
    terms = side.formula.only([name for name in side.formula.names if name not in side.endogenous])
    outputs = _outputs(design)
    return terms.using(design.table, design.price_columns | outputs | _followers(design, terms, outputs))


def _outputs(design: Design) -> set[str]:
    return set().union(*(design.spellings(name) for name in ("shares", "quantities") if name in design.table))


def _followers(design: Design, terms: Formula, leaders: set[str]) -> set[str]:
    """The columns of these terms that rank the products as one of the `leaders` does, or in reverse."""
    rows = design.table.iloc[:: -(-len(design.table) // SAMPLED_ROWS)].select_dtypes("number")
    used = [name for name in rows if name not in leaders and terms.using(design.table, {name})]
    ranks = rows[[*used, *(name for name in leaders if name in rows)]].astype(float).rank()
    ranks = ranks.loc[:, ranks.nunique() >= LEAST_VALUES]
    alike: pd.DataFrame = np.abs(ranks.corr()) > SAME_ORDER
    return {name for name in used if name in alike and alike.loc[name, alike.columns.isin(leaders)].any()}
