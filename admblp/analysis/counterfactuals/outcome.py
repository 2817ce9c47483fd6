"""The labelled outcome of a counterfactual."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from admblp.analysis.counterfactuals.counterfactual import Simulation
from admblp.analysis.quantities import Outputs
from admblp.display.cautions import Caution
from admblp.display.summaries import Outline, Summarised
from admblp.errors import ModelError, require_choice

# Tables with a row for each entry of the named arrays, given the level of their intervals.
Uncertainty = Callable[[list[Any], float | None], dict[Any, pd.DataFrame]]


@dataclass(eq=False, repr=False, kw_only=True)
class Counterfactual(Summarised):
    """Markets before and after a change. Profits, surplus and taxes are per potential consumer.

    Attributes:
        products: A row for each product in the user's order, and then the added ones.
        firms: By firm as it was before. Prices are averaged over continuing products, by their earlier sales.
        markets: Surplus, the inside share, profit, tax revenue and the HHI.
        groups: Surplus by group of agents, if `by` was given.
        effects: The headline figures. Price changes are relative, and the others absolute.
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
            return self._uncertainty([(table, column)], level)[table, column]
        parts = self._uncertainty([(table, name) for name in columns], level).values()
        return pd.concat(parts, keys=None if table == "effects" else columns, axis=self._axis)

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
        if priced:
            firms = firms.assign(price_change=100 * firms["price_change"]).rename(
                columns={"price_change": "change %"}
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
        sections = {
            f"By firm, before and after; shares{' and profits' * priced} are per {each}": firms,
            "Effects" + "; price changes are fractions" * priced: effects,
        }
        return Outline(
            title=f"Counterfactual in {count:,} market{'s' * (count != 1)}: {state}",
            facts=[f"Conduct: {self._conduct}"] * bool(self._conduct)
            + [f"Surplus is in units of {self._units}".replace("units of utils", "utils")]
            * bool(self._units),
            converged=self.converged,
            warnings=self.warnings,
            sections=sections | ({} if self.groups is None else {"Surplus by group": self.groups}),
            for_page=_for_page,
        )


def _for_page(sections: dict[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
    """A page shows only a table's first rows, so the effects and the firms that move most come first."""
    (title, firms), effects, *others = sections.items()
    moves = firms["change %"] if "change %" in firms else firms["share"] - firms["share_before"]
    firms = firms.iloc[np.argsort(-moves.abs().to_numpy(), kind="stable")]
    return dict([effects, (title, firms.rename(columns=lambda name: name.replace("_", " "))), *others])
