"""Signs that a model takes as exogenous, or as fixed when prices move, something that is not."""

import ast
import re

import numpy as np

from admblp.design.design import Design
from admblp.design.formulas.formula import Formula
from admblp.design.formulas.matches import unmatched
from admblp.design.linear.equations import Equation
from admblp.display.cautions import Caution
from admblp.errors import listing
from admblp.files.names import find_column
from admblp.runtime.trees import Codes, Floats

_PRICE = re.compile(r"price|preis|prix|precio|prezz|prijs|^(l|ln|log)?_?p$", re.IGNORECASE)
# Rows enough to tell a function of a column from a close correlate.
SAMPLED_ROWS, LEAST_VALUES, SAME_ORDER = 2000, 20, 0.9999
# What storage in single precision may do to a number.
ROUNDING = 2e-6


def doubts(design: Design) -> list[Caution]:
    """Warnings about terms that are their own instruments, and instruments that have nothing to do."""
    spec, demand, found = design.spec, design.demand, design.form_notes()
    # An empty list says outright that nothing is endogenous.
    if (spec.endogenous is None or design.endogenous_columns()) and (suspects := _demand_suspects(design)):
        found.append(
            Caution(
                "exogenous-price",
                f"Taken as exogenous, though it looks like price, sales or a function of them: "
                f"{listing(suspects, 10)}. That biases the estimates, usually towards inelastic demand. If "
                "price has another name, pass columns={'prices': 'name'}; write a function of it in the "
                "formula, as in log(prices); for shares within a nest use `nests`; and list any other "
                "endogenous column, with prices, in `endogenous`.",
            )
        )
    if demand.excluded and not design.instrumented_terms and not (design.nonlinear_labels or spec.timing):
        found.append(
            Caution(
                "instruments-unused",
                "No term of demand is endogenous, so the excluded instruments "
                f"({listing(demand.excluded, 3)}) instrument nothing, and only add moments. Name the "
                "columns that they are for in "
                '`endogenous`, or pass instruments="" for least squares.',
            )
        )
    for side, equation in (("demand", demand), ("supply", design.supply)):
        if equation and (suspects := _instrument_suspects(design, equation)):
            found.append(
                Caution(
                    "endogenous-instrument",
                    f"Among the {side} instruments, though it looks like the product's own price, sales or "
                    f"a function of them: {listing(suspects, 10)}. Such an instrument removes none of the "
                    "bias. Leave it out.",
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
    sides = [side for side in (demand, design.supply) if side]
    formulas = [
        design.heterogeneity.every_term,
        *(own for side in sides for own in (side.formula, side.outside)),
    ]
    expressions = [own for formula in formulas for own in formula.columns.values()]
    return found + _unfollowed(design) + unmatched(expressions, design.table, "the model")


def _unfollowed(design: Design) -> list[Caution]:
    """Warnings about terms that are rightly estimated, but whose response to prices derivatives miss."""
    if not design.has_prices:
        return []
    table, notes = design.table, []
    terms = Formula(design.demand.formula.columns | design.heterogeneity.every_term.columns)
    endogenous, outputs = terms.only(design.instrumented_terms), _outputs(design)
    if computed := endogenous.using(
        table, outputs | _followers(design, endogenous, design.price_columns | outputs)
    ):
        text = (
            "Seemingly computed from price or sales, but held as it is when prices move: "
            f"{listing(computed)}. The estimates stand, but elasticities, costs and counterfactuals miss "
            "that response. Write a function of price in the formula, as in prices:size; for shares within "
            "a nest use `nests`."
        )
        notes.append(Caution("computed-column", text))

    def jumps(node: ast.AST) -> bool:
        steps = isinstance(node, ast.Compare) or isinstance(getattr(node, "op", None), ast.FloorDiv | ast.Mod)
        steps |= isinstance(node, ast.Call) and ast.unparse(node.func) in ("ceil", "floor", "sign")
        names = (own.id for own in ast.walk(node) if isinstance(own, ast.Name))
        return steps and any(find_column(table.columns, name) in design.price_columns for name in names)

    if stepped := [name for name, own in terms.columns.items() if any(map(jumps, ast.walk(own.tree)))]:
        text = (
            f"Utility may jump with price, through {listing(stepped)}. Elasticities and firms' first-order "
            "conditions miss a jump, so costs and counterfactual prices would be wrong. Use a smooth "
            "function of price, or for a kink maximum(prices - 2, 0)."
        )
        notes.append(Caution("demand-jumps", text))
    return notes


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


def _instrument_suspects(design: Design, equation: Equation) -> list[str]:
    if "prices" in design.table and design.spec.endogenous is not None and not design.endogenous_columns():
        return []
    outcomes = design.price_columns | _outputs(design)
    return equation.outside.using(design.table, outcomes | _followers(design, equation.outside, outcomes))


def _followers(design: Design, terms: Formula, leaders: set[str]) -> set[str]:
    """The columns of these terms that were computed from one of the `leaders`, as far as the data show."""
    table = design.table
    sampled = np.flatnonzero(design.markets % -(-len(table) // SAMPLED_ROWS) == 0)[: 2 * SAMPLED_ROWS]
    numbers = [name for name, kind in table.dtypes.items() if kind.kind in "iuf"]
    rows = table.iloc[sampled][numbers].to_numpy(dtype=float, na_value=np.nan)
    columns = dict(zip(numbers, rows.T, strict=True))
    names = {name for expression in terms.columns.values() for name in expression.names}
    own = {name if name in columns else find_column(table.columns, name) for name in names} - leaders
    used, led = (
        [name for name in numbers if name in wanted and len(np.unique(columns[name])) >= LEAST_VALUES]
        for wanted in (own, leaders)
    )
    if not used:
        return set()
    ranks = {name: _ranks(columns[name]) for name in used + led}
    found = {name for name in used if any(abs(ranks[name] @ ranks[other]) > SAME_ORDER for other in led)}
    with np.errstate(all="ignore"):
        if "shares" in led:
            shares, markets = np.log(columns["shares"]), design.markets[sampled]
            found |= {name for name in used if _part_of_group(columns[name], shares, markets)}
        if "prices" in led:
            some = slice(None, None, -(-len(rows) // LEAST_VALUES))
            products = rows[some] * columns["prices"][some, None]
            for name in used:
                values = columns[name][some, None]
                if (
                    values.any()
                    and (np.abs(values - products) <= ROUNDING * np.abs(values)).all(axis=0).any()
                ):
                    found.add(name)
    return found


def _ranks(values: Floats) -> Floats:
    """(N,) centred and of length one, so that a product of two is a rank correlation."""
    _, codes, counts = np.unique(values, return_inverse=True, return_counts=True)
    ranks = (np.cumsum(counts) - counts / 2)[codes] - len(values) / 2
    return ranks / np.linalg.norm(ranks)


def _part_of_group(values: Floats, log_shares: Floats, markets: Codes) -> bool:
    """Whether values (N,), or their logs, are log shares (N,) plus a number that groups have in common.

    Sales and shares within a nest are.
    """
    for gap in (values - log_shares, np.log(values) - log_shares):
        order = np.argsort(np.tanh(gap / 100) + 2 * markets)
        # Equal shares would tie in any column that repeats its values.
        pairs = (np.diff(markets[order]) == 0) & (np.abs(np.diff(log_shares[order])) > 10 * ROUNDING)
        ties = pairs & (np.abs(np.diff(gap[order])) < ROUNDING)
        if ties.sum() >= max(LEAST_VALUES, pairs.sum() / 3):
            return True
    return False
