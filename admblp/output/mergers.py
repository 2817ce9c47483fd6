"""The merger section of a report, with a deal's variants, such as divestitures, side by side."""

from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from admblp.analysis import pricing, substitution
from admblp.analysis.arguments import Rows
from admblp.analysis.baseline import Baseline, product_ids
from admblp.analysis.mergers import screens
from admblp.analysis.mergers.deals import Deal, potential
from admblp.analysis.quantities import Quantity
from admblp.display.typesetting import Grid, escape_html, html_table
from admblp.errors import ModelError, listing
from admblp.output.parts import image, part
from admblp.output.plots.canvas import COLOURS, GREY, PLAIN, panels, shortened
from admblp.results.calibration import Calibration
from admblp.results.fit import Fit
from admblp.results.posterior import Posterior

MOST_RIVALS, MOST_PRODUCTS, MOST_MARKETS = 8, 30, 10
# A posterior's diversion and pricing pressure take so many draws. Price effects take all of the outcome's.
SCREENING_DRAWS = 200
FACTORS = np.array([0.7, 0.85, 1.0, 1.2, 1.4])
TOGETHER = "The parties together"


def _percent(value: float) -> str:
    return f"{100 * value:z.{2 if 5e-5 < abs(value) < 0.001 else 1}f}%" if np.isfinite(value) else "n/a"


def _amount(value: float) -> str:
    return "n/a" if not np.isfinite(value) else format(value, "z,.0f" if abs(value) >= 1e3 else "z.4g")


def _cell(row: Any, style: Callable[[float], str] = _percent) -> str:
    """A figure, and its interval if it has one."""
    value, lower, upper = row
    return style(value) + f" [{style(lower)}, {style(upper)}]" * bool(upper - lower > 1e-9 * abs(value))


def _table(header: list[Any], *blocks: list[list[Any]], note: str) -> str:
    rows = [[list(map(str, row)) for row in block] for block in blocks if block]
    return html_table(Grid(list(map(str, header)), rows, [], [note], []))


def merger_sections(counterfactuals: Mapping[str, Any], market: Any) -> list[tuple[str, list[str]]]:
    """A title and its parts for each merger among the counterfactuals."""
    deals = {str(name): deal for name, own in counterfactuals.items() if (deal := Deal.of(own)) is not None}
    cases: list[tuple[Deal, dict[str, Deal]]] = []
    # A plain merger defines its case. Variants have the same model, the same markets and its parties.
    for name, deal in sorted(deals.items(), key=lambda item: item[1].splits):
        for lead, variants in cases:
            same = lead.outcome.after.ask == deal.outcome.after.ask and np.array_equal(lead.firms, deal.firms)
            related = deal.splits and (lead.parties & deal.parties).any()
            if (
                same
                and np.array_equal(lead.covered, deal.covered)
                and (related or np.array_equal(lead.parties, deal.parties))
            ):
                variants[name] = deal
                break
        else:
            cases.append((deal, {name: deal}))
    return [_Case(variants, market).section() for _, variants in cases]


class _Case:
    """A merger and its variants. The first one says who the parties are."""

    def __init__(self, deals: dict[str, Deal], market: Any) -> None:
        self.deals, self.lead = deals, next(iter(deals.values()))
        lead = self.lead
        self.design, self.names, self.source = lead.design, lead.names, lead.outcome.after.ask.__self__
        self.shares = np.bincount(lead.firms, lead.sales)
        order = [k for k in np.argsort(-self.shares, kind="stable") if self.shares[k] > 0]
        self.parties = [k for k in order if lead.parties[lead.firms == k].any()]
        rivals = [k for k in order if k not in self.parties]
        self.rivals, self.rest = rivals[:MOST_RIVALS], rivals[MOST_RIVALS:]
        self.indices = {name: deal.concentration() for name, deal in deals.items()}
        first, ids = next(iter(self.indices.values())), self.design.products.market_ids
        self.rises = (first["same"] - first["before"]).sort_values(ascending=False, kind="stable")
        code = None if market is None else self.design.market_code(market)
        overlaps = code is not None and self.rises.get(ids[code], 0) > 0
        self.market = ids[code] if overlaps else self.rises.index[0]
        self.where = f" in market {self.market}" * (len(ids) > 1)
        self.calibrated = isinstance(self.source, Calibration)
        self.savings = 0.1

    def section(self) -> tuple[str, list[str]]:
        # This section comes before a calibration's own, and is read without it.
        results = [self.source] * self.calibrated + [deal.outcome for deal in self.deals.values()]
        said = dict.fromkeys(text for result in results for text in result.warnings)
        makers = {
            "Summary": self._summary,
            f"Shares of sales, by {'value' if self.design.spec.expenditure else 'volume'}": self._shares,
            "Concentration": self._concentration,
            f"Diversion{self.where}": self._diversion,
            "Pricing pressure and required efficiencies": self._screens,
            "Price effects and harm to consumers": self._effects,
            "How the price effect moves": self._chart,
        }
        parts, known = [f'<p class="alert">{escape_html(text)}</p>' for text in said], list(map(str, said))
        parts += [part(title, make, known) for title, make in makers.items()]
        chosen = self.lead.outcome._simulation.scenario.chosen
        return f"Merger of {self._listed()}" + f", in {self._count(chosen)}" * (not chosen.all()), parts

    @staticmethod
    def _count(markets: Any) -> str:
        return f"{markets.sum():,} of {len(markets):,} markets"

    def _listed(self) -> str:
        names = [str(self.names[k]) for k in self.parties]
        return f"{', '.join(names[:-1])} and {names[-1]}" if len(names) < 6 else listing(names)

    @property
    def _brackets(self) -> str:
        if self.calibrated:
            ranged = "In brackets: the range over the ends of the targets' ranges, not a confidence interval."
            return ranged if self.source.corners else "The model is calibrated, so there are no intervals."
        if isinstance(self.source, Fit):
            return "In brackets: 95% confidence intervals, by the delta method."
        return (
            f"Means over draws of the parameters, with {getattr(self.source, 'level', 0.95):.0%} intervals."
        )

    def _ask(self, build: Callable[..., Quantity], *arguments: Any, quickly: bool = True) -> Any:
        """(n, 3) figures with the ends of their intervals, which may be missing."""
        se = bool(self.source.corners) if self.calibrated else isinstance(self.source, Fit)
        fewer = quickly and isinstance(self.source, Posterior)
        found = (self.source.over(SCREENING_DRAWS) if fewer else self.source)._build(build, *arguments, se=se)
        if self.calibrated and not se:
            found = pd.DataFrame({"estimate": np.ravel(found), "lower": np.nan, "upper": np.nan})
        return np.column_stack([found.iloc[:, 0], found["lower"], found["upper"]])

    @cached_property
    def _figures(self) -> dict[str, Any]:
        return {
            name: self._ask(deal.effects, self.lead.parties, quickly=False)
            for name, deal in self.deals.items()
        }

    @property
    def _money(self) -> str:
        known, covered = potential(self.design)[1], self.lead.covered
        where = " over all markets" * (len(covered) > 1) if covered.all() else f" in {self._count(covered)}"
        each = " per unit of the budget" if self.design.spec.expenditure else " per potential consumer"
        return where if known else each

    def _mean(self, values: pd.Series) -> float:
        return float(self.lead.weights[self.lead.covered] @ values.to_numpy())

    def _summary(self) -> str:
        texts, count = (
            [f"{self._listed()} have {_percent(self.shares[self.parties].sum())} of sales."],
            len(self.names),
        )
        for name, figures in self._figures.items():
            index, (own, _, everyone, harm, _) = self.indices[name], figures[count:]
            sign = 1 if harm[0] >= 0 else -1
            texts.append(
                f"{name}: " * (len(self.deals) > 1) + "At the present shares the HHI changes by "
                f"{self._mean(index['same'] - index['before']):z,.0f}, to {self._mean(index['same']):,.0f}. "
                f"The parties' prices change by {_cell(own)}, and all prices by {_cell(everyone)}. Consumers "
                f"{'lose' if sign > 0 else 'gain'} "
                f"{_cell([sign * harm[0], *sorted(sign * harm[1:])], _amount)}{self._money}, in the units of "
                "prices."
            )
        paragraphs = [f"<p>{escape_html(text)}</p>" for text in texts]
        return "\n".join([*paragraphs, f'<p class="note">{escape_html(self._brackets)}</p>'])

    def _by_firm(self, cells: Callable[[list[int]], list[str]], together: list[str]) -> list[list[list[Any]]]:
        """Blocks of rows: the parties, and then their largest rivals."""
        parties, rivals = ([[self.names[k], *cells([k])] for k in own] for own in (self.parties, self.rivals))
        return [[*parties, [TOGETHER, *together]], rivals]

    def _shares(self) -> str:
        columns = [self.shares]
        for deal in self.deals.values():
            sold = deal.outcome.firms["share"]
            columns.append((sold / sold.sum()).reindex(self.names).fillna(0.0).to_numpy())

        def cells(firms: list[int]) -> list[str]:
            return [_percent(own[firms].sum()) for own in columns]

        parties, rivals = self._by_firm(cells, cells(self.parties))
        rivals += [[f"{len(self.rest):,} others", *cells(self.rest)]] * bool(self.rest)
        note = "Products count with the firm that had them, divested or not. After is at the new prices."
        return _table(
            ["Firm", "Before", *(f"After: {name}" for name in self.deals)], parties, rivals, note=note
        )

    def _concentration(self) -> str:
        def row(title: str, figure: Callable[[pd.DataFrame], float]) -> list[str]:
            return [title, *(f"{figure(own):z,.0f}" for own in self.indices.values())]

        overall = [
            row("HHI before", lambda own: self._mean(own["before"])),
            row("HHI after, at the present shares", lambda own: self._mean(own["same"])),
            row("Change, at the present shares", lambda own: self._mean(own["same"] - own["before"])),
            row("HHI after, at the new prices", lambda own: self._mean(own["after"])),
        ]
        several, most = len(self.rises) > 1, self.rises.index[:MOST_MARKETS]
        each = [
            [f"Market {key}: after, and change"]
            + [
                f"{own['same'][key]:,.0f} ({own['same'][key] - own['before'][key]:+z,.0f})"
                for own in self.indices.values()
            ]
            for key in most
        ]
        note = "The Herfindahl-Hirschman index of sales, from 0 to 10,000."
        note += (
            f" Means over {len(self.rises):,} markets by their size, and then those where it rises most."
            * several
        )
        return _table(["", *self.deals], overall, each * several, note=note)

    def _diversion(self) -> str:
        changes, design = self.lead.changes, self.design
        by = Rows(design).firm_column(changes.observed_ownership, changes.observed_conduct)
        there = np.unique(self.lead.firms[design.markets == design.market_code(self.market)]).tolist()
        ratios = self._ask(substitution.diversion, self.market, False, by).reshape(len(there), -1, 3)
        sources = [there.index(k) for k in self.parties if k in there]

        def row(title: Any, to: int) -> list[Any]:
            return [title, *("" if own == to else _cell(ratios[own, to]) for own in sources)]

        parties, rivals = (
            [row(self.names[k], there.index(k)) for k in own if k in there]
            for own in (self.parties, self.rivals)
        )
        if rest := [there.index(k) for k in self.rest if k in there]:
            rivals.append(
                [f"{len(rest):,} others", *(_percent(ratios[own, rest, 0].sum()) for own in sources)]
            )
        header = ["To", *(f"From {self.names[there[own]]}" for own in sources)]
        note = "Where the sales go that a firm loses when all its prices rise a little, in proportion."
        return _table(header, parties, rivals, [row("None of these products", -1)], note=note)

    def _screens(self) -> str:
        lead, design, changes = self.lead, self.design, self.lead.changes
        if changes.add is not None:
            raise ModelError(
                "They are figures of the observed products, and this counterfactual adds others."
            )
        if changes.conduct is not None:
            raise ModelError("They hold conduct as it was, and this counterfactual names a new one.")
        rows = np.flatnonzero(lead.parties & (design.markets == design.market_code(self.market)))
        rows = rows[np.argsort(-lead.sales[rows], kind="stable")[:MOST_PRODUCTS]]
        rows = np.array(sorted(rows, key=lambda row: self.parties.index(lead.firms[row])))
        owners = (changes.firm_ids, changes.ownership)
        observed = (changes.observed_ownership, changes.observed_conduct)
        builds: dict[str, Callable[[Baseline], Quantity]] = {
            "Margin": lambda base: pricing.margins(base, "lerner", *observed),
            "GUPPI": lambda base: pricing.upp(base, *owners, True, *observed),
            "Multi-product GUPPI": lambda base: screens.joint_pressure(base, *owners, True, *observed),
            "Required efficiency": lambda base: screens.required_efficiency(base, *owners, *observed),
        }
        columns, refusals = {}, dict[str, list[str]]()
        for title, build in builds.items():
            try:
                columns[title] = self._ask(lead.averaged, build, rows)
            except ModelError as error:
                refusals.setdefault(str(error), []).append(title)
        count, ids = len(self.names), product_ids(design.table)
        if "Required efficiency" in columns and np.isfinite(
            needed := columns["Required efficiency"][count, 0]
        ):
            self.savings = float(np.clip(1.25 * needed, 0.02, 0.9))

        def cells(at: int) -> list[str]:
            return [_cell(own[at]) for own in columns.values()]

        firms = self._by_firm(lambda own: cells(own[0]), cells(count))[0]
        products = [
            [f"{ids[row]} ({self.names[lead.firms[row]]})", *cells(count + 1 + k)]
            for k, row in enumerate(rows)
        ]
        products = [[f"Products{self.where}", *[""] * len(columns)]] * bool(self.where) + products
        note = (
            f"For {next(iter(self.deals))}: "
            * (len(self.deals) > 1)
            + f"Firms' means by sales{' over markets' * bool(self.where)}, and then the parties' largest "
            f"products{self.where}. The GUPPI is the value of the sales diverted to the other party, over "
            "price; the multi-product form adds what a firm's own products pass to one another. The "
            "required efficiency is the fall in marginal cost that leaves every price as it is."
        )
        note += "".join(f" Left out: {listing(titles)}. {why}" for why, titles in refusals.items())
        return _table(["", *columns], firms, products, note=note)

    def _effects(self) -> str:
        def cells(at: int, style: Callable[[float], str] = _percent) -> list[str]:
            return [_cell(own[at], style) for own in self._figures.values()]

        count = len(self.names)
        parties, rivals = self._by_firm(lambda own: cells(own[0]), cells(count))
        rivals += [["All rivals", *cells(count + 1)]] * bool(self.rivals) + [
            ["All products", *cells(count + 2)]
        ]
        harm = [
            [f"Harm to consumers{self._money}", *cells(count + 3, _amount)],
            ["Harm as a part of their spending", *cells(count + 4)],
        ]
        note = (
            "Prices are averaged by the sales before, and products count with the firm that had them. Harm "
            "is the loss of consumer surplus, in the units of prices and for the period of the data. "
            f"{self._brackets}"
        )
        return _table(["Change in price", *self.deals], parties, rivals, harm, note=note)

    def _chart(self) -> str:
        figure, axes = panels(["With efficiencies", "With the price coefficient"], width=4.4)
        figure.set_figheight(3.4)
        savings, notes = np.linspace(0, self.savings, 4), []
        for k, (name, deal) in enumerate(zip(shortened(self.deals), self.deals.values(), strict=True)):
            line = partial(
                type(axes[0]).plot, marker="os^Dv"[k % 5], markersize=4, color=COLOURS[k % len(COLOURS)]
            )
            line(axes[0], 100 * savings, 100 * deal.along_savings(self.lead, savings), label=name.lstrip("_"))
            try:
                line(axes[1], FACTORS, 100 * deal.along_sensitivity(self.lead, FACTORS))
            except ModelError as error:
                notes = [str(error)]
        labels = [
            "Further fall in the merged firm's marginal costs, %",
            "Price coefficient, as a multiple of the model's",
        ]
        for ax, label in zip(axes, labels, strict=True):
            ax.axhline(0, color=GREY, linewidth=0.8, zorder=0)
            ax.set_xlabel(label, fontsize=9)
            ax.set_ylabel("Change in the parties' prices, %", fontsize=9)
        if len(self.deals) > 1:
            for text in axes[0].legend(fontsize=8, frameon=False).get_texts():
                text.set(**PLAIN)
        note = (
            "On the right, costs are inferred again at each coefficient, so margins fall as it grows. A "
            "point is missing where some market has no equilibrium."
        )
        return (
            image(figure, "The parties' price change")
            + f'<p class="note">{escape_html(" ".join([note, *notes]))}</p>'
        )
