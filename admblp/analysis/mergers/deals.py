"""A counterfactual read as a merger: who the parties are, and the figures that a case turns on."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from admblp.analysis.arguments import Rows
from admblp.analysis.baseline import Baseline
from admblp.analysis.counterfactuals.counterfactual import counterfactual
from admblp.analysis.counterfactuals.ledger import market_sizes
from admblp.analysis.counterfactuals.outcome import Counterfactual
from admblp.analysis.pricing import concentration, firms_in_markets
from admblp.analysis.quantities import Outputs, Quantity, Shown
from admblp.design.checks import cross, id_codes
from admblp.design.design import Design
from admblp.errors import ModelError
from admblp.runtime.arrays.namespace import xp
from admblp.runtime.trees import Floats

# The figures of `Deal.effects` that follow each firm's price change.
TOTALS = ["parties", "others", "all", "harm", "harm over spending"]


def potential(design: Design) -> tuple[Floats, bool]:
    """The markets' sizes (T,), and whether they are known. If not, they are ones."""
    sizes, given = market_sizes(design), design.spec.market_size
    if given is None and "market_size" not in design.table:
        return sizes, False
    return sizes * (1.0 if isinstance(given, str | None) else float(given)), True


class Deal:
    """New owners for N observed products of F firms, in the T markets that are `covered`.

    Attributes:
        firms, owners: (N,) codes before and after; `names` (F,) are the earlier firms' ids.
        parties: (N,) the products of firms that come under one owner with another in some market.
        splits: Whether some firm's products part, as in a divestiture.
    """

    def __init__(self, outcome: Counterfactual) -> None:
        self.outcome, self.base, scenario = outcome, outcome._simulation.base, outcome._simulation.scenario
        self.design, self.changes = self.base.design, outcome.after.changes
        markets, count = self.design.markets, len(self.design.table)
        (self.firms, self.names), (self.owners, _) = (
            id_codes(pd.DataFrame({"firm": np.asarray(own)[:count]}), "firm")
            for own in (scenario.firms, scenario.new_firms)
        )
        self.covered = scenario.chosen & ~self.design.products.market_ids.isin(outcome.failed)
        before, after = (cross(markets, own) for own in (self.firms, self.owners))
        first, asked = np.unique(cross(before, after), return_index=True)[1], self.covered[markets]
        self.parties = np.isin(self.firms, self.firms[asked & (np.bincount(after[first])[after] > 1)])
        self.splits = bool((asked & (np.bincount(before[first])[before] > 1)).any())

    @classmethod
    def of(cls, outcome: Any) -> "Deal | None":
        """None unless the outcome brings rivals under one owner."""
        if not isinstance(outcome, Counterfactual) or outcome.after is None or outcome._axis:
            return None
        scenario = outcome._simulation.scenario
        if scenario.firms is None or scenario.new_firms is None or scenario.margins is None:
            return None
        return deal if (deal := cls(outcome)).parties.any() else None

    @property
    def weights(self) -> Floats:
        """(T,) adding up to one."""
        sizes = potential(self.design)[0] * self.covered
        return sizes / sizes.sum()

    @property
    def sales(self) -> Floats:
        """(N,) each product's part of all observed sales."""
        sales = self.design.products.shares * self.weights[self.design.markets]
        return sales / sales.sum()

    def concentration(self) -> pd.DataFrame:
        """By covered market: the HHI before, with the new owners at the same shares, and in equilibrium."""
        design = self.design
        before, same = (
            concentration(design.products.shares, design.markets, firms_in_markets(design.markets, own))
            for own in (self.firms, self.owners)
        )
        table = pd.DataFrame({"before": before, "same": same}, design.products.market_ids)[self.covered]
        return table.assign(after=self.outcome.markets["hhi"])

    def effects(self, base: Baseline, parties: NDArray[np.bool_], changes: Any = None) -> Quantity:
        """(F + 5,) relative price changes by earlier firm, and then `TOTALS` for these `parties` (N,)."""
        found = counterfactual(base, replace(changes or self.changes, by=None, units=None))
        layout, markets, (sizes, known) = found.scenario.layout, self.design.markets, potential(base.design)
        sizes = sizes if known else self.weights
        asked = self.covered[markets]
        # The products that are there before and after, as the central case has them.
        kept = self.outcome._simulation.at(self.base.values)["products price_change"]
        at = layout.rows.positions[: len(markets)]
        stay = asked & np.isfinite(kept[at])

        def figures(_: Any, outputs: Outputs) -> Outputs:
            sold, before, after = (
                outputs[f"products {name}"][at] for name in ("sold_before", "price_before", "price")
            )
            sold = sold * sizes[markets]
            old, new = (xp.where(stay, sold * prices, 0.0) for prices in (before, after))
            by_firm = [xp.segment_sum(own, self.firms, len(self.names)) for own in (new, old)]
            totals = [new[own].sum() / old[own].sum() - 1 for own in (parties, ~parties, asked)]
            harm = -(outputs["markets surplus_change"][layout.markets.positions] * sizes)[self.covered].sum()
            rest = [*totals, harm, harm / (sold * before)[asked].sum()]
            return {"figures": np.append(by_firm[0] / by_firm[1] - 1, rest)}

        index = pd.Index([*range(len(self.names)), *TOTALS], dtype=object)
        return Quantity(figures, (found,), {"effects": Shown("figures", slice(None), (index,))})

    def averaged(self, base: Baseline, build: Callable[[Baseline], Quantity], rows: Any) -> Quantity:
        """(F + 1 + n,) a figure's means by sales for each firm and the parties; and then its `rows`."""
        each, sales, count = build(base), self.sales * self.parties, len(self.names)

        def figures(_: Any, outputs: Outputs) -> Outputs:
            values = each.view(outputs).popitem()[1]
            sums = xp.segment_sum(xp.where(sales > 0, values * sales, 0.0), self.firms, count)
            means = sums / np.bincount(self.firms, sales, count)
            return {"figures": np.concatenate([means, [sums.sum() / sales.sum()], values[rows]])}

        index = pd.RangeIndex(count + 1 + len(rows))
        return Quantity(figures, (each,), {"figure": Shown("figures", slice(None), (index,))})

    def along_savings(self, lead: "Deal", savings: Floats) -> Floats:
        """The price change of the `lead` deal's parties, at these savings on the products that they keep."""
        keeps = np.zeros(len(self.firms), dtype=bool)
        for owner in np.unique(lead.owners[lead.parties]):
            own = lead.parties & (lead.owners == owner)
            keeps |= own & (self.owners == np.bincount(self.owners, own * lead.sales).argmax())
        table = self.outcome._simulation.scenario.products.table
        factor = Rows(self.design, table).numbers(self.changes.cost_factor, "cost_factor", 1.0)
        keeps = np.pad(keeps, (0, len(factor) - len(keeps)))
        cases = (replace(self.changes, cost_factor=factor * (1 - own * keeps)) for own in savings)
        return np.array(
            [self._rise(self.effects(self.base, lead.parties, own), self.base.values) for own in cases]
        )

    def along_sensitivity(self, lead: "Deal", factors: Floats) -> Floats:
        """The same with every taste for price multiplied by these factors, and costs inferred again."""
        design, model, base = self.design, self.design.heterogeneity, self.base
        priced = model.terms.using(design.table, design.price_columns)
        scaled, shifted = [f"beta[{name}]" for name in design.priced.names], []
        scaled += [
            f"psi[{name}]" for name in model.pairwise.of_products.using(design.table, design.price_columns)
        ]
        for label, (term, _) in zip(model.labels, model.tastes.entries, strict=True):
            if (name := model.terms.names[term]) not in priced:
                continue
            if (kind := model.tastes.distributions[term]) == "normal":
                scaled.append(label)
            elif kind != "lognormal" or f"mu[{name}]" not in model.labels:
                raise ModelError(f"The taste for {name} has no coefficient that scales it.")
            elif label == f"mu[{name}]":
                shifted.append(label)
        times, plus = (np.isin(base.labels, own) for own in (scaled, shifted))
        effects = self.effects(base, lead.parties)
        return np.array(
            [self._rise(effects, base.values * own**times + np.log(own) * plus) for own in factors]
        )

    def _rise(self, effects: Quantity, values: Floats) -> float:
        return float(effects.at(values)["figures"][len(self.names)])
