"""An estimated demand model."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from admblp.analysis import people
from admblp.analysis.baseline import Baseline
from admblp.analysis.pricing import hhi, margins
from admblp.analysis.questions import Question
from admblp.analysis.uncertainty.absorbed import absorbed_coefficients
from admblp.analysis.uncertainty.delta_method import answer
from admblp.analysis.uncertainty.derived import Analysis
from admblp.analysis.uncertainty.effects import Rebuilt, Sampled
from admblp.analysis.uncertainty.over_draws import Draws, normal_draws
from admblp.design.design import Design
from admblp.design.linear.equations import Equation
from admblp.display.cautions import Caution
from admblp.errors import ModelError
from admblp.gmm.estimates import Estimates
from admblp.results.storage.saving import save
from admblp.runtime.trees import Floats

if TYPE_CHECKING:
    from admblp.analysis.conduct.verdicts import ConductTest


@dataclass(eq=False, repr=False, kw_only=True)
class Fit(Estimates, Analysis):
    """Estimates of a `Problem`. What has a value per product comes in the order of the user's table."""

    design: Design
    rows: dict[str, Any]  # (N,) delta and xi; omega with supply; the codes of any clusters
    given: bool = False  # the parameters were given rather than searched for, and the model is sound there
    # By label, how far a finer rule would move the estimate, in standard errors; NaN if not measured.
    integration_error: pd.Series = field(init=False)

    def __post_init__(self) -> None:
        unknown = float("nan") if self.design.heterogeneity.dimensions else 0.0
        self.integration_error = pd.Series(unknown, self.params.index, name="error")

    def _series(self, name: str) -> pd.Series:
        return pd.Series(self.rows[name], self.design.table.index, name=name, copy=True)

    @property
    def delta(self) -> pd.Series:
        """Mean utilities."""
        return self._series("delta")

    @property
    def xi(self) -> pd.Series:
        """Unobserved quality, net of absorbed effects."""
        return self._series("xi")

    @property
    def omega(self) -> pd.Series | None:
        """Unobserved cost, net of absorbed effects; None without a supply side."""
        return self._series("omega") if "omega" in self.rows else None

    @property
    def xi_fe(self) -> pd.Series:
        """The sum of the absorbed effects in mean utility, δ − Xβ − ξ; zero if there are none."""
        return self._effects(self.design.demand, "beta", self.rows["delta"] - self.rows["xi"], "xi_fe")

    @property
    def omega_fe(self) -> pd.Series | None:
        """The same in the cost equation; None without a supply side."""
        if (side := self.design.supply) is None or (supply := self.design.spec.supply) is None:
            return None
        found = margins(baseline_of(self), "cost", None)
        costs = np.clip(found.view(found.at(self.values))["cost"], *supply.limits)
        if supply.form == "log":
            costs = np.log(np.where(costs > 0, costs, np.nan))
        return self._effects(side, "gamma", costs - self.rows["omega"], "omega_fe")

    def _effects(self, side: Equation, prefix: str, explained: Floats, name: str) -> pd.Series:
        table, coefficients = (
            self.design.table,
            self.params[[f"{prefix}[{own}]" for own in side.formula.names]],
        )
        values = explained - side.formula.values(table) @ coefficients.to_numpy() if side.effects else 0.0
        return pd.Series(values, table.index, name=name)

    def agents(self, market: Any = None, *, units: str | None = None) -> pd.DataFrame:
        """A row for each agent of each market, or of one `market`.

        Beside the agents' own columns, `weights` and nodes it has `taste[term]`, which includes any
        `beta[term]`; `inside`, the chance of choosing any product; and `surplus`, in `units` as in
        `consumer_surplus`. It has the index of your table if the agents are just its rows.
        """
        return people.agents(baseline_of(self), market, units)

    def hhi(self, firm_ids: Any = None) -> pd.Series:
        """Each market's Herfindahl-Hirschman index of observed inside sales, from 0 to 10,000."""
        return hhi(self.design, firm_ids)

    def absorbed_coefficients(
        self, formula: str, *, weighted: bool = True, level: float = 0.95
    ) -> pd.DataFrame:
        """Mean tastes for characteristics that fixed effects absorbed, with standard errors.

        The effects are regressed on `formula`: by minimum distance (Nevo 2000), or if not `weighted` by
        least squares, whose standard errors also count what the characteristics leave unexplained.
        """
        if weighted and self.design.spec.timing:
            raise ModelError("The effects' covariance is not available under `timing`. Use weighted=False.")
        return absorbed_coefficients(baseline_of(self), self, self.rows, formula, weighted, level)

    def compare_conduct(
        self,
        models: Mapping[str, Any],
        *,
        costs: str | None = None,
        absorb: str | None = None,
        instruments: str | None = None,
        form: str | None = None,
        vcov: Any = "robust",
        adjust: bool = True,
    ) -> "ConductTest":
        """Test models of conduct against each other (Duarte, Magnolfi, Sølvsten and Sullivan 2024).

        Args:
            models: `{name: conduct}`, each from `admblp.conduct` or a function of your own.
            costs, absorb, instruments, form: As in `Supply`, whose own are the defaults. The instruments
                move markups and not costs.
            vcov: "robust" or `Vcov(cluster=...)`.
            adjust: Whether to count the error in the estimates of demand.
        """
        from admblp.analysis.conduct.comparison import Request, compare_conduct

        request = Request(models, costs, absorb, instruments, form, vcov, adjust)
        return compare_conduct(baseline_of(self), self, self.rows, request)

    def bootstrap(
        self, draws: int = 1000, *, seed: int = 0, level: float = 0.95, summarise: bool = True
    ) -> Draws:
        """The post-estimation methods over draws from the estimates' asymptotic distribution."""
        table, sampled = normal_draws(self, draws, seed), Sampled(self, self.rows)
        return Draws(
            baseline_of(self), self.fixed, table, level=level, summarise=summarise, sampled=sampled, seed=seed
        )

    def over(self, draws: pd.DataFrame, *, level: float = 0.95, summarise: bool = True) -> Draws:
        """The post-estimation methods over a table of parameters, with a column for each label."""
        return Draws(baseline_of(self), self.fixed, draws, level=level, summarise=summarise)

    def save(self, path: str | os.PathLike) -> None:
        """Write one file, from which `admblp.load` restores everything."""
        save(self, path)

    def _ask(self, question: Question, se: bool) -> Any:
        base = baseline_of(self)
        return answer(Rebuilt(question, base, Sampled(self, self.rows)), self, se, list(base.cautions))

    def _same_moments(self, other: Estimates) -> bool:
        if not (isinstance(other, Fit) and super()._same_moments(other)):
            return False
        ours, theirs = _products(self.design), _products(other.design)
        scale = np.sqrt(np.outer(np.diag(ours), np.diag(ours)))
        return ours.shape == theirs.shape and bool((np.abs(ours - theirs) <= 1e-6 * scale).all())

    def _sample(self) -> str:
        return self.design.extent

    def _instrumented(self) -> list[str]:
        spec = self.design.spec
        absorbed = {"": spec.absorb, " in costs": spec.supply and spec.supply.absorb}
        effects = [f"Fixed effects{where}: {formula}" for where, formula in absorbed.items() if formula]
        return self.design.instrumented(self.fixed) + effects


def _products(design: Design) -> Floats:
    """Cross-products of the shares and the absorbed instruments, which tell data apart in any row order."""
    sides = filter(None, (design.demand, design.supply))
    columns = np.column_stack([design.table["shares"].to_numpy(float), *(side.z for side in sides)])
    return columns.T @ columns


def baseline_of(fit: Fit) -> Baseline:
    """The observed markets at a fit's estimates."""
    doubt = Caution(
        "not-converged", "The fit did not converge, so these figures are not estimates. Its summary says why."
    )
    cautions = [] if fit.converged or fit.given else [doubt]
    return Baseline(fit.design, list(fit.labels), fit.values, fit.rows["delta"], cautions)
