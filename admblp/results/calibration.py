"""A demand model whose parameters were set to match targets, rather than estimated."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from admblp.analysis.baseline import Baseline
from admblp.analysis.counterfactuals.counterfactual import counterfactual
from admblp.analysis.counterfactuals.scenario import Changes
from admblp.analysis.questions import Question
from admblp.analysis.uncertainty.over_draws import Draws
from admblp.analysis.uncertainty.ranges import answer_in_ranges
from admblp.design.design import Design
from admblp.display.cautions import Caution, warn
from admblp.display.summaries import NOT_CONVERGED, Outline
from admblp.errors import ModelError
from admblp.results.fit import Fit, baseline_of
from admblp.runtime.trees import Floats

METHOD = "calibration"


def outside_shares(design: Design) -> Floats:
    """(T,)"""
    return 1 - np.bincount(design.markets, design.products.shares).astype(float)


def resized(design: Design, outside: Floats) -> Design:
    """The same sales, in potential markets of the sizes that give these outside shares (T,)."""
    if np.array_equal(outside, known := outside_shares(design)):
        return design
    factor = ((1 - outside) / (1 - known))[design.markets]
    shares, table = design.products.shares * factor, design.table
    columns = dict.fromkeys(design.spellings("shares"), shares)
    if "quantities" in table and "market_size" in table:
        columns["market_size"] = table["market_size"].to_numpy(dtype=float) / factor
    products = design.products._replace(table=table.assign(**columns), shares=shares)
    return Design(design.spec, products, design.agent_table, design.compute, design.population)


@dataclass(eq=False, repr=False, kw_only=True)
class Calibration(Fit):
    """What `calibrate` returns: a `Fit` with no standard errors.

    If any target is a range, its figures are those of the midpoints. `tidy()`, and `se=True` in its methods,
    then give the `lower` and `upper` end of each figure over the ends of the ranges.
    """

    # At each of C ends of the ranges: "values" (C, K), "outside" shares (C, T) and "delta" (C, N).
    corners: dict[str, Floats] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.integration_error = pd.Series(np.nan, self.params.index, name="error")

    @property
    def targets(self) -> pd.DataFrame:
        """Each target beside its fitted value."""
        return self.tables["Targets"].copy()

    @property
    def outside_share(self) -> pd.Series:
        """By market, as given or as the targets imply it."""
        return pd.Series(outside_shares(self.design), self.design.products.market_ids, name="outside_share")

    @property
    def cov(self) -> pd.DataFrame:
        """Missing throughout."""
        return pd.DataFrame(np.nan, self.params.index, self.params.index)

    def _span(self, central: pd.Series, name: str) -> pd.DataFrame:
        every = (
            np.vstack([central, self.corners[name]]) if self.corners else np.nan * central.to_numpy()[None]
        )
        return central.to_frame("estimate").assign(lower=every.min(axis=0), upper=every.max(axis=0))

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """A row for each parameter. `lower` and `upper` are its range, which has no `level`."""
        return self._span(self.params, "values").reindex(
            columns=["estimate", "se", "z", "p", "lower", "upper"]
        )

    def _no_inference(self, *_: Any, **__: Any) -> NoReturn:
        raise ModelError(
            "A calibration has no sampling error, and so no tests or draws. Give its targets ranges and ask "
            "with se=True, or pass parameters of your own to `over`."
        )

    bootstrap = wald = lm_test = distance_test = _no_inference
    sensitivity = variance_shares = absorbed_coefficients = _no_inference

    def over(self, draws: pd.DataFrame, *, level: float = 0.95, summarise: bool = True) -> Draws:
        """The post-estimation methods over a table of parameters. Those that it lacks stay as they are."""
        return Draws(baseline_of(self), self.labels, draws, level=level, summarise=summarise)

    @cached_property
    def _corners(self) -> list[Baseline]:
        cases = zip(*(self.corners.get(name, ()) for name in ("values", "outside", "delta")), strict=True)
        return [
            Baseline(resized(self.design, outside), list(self.labels), values, delta)
            for values, outside, delta in cases
        ]

    def _ask(self, question: Question, se: bool) -> Any:
        answer = answer_in_ranges(question, baseline_of(self), lambda: self._corners, se)
        if question.build is counterfactual:
            warn(notes := self._other_costs(*question.arguments))
            answer.warnings = [*answer.warnings, *notes]
        return answer

    def _other_costs(self, changes: Changes) -> list[Caution]:
        """A warning if costs are inferred under another conduct than the one that matched the margins."""
        own, other = (
            self.design.conduct(),
            self.design.conduct(changes.observed_conduct, changes.observed_ownership),
        )
        if repr(own) == repr(other) or not any(name.startswith("margin") for name in self.targets.index):
            return []
        text = (
            f"The margins were matched under {own!r}, but costs here come from {other!r}, so the margins are "
            "no longer those given. Calibrate with supply=Supply(conduct=...), or with that `ownership`."
        )
        return [Caution("targets-missed", text)]

    def _outline(self) -> Outline:
        design, count = self.design, len(self.design.products.market_ids)
        source = self.tables["Sources"]["source"]
        outside = self._span(self.outside_share, "outside")
        if count > 5:
            outside = outside.mean().to_frame("mean").T
        table = pd.concat(
            [self._span(self.params, "values"), outside.rename(lambda own: f"outside share[{own}]")]
        )
        table["source"] = [*source.iloc[:-1], *[source.iloc[-1]] * len(outside)]
        sections = {"Parameters": table.rename(columns={"estimate": "value"}), "Targets": self.targets}
        ranged = "From lower to upper is the span over the ends of the targets' ranges"
        return Outline(
            title=f"Calibration: {len(design.table):,} products in {count:,} market{'s' * (count != 1)}",
            facts=[
                *[NOT_CONVERGED] * (not self.converged),
                "The parameters are set to match the targets, not estimated: there are no standard errors",
                *[ranged] * bool(self.corners),
            ],
            converged=self.converged,
            warnings=self.warnings,
            sections={name: own.dropna(axis=1, how="all") for name, own in sections.items() if len(own)},
        )
