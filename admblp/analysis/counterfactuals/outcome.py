"""The labelled outcome of a counterfactual."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from admblp.analysis.counterfactuals.counterfactual import Simulation
from admblp.analysis.counterfactuals.ledger import market_sizes
from admblp.analysis.pricing import concentration, firms_in_markets
from admblp.analysis.quantities import Outputs
from admblp.display.cautions import Caution
from admblp.display.frames import in_percent
from admblp.display.summaries import Outline, Summarised
from admblp.errors import ModelError, listing, require_choice

# Tables with a row for each entry of the named arrays, given the level of their intervals.
Uncertainty = Callable[[list[Any], float | None], dict[Any, pd.DataFrame]]

# Below this fraction of a figure's level, a change or a standard error is only rounding.
ROUNDING = 1e-10
MOST_FIRMS = 20
# The fractions that a summary shows as percentages.
_PERCENT = {
    "share_before": "share before, %",
    "share": "share after, %",
    "price_change": "price change, %",
    "mean_price_change": "mean price change, %",
    "weighted_price_change": "weighted price change, %",
    "share_change": "share change, % points",
}


@dataclass(eq=False, repr=False, kw_only=True)
class Counterfactual(Summarised):
    """Markets before and after a change. Profits, surplus and taxes are per potential consumer.

    Attributes:
        products: A row for each product in the user's order, and then the added ones.
        firms: By firm as it was before. Prices are averaged over continuing products, by their earlier sales.
        markets: Surplus, the inside share, profit, tax revenue and the HHI.
        groups: Surplus by group of agents, if `by` was given.
        effects: The headline figures. Price changes are relative, and the others absolute. The HHI's is at
            the new shares.
        failed: The markets where no equilibrium was found.
        gap: The largest violation of a first-order condition, relative to its market's highest price.
        warnings: What a reader must know before using the numbers.
        intervals: The uncertainty of `effects`, if it was asked for.
        after: The new equilibrium, with a fit's elasticities, diversion, markups, costs and profits.
    """

    products: pd.DataFrame
    firms: pd.DataFrame
    markets: pd.DataFrame
    groups: pd.DataFrame | None
    effects: pd.Series
    failed: list[Any]
    gap: float
    warnings: list[Caution]
    intervals: pd.DataFrame | None = None
    after: Any = None
    _simulation: Simulation
    _uncertainty: Uncertainty
    _held: bool = False  # no price was left to the firms
    _units: str | None = None  # of surplus, if they are not money
    _conduct: str | None = None
    _axis: int = 0  # along which its tables have their entries

    @classmethod
    def of(
        cls, simulation: Simulation, values: Outputs, warnings: list[Caution], uncertainty: Uncertainty
    ) -> "Counterfactual":
        """From the arrays that a simulation shows."""

        def table(title: str) -> Any:
            names = [name for name in simulation.shown if name[0] == title]
            columns = {name[1]: values[name] for name in names}
            return pd.DataFrame(columns, simulation.shown[names[0]].axes[0]) if names else None

        effects = {name: float(value[0]) for (title, name), value in values.items() if title == "effects"}
        return cls(
            products=simulation.ids.assign(**{name: own.array for name, own in table("products").items()}),
            firms=table("firms"),
            markets=table("markets"),
            groups=table("groups"),
            effects=pd.Series(effects, name="effect"),
            failed=simulation.failed,
            gap=simulation.gap,
            warnings=warnings,
            _simulation=simulation,
            _uncertainty=uncertainty,
            _conduct=simulation.conduct,
            _held=simulation.held,
            _units=simulation.units,
        )

    @property
    def converged(self) -> bool:
        """Whether an equilibrium was found in every market."""
        return not self.failed

    def _column(self, name: str) -> pd.Series:
        if "price" not in self.products and name != "share":
            raise ModelError(
                "A model without prices has no prices, costs or profits: only shares and surplus."
            )
        if name not in self.products:
            raise ModelError(
                "Costs and profits are not known here: they need firm_ids, and added products' costs."
            )
        return self.products[name].rename(f"{name}s").copy()

    @property
    def prices(self) -> pd.Series:
        """What consumers pay, taxes included; missing for a removed product."""
        return self._column("price")

    @property
    def shares(self) -> pd.Series:
        """Shares after the change."""
        return self._column("share")

    @property
    def costs(self) -> pd.Series:
        """Marginal costs after the change, without taxes."""
        return self._column("cost")

    @property
    def profits(self) -> pd.Series:
        """Profits after the change and after taxes."""
        return self._column("profit")

    @property
    def consumer_surplus(self) -> pd.Series:
        """Each market's surplus after the change. `markets` also has it before."""
        return self.markets["surplus"].rename("consumer_surplus").copy()

    def tidy(
        self, table: str = "effects", column: str | None = None, level: float | None = None
    ) -> pd.DataFrame:
        """A table's figures with their uncertainty: one `column`'s, or all under an outer level."""
        require_choice(
            "table",
            table,
            ["effects", "products", "firms", "markets", *["groups"] * (self.groups is not None)],
        )
        found = getattr(self, table)
        columns = (
            list(found.index)
            if table == "effects"
            else [name for name in found if name not in ("market_ids", "product_ids", "firm")]
        )
        if column is not None:
            require_choice("column", column, columns)
            return self._tested(column, self._uncertainty([(table, column)], level)[table, column])
        tables = self._uncertainty([(table, name) for name in columns], level)
        parts = [self._tested(name, own) for (_, name), own in tables.items()]
        return pd.concat(parts, keys=None if table == "effects" else columns, axis=self._axis)

    def _rounding(self, column: str) -> float:
        """How far from zero rounding alone can put a change."""
        if column.endswith("price_change"):
            return ROUNDING
        stem = column.removesuffix("_change")
        return ROUNDING * self.markets[stem].abs().max() if stem != column and stem in self.markets else 0.0

    def _tested(self, column: str, table: pd.DataFrame) -> pd.DataFrame:
        """A figure that the parameters do not move has no z or p, whatever rounding leaves in its `se`."""
        if self._axis or "z" not in table:
            return table
        still = table["se"] <= np.fmax(self._rounding(column), ROUNDING * table["estimate"].abs())
        return table.assign(z=table["z"].mask(still), p=table["p"].mask(still))

    def _shown(self, table: pd.DataFrame) -> pd.DataFrame:
        """Columns of figures as a reader wants them: without rounding noise, and headed by their units."""
        table = table.mask(table.abs() < [self._rounding(name) for name in table], 0.0)
        after = {name: f"{name} after" for name in table if f"{name}_before" in table}
        after["hhi_change"] = "HHI change, at the new shares"
        table = in_percent(table, _PERCENT).rename(columns=after)
        return table.rename(columns=lambda name: name.replace("_", " ").replace("hhi", "HHI"))

    def _parties(self) -> list[Any]:
        """The firms that come under one owner with another in some market."""
        scenario = self._simulation.scenario
        if scenario.firms is None or scenario.new_firms is None:
            return []
        before, markets = pd.Series(scenario.firms), scenario.products.markets
        joined = before.groupby([markets, scenario.new_firms], sort=False)
        return list(before[(joined.transform("nunique") > 1) & scenario.chosen[markets]].unique())

    def _firms_in_order(self, parties: list[Any]) -> pd.DataFrame:
        """The parties, and then the others by how much they move."""
        firms = self._shown(self.firms)
        moves = firms.get(_PERCENT["price_change"], self.firms["share"] - self.firms["share_before"])
        order = np.lexsort((-moves.abs().to_numpy(), ~firms.index.isin(parties)))
        return firms.iloc[order[: max(MOST_FIRMS, len(parties))]]

    def _merger(self, parties: list[Any]) -> list[str]:
        """Who merges, and the change in concentration as merger guidelines measure it."""
        design, scenario = self._simulation.base.design, self._simulation.scenario
        weights = market_sizes(design) * scenario.chosen * ~design.products.market_ids.isin(self.failed)
        if not parties or not weights.any():
            return []
        owners: Any = (scenario.firms, scenario.new_firms)
        markets, shares = design.markets, design.products.shares
        before, after = (
            concentration(shares, markets, firms_in_markets(markets, own[: len(markets)])) for own in owners
        )
        change = np.average(after - before, weights=weights)
        return [f"Parties: {listing(parties)}; at the earlier shares the HHI changes by {change:z,.0f}"]

    def _outline(self) -> Outline:
        count, firms, priced = len(self.markets), self.firms, "price" in self.products
        state = (
            f"NO EQUILIBRIUM in {len(self.failed):,} of them"
            if self.failed
            else "the model has no prices"
            if not priced
            else "every price is given"
            if self._held
            else f"first-order conditions hold to {self.gap:.1g}"
        )
        effects = (
            self.effects.to_frame()
            if self.intervals is None
            else self.intervals.drop(columns=["z", "p"], errors="ignore")
        )
        if "se" in effects and "z" not in getattr(self.intervals, "columns", ()):
            # A calibration has only ranges.
            effects = effects.drop(columns="se")
        each = "unit of the budget" if "quantity" in firms else "potential consumer"
        per = f"{'surplus, profits and taxes are' if priced else 'surplus is'} per {each}"
        listed = self._firms_in_order(parties := self._parties())
        cut = f" ({len(listed)} of {len(firms):,})" * (len(listed) < len(firms))
        facts = [f"Given: {', '.join(self._simulation.scenario.given)}"] * bool(
            self._simulation.scenario.given
        )
        sections = {
            f"Effects; {per}": self._shown(effects.T).T.rename_axis(None),
            f"By firm{cut}; shares{' and profits' * priced} are per {each}": listed,
        }
        return Outline(
            title=f"Counterfactual in {count:,} market{'s' * (count != 1)}: {state}",
            facts=facts
            + self._merger(parties)
            + [f"Conduct: {self._conduct}"] * bool(self._conduct)
            + [f"Surplus is in units of {self._units}".replace("units of utils", "utils")]
            * bool(self._units),
            converged=self.converged,
            warnings=self.warnings,
            sections=sections
            | ({} if self.groups is None else {"Surplus by group": self._shown(self.groups)}),
        )
