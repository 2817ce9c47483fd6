"""Arguments that are valid but have no effect on this model, which the user is told."""

import re
from collections.abc import Iterable

from admblp.design.design import Design
from admblp.design.formulas.formula import Formula
from admblp.design.integration.nodes import Integration
from admblp.display.cautions import Caution, warn, warn_unused


def review_model(design: Design) -> None:
    """Warn of the arguments of `Problem` that its model does not use."""
    spec, table, model = design.spec, design.table, design.heterogeneity
    rule, agents = spec.integration, design.agent_table
    if agents is not None and not model.varies:
        warn_unused("agents", "the model has neither `random` nor `interactions`, and nothing pairwise")
    if agents is None and any(name.startswith(("weights", "nodes")) for name in spec.columns):
        warn_unused("Naming weights or nodes in `columns`", "there are no `agents`")
    if agents is not None and not model.pairwise.restricted:
        _review_choice_sets(design, agents.columns)
    if spec.correlated and not model.dimensions:
        warn_unused("correlated", "the model has no `random` terms")
    if rule != Integration() and not design.population.drawn:
        cause = "the agents' own nodes are used" if model.dimensions else "the model has no `random` terms"
        warn_unused("integration", cause)
    elif rule.quadrature and rule != Integration(rule.kind, rule.size):
        warn_unused("Integration's seed or shared", f"the rule '{rule.kind}' draws nothing")
    terms = Formula(design.demand.formula.columns | model.every_term.columns)
    for name in design.listed_endogenous():
        if not terms.using(table, design.spellings(name)):
            warn_unused(f"'{name}' in endogenous", "no term of demand uses that column")
    quantity = spec.supply and spec.supply.quantity
    if quantity and design.supply and not design.supply.formula.using(table, design.spellings(quantity)):
        warn_unused("Supply's quantity", f"no term of the costs uses '{quantity}'")


def _review_choice_sets(design: Design, columns: Iterable[str]) -> None:
    """Warn of a column of the agents or pairs that is named like choice sets, and gives none."""
    # PyBLP's own columns restrict nothing if they hold only ones.
    others = (name for name in columns if not re.fullmatch(r"availability[ _]*\d+", name, re.IGNORECASE))
    for stem in dict.fromkeys(re.sub(r"[@ _]*\d+$", "", name) for name in others):
        if "avail" in stem.lower() and not design.spec.names(stem):
            text = (
                f"The column '{stem}' restricts no one's choices. For choice sets, give `pairs` a column "
                "`availability`, or the agents availability0, availability1, ..."
            )
            warn([Caution("argument-unused", text)])


def review_price(design: Design, price: str | None) -> None:
    """Warn of a choice of how to find the price coefficient where there is none to make."""
    if price is not None and not (design.supply and design.priced.names):
        warn_unused("price", "it is for a supply side with price among the `linear` terms")
