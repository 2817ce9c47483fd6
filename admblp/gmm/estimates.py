"""Labelled estimates, with their standard errors, tests and summary."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from admblp.display.cautions import Caution
from admblp.display.summaries import NOT_CONVERGED, Outline, Summarised, with_fixed
from admblp.errors import ModelError
from admblp.gmm.estimator import METHODS, singular
from admblp.gmm.labels import ByLabel, label_index, numbers_by_label
from admblp.runtime.trees import Floats


class ChiSquared(NamedTuple):
    """A test whose statistic is chi-squared under the hypothesis."""

    statistic: float
    df: int

    @property
    def pvalue(self) -> float:
        from scipy.special import chdtrc

        return float(chdtrc(self.df, self.statistic)) if self.df > 0 else np.nan

    def __repr__(self) -> str:
        return f"chi2({self.df}) = {self.statistic:.4g}, p = {self.pvalue:.3g}"


def normal_table(estimate: pd.Series, se: pd.Series, level: float = 0.95) -> pd.DataFrame:
    """Estimates with their standard errors, z statistics, p-values and confidence intervals."""
    from scipy.special import ndtr

    if not 0 < level < 1:
        raise ModelError(f"level must be between 0 and 1, such as 0.95, not {level!r}.")
    values, errors = estimate.to_numpy(), se.to_numpy()
    z = values / np.where(errors > 0, errors, np.nan)
    reach = NormalDist().inv_cdf(0.5 + level / 2) * errors
    columns = {"estimate": values, "se": errors, "z": z, "p": 2 * ndtr(-np.abs(z))}
    return pd.DataFrame(columns | {"lower": values - reach, "upper": values + reach}, index=estimate.index)


@dataclass(eq=False, repr=False, kw_only=True)
class Estimates(Summarised):
    """A GMM result with K parameters and M moments.

    Attributes:
        objective: N·ḡ′Wḡ.
        converged: True only if every inner solver converged and `gradient` is below 1e-4.
        gradient: The distance to a stationary point, in standard errors.
        warnings: What a reader must know before using the numbers, in plain words.
        weights: (M, M) the last weighting matrix.
        j_test: Hansen's test of the overidentifying restrictions.
        optima: With several starts, where they ended under the first step's weights.
        tables: Further tables of the summary, by title.
    """

    labels: list[str]
    values: Floats  # (K,)
    fixed: list[str]
    method: str
    vcov: str
    observations: int
    objective: float
    converged: bool
    interrupted: bool
    gradient: float
    evaluations: int
    warnings: list[Caution]
    moment_labels: list[str]
    moment_values: Floats  # (M,) ḡ
    weights: Floats  # (M, M)
    influence: Floats  # (K, M) Λ; NaN in the rows of parameters that have no standard error
    noise: dict[str, Floats]  # (M, M) Var(ḡ) by its source
    j_test: ChiSquared
    optima: pd.DataFrame | None
    tables: dict[str, pd.DataFrame]

    @property
    def params(self) -> pd.Series:
        """The estimates, by label."""
        return pd.Series(self.values, label_index(self.labels), name="estimate", copy=True)

    @property
    def cov(self) -> pd.DataFrame:
        """The estimates' covariance matrix. Fixed parameters have zeros."""
        matrix, index = self.influence @ sum(self.noise.values()) @ self.influence.T, label_index(self.labels)
        return pd.DataFrame((matrix + matrix.T) / 2, index, index)

    @property
    def se(self) -> pd.Series:
        """Standard errors, by label; NaN for a fixed parameter."""
        errors = np.sqrt(np.maximum(np.diag(self.cov), 0.0))
        return pd.Series(
            np.where(np.isin(self.labels, self.fixed), np.nan, errors), self.params.index, name="se"
        )

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """A row for each parameter: estimate, se, z, p, and the interval from lower to upper."""
        return normal_table(self.params, self.se, level)

    def variance_shares(self) -> pd.DataFrame:
        """The share of each parameter's variance that comes from each source of noise."""
        sources = (
            dict.fromkeys(["data", "simulation", "share sampling", "survey"], 0 * self.weights) | self.noise
        )
        parts = {
            name: np.sum(self.influence @ part * self.influence, axis=1) for name, part in sources.items()
        }
        table = pd.DataFrame(parts, label_index(self.labels))
        return table.div(table.sum(axis=1), axis=0)

    def sensitivity(self, standardized: bool = False) -> pd.DataFrame:
        """How each estimate moves with each moment (Andrews, Gentzkow and Shapiro 2017).

        With `standardized`, in standard errors of the estimate per standard error of the moment.
        """
        matrix = self.influence
        if standardized:
            errors = self.se.to_numpy()[:, None]
            matrix = (
                matrix * np.sqrt(np.diag(sum(self.noise.values()))) / np.where(errors > 0, errors, np.nan)
            )
        return pd.DataFrame(matrix, label_index(self.labels), label_index(self.moment_labels), copy=True)

    def wald(self, hypothesis: str | Sequence[str] | Mapping[str, float] | Callable) -> ChiSquared:
        """Test that labels are zero, that `{label: value}` holds, or that `function(params)` is zero.

        The function takes a mapping from labels, and is written with `jax.numpy`.
        """
        if callable(hypothesis):
            function = hypothesis

            def gaps(values: jax.Array) -> jax.Array:
                return jnp.ravel(jnp.asarray(function(ByLabel(self.labels, values))))

            gap, slope = np.asarray(gaps(jnp.asarray(self.values))), np.asarray(jax.jacrev(gaps)(self.values))
        else:
            if not isinstance(hypothesis, Mapping | pd.Series):
                hypothesis = dict.fromkeys([hypothesis] if isinstance(hypothesis, str) else hypothesis, 0.0)
            targets = numbers_by_label(hypothesis, self.labels, "the hypothesis")
            slope = np.eye(len(self.labels))[[self.labels.index(label) for label in targets]]
            gap = slope @ self.values - np.array(list(targets.values()))
        used = slope.any(axis=0)
        covariance = slope[:, used] @ self.cov.to_numpy()[np.ix_(used, used)] @ slope[:, used].T
        if not len(gap) or singular(covariance):
            raise ModelError(
                "The hypothesis cannot be tested: it is empty, repeats a restriction, or involves a "
                "parameter that is fixed or has no standard error. Leave that restriction out."
            )
        return ChiSquared(float(gap @ np.linalg.solve(covariance, gap)), len(gap))

    def _outline(self) -> Outline:
        sections = dict(self.tables)
        if len(self.noise) > 1:
            sections["Shares of variance by source"] = self.variance_shares()[list(self.noise)].round(3)
        if self.optima is not None:
            shown = self.optima[["objective", "starts", "converged", "minimum"]].head(10)
            sections["Where the starts ended, under the first step's weights"] = shown
        state = "Converged" if self.converged else NOT_CONVERGED
        tested = self.j_test.df > 0 and bool(np.isfinite(self.j_test.statistic))
        return Outline(
            title=f"{METHODS[self.method].capitalize()} GMM: {self._sample()}, {len(self.moment_labels)} "
            "moments",
            facts=[
                f"{state} ({self.evaluations} evaluations; {self.gradient:.1g} standard errors from an "
                "optimum)",
                f"Objective {self.objective:.7g}" + f"; Hansen's J: {self.j_test}" * tested,
                *self._instrumented(),
                with_fixed(f"Standard errors: {self.vcov}", self.fixed),
            ],
            converged=self.converged,
            warnings=self.warnings,
            sections=sections,
            estimates=self.tidy(),
            held=self.fixed,
        )

    def _sample(self) -> str:
        return f"{self.observations:,} observations"

    def _instrumented(self) -> list[str]:
        return []
