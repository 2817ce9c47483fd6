"""What a reader must be told of a counterfactual: above all, which markets have no equilibrium, and why."""

from typing import Any

import numpy as np

from admblp.analysis.counterfactuals.equilibria import Status
from admblp.analysis.counterfactuals.ledger import market_sizes
from admblp.analysis.counterfactuals.scenario import Scenario
from admblp.analysis.quantities import Outputs
from admblp.design.checks import places
from admblp.design.design import Design
from admblp.display.cautions import Caution
from admblp.errors import listing

_CAUSES = {
    Status.UNSETTLED: "prices had not settled: raise max_iterations",
    Status.RAN_AWAY: "prices rise without limit: demand is too inelastic, or costs fall steeply with sales",
    Status.NEGATIVE: "the first-order conditions lead to negative prices: check the costs and subsidies",
    Status.UNDEFINED: "costs or demand cannot be computed at the starting prices",
}
_UPWARD = (
    "some agents like higher prices, and firms gain by raising prices for them without limit, often even "
    "with no change: give -prices a lognormal taste"
)


def failures(design: Design, chosen: Any, status: Any, upward: Any) -> list[Caution]:
    """A warning about the `chosen` markets (T,) that were not solved, given which have `upward` agents."""
    status, upward = status[chosen], upward[chosen]
    if not (failed := status != Status.SOLVED).any():
        return []
    ids, sizes = design.products.market_ids[chosen], market_sizes(design)[chosen]
    blamed = failed & upward & (status != Status.UNDEFINED)
    groups = {_UPWARD: blamed} | {text: (status == code) & ~blamed for code, text in _CAUSES.items()}
    groups = {text: own for text, own in groups.items() if own.any()}
    causes = [f"In {own.sum():,} ({listing(ids[own], 3)}), {text}." for text, own in groups.items()]
    return [
        Caution(
            "no-equilibrium",
            f"No equilibrium was found in {failed.sum():,} of {len(failed):,} markets: "
            f"{listing(ids[failed], 10)}. Their results are missing, and totals leave out their "
            f"{sizes[failed].sum() / sizes.sum():.1%} of the weight. {' '.join(causes)}",
        )
    ]


def saddles(design: Design, doubtful: Any) -> list[Caution]:
    """A warning about the markets (T,) whose prices fail a second-order condition, and are kept."""
    if not doubtful.any():
        return []
    text = (
        f"In {doubtful.sum():,} of {len(doubtful):,} markets the prices meet the first-order conditions but "
        f"do not maximise some firm's profit: {listing(design.products.market_ids[doubtful], 10)}. Do not "
        "rely on them. If a counterfactual with no change says so too, the estimates are at odds with "
        "the assumed conduct."
    )
    return [Caution("not-a-maximum", text)]


def review(scenario: Scenario, outputs: Outputs) -> list[Caution]:
    """Warnings about the prices, shares and costs that were found."""
    unpad, table = scenario.layout.rows.unpad, scenario.products.table
    asked = scenario.chosen[scenario.products.markets]
    present, notes = asked & (unpad(outputs["present"]) > 0), []
    if (gone := asked & unpad(scenario.experiment.pricing.present) & ~present).any():
        text = f"{gone.sum():,} products sell nothing, and count as removed: {places(table, gone)}."
        notes.append(Caution("priced-out", text))
    if (bad := present & (unpad(outputs["price"]) < 0)).any():
        notes.append(
            Caution(
                "negative-prices",
                f"{bad.sum():,} prices are negative after the change, in {places(table, bad)}. Check their "
                "costs and subsidies.",
            )
        )
    before = scenario.experiment.before
    chosen = present & unpad(scenario.experiment.pricing.free) & (unpad(before.shares) > 0)
    if (far := chosen & (unpad(outputs["price"]) > 2 * np.abs(unpad(before.prices)))).any():
        notes.append(
            Caution(
                "prices-far-from-data",
                f"{far.sum():,} prices more than double, in {places(table, far)}. That is far from the "
                "data, so it rests on the form of demand. Where tastes for price differ, a firm may have "
                "turned to a few agents who hardly mind price, at another peak of its profit: check that "
                "it holds with more agents, or hold those prices with fixed_prices.",
            )
        )
    if scenario.margins is not None and scenario.margins.latest is not None:
        earlier = scenario.margins.latest[1]["cost"][unpad(scenario.experiment.source)]
        added = unpad(scenario.experiment.before.shares) == 0
        if (bad := present & (unpad(outputs["cost"]) < 0) & (added | (earlier >= 0))).any():
            notes.append(
                Caution(
                    "negative-costs",
                    f"The change makes {bad.sum():,} marginal costs negative, in {places(table, bad)}. They "
                    "are used as they are: check its size and units.",
                )
            )
    return notes
