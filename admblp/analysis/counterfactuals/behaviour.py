"""Conduct before and after a change: what it rules out, and what a reader must be told of it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from admblp.analysis.arguments import unused
from admblp.analysis.counterfactuals.changes.assortment import Extended
from admblp.analysis.counterfactuals.experiment import Pricing
from admblp.design.checks import places
from admblp.design.conduct.models import Bertrand, Competitive, Conduct, Monopoly, as_conduct
from admblp.design.conduct.reading import needs_firms, require_even_tax
from admblp.design.design import Design
from admblp.design.layout import Layout
from admblp.display.cautions import Caution
from admblp.errors import ModelError


def _conducts(design: Design, changes: Mapping[str, Any]) -> tuple[Conduct, Conduct] | None:
    """Before and after; None if no conduct is named anywhere."""
    before, after, supply = changes["observed_conduct"], changes["conduct"], design.spec.supply
    before = supply and supply.conduct if before is None else before
    if before is None and after is None:
        return None
    before = as_conduct(before or Bertrand())
    return before, as_conduct(after or before)


def in_words(design: Design, changes: Mapping[str, Any]) -> str | None:
    """For the summary, given the arguments of `counterfactual`."""
    if (both := _conducts(design, changes)) is None:
        return None
    before, after = map(repr, both)
    words = before if before == after else f"{before} before, and {after} after"
    return words + ", with the new ownership" * (changes["ownership"] is not None)


def review_conduct(
    design: Design, changes: Mapping[str, Any], products: Extended, pricing: Pricing, layout: Layout
) -> list[Caution]:
    """Raise an error for changes that the conduct cannot follow, and warn of those easily misread."""
    if (both := _conducts(design, changes)) is None:
        return []
    (before, after), markets, notes = both, products.markets, []
    present, free, kept = map(layout.rows.unpad, (pricing.present, pricing.free, pricing.kept))
    require_even_tax(after, kept, products.table, markets)
    held = present & ~free & (np.bincount(markets, free) > 0)[markets]
    if held.any() and not isinstance(after, Bertrand | Monopoly | Competitive):
        raise ModelError(
            f"Under {after.title}, a market's prices are all held or all free, but those in "
            f"{places(products.table, held)} are held beside free ones. Hold all of them, or none."
        )
    if (
        changes["firm_ids"] is not None
        and type(before) is type(after)
        and isinstance(after, Monopoly | Competitive)
    ):
        notes.append(unused("firm_ids, for prices", f"under {after.title} it does not matter who owns what."))
    lasting = design.ownership if changes["observed_ownership"] is None else changes["observed_ownership"]
    bare = changes["conduct"] is not None and needs_firms(after) and changes["ownership"] is None
    if (
        bare
        and changes["observed_conduct"] is None
        and repr(before) == repr(after)
        and not isinstance(lasting, str | None)
    ):
        notes.append(
            unused("conduct", "the observed profit weights still hold. To end them, give ownership={}.")
        )
    besides = any(changes[name] is not None for name in _OTHER_CHANGES)
    if besides and changes["observed_conduct"] is None and type(before) is not type(after):
        text = (
            f"Costs come from {before.title}, so the figures also hold a change to {after.title}. If that "
            "was the conduct all along, give it as observed_conduct; if the change is meant, name the "
            "earlier one there."
        )
        notes.append(Caution("conduct-changed", text))
    return notes


_OTHER_CHANGES = (
    *("firm_ids", "costs", "cost_factor", "cost_change", "unit_tax", "ad_valorem_tax"),
    *("characteristics", "xi_change", "remove", "add", "pairs"),
)
