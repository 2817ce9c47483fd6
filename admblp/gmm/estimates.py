"""Labelled estimates, with their standard errors, tests and summary."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from admblp.display.cautions import Caution
from admblp.display.summaries import NOT_CONVERGED, Outline, Summarised, with_fixed
from admblp.errors import ModelError, listing
from admblp.gmm.estimator import METHODS
from admblp.gmm.labels import ByLabel, find_label, label_index, numbers_by_label
from admblp.gmm.reference import ChiSquared, Law, Reference
from admblp.gmm.weights import singular
from admblp.runtime.trees import Floats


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
        reference: The small-sample corrections and the boundaries that intervals and tests allow for.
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
    noise: dict[str, Floats]  # (M, M) Var(ḡ) by its source, before any small-sample correction
    j_test: ChiSquared
    optima: pd.DataFrame | None
    tables: dict[str, pd.DataFrame]
    reference: Reference = field(default_factory=Reference)

    @property
    def params(self) -> pd.Series:
        """The estimates, by label."""
        return pd.Series(self.values, label_index(self.labels), name="estimate", copy=True)

    @property
    def _variance(self) -> Floats:
        """(M, M) Var(ḡ)."""
        return (
            np.sum(list(self.noise.values()), 0)
            if self.reference.variance is None
            else self.reference.variance
        )

    @property
    def cov(self) -> pd.DataFrame:
        """The estimates' covariance matrix. Fixed parameters have zeros."""
        matrix, index = self.influence @ self._variance @ self.influence.T, label_index(self.labels)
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
        return self.reference.table(self.params, self.se, level)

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
            matrix = matrix * np.sqrt(np.diag(self._variance)) / np.where(errors > 0, errors, np.nan)
        return pd.DataFrame(matrix, label_index(self.labels), label_index(self.moment_labels), copy=True)

    def wald(self, hypothesis: str | Sequence[str] | Mapping[str, float] | Callable) -> ChiSquared:
        """Test that labels are zero, that `{label: value}` holds, or that `function(params)` is zero.

        The function takes a mapping from labels, and is written with `jax.numpy`.
        """
        if callable(hypothesis):
            function = hypothesis

            def gaps(values: jax.Array) -> jax.Array:
                return jnp.ravel(jnp.asarray(function(ByLabel(self.labels, values))))

            at = self.values if self.reference.anchor is None else self.reference.anchor
            gap, slope = np.asarray(gaps(jnp.asarray(self.values))), np.asarray(jax.jacrev(gaps)(at))
        else:
            if not isinstance(hypothesis, Mapping | pd.Series):
                hypothesis = dict.fromkeys([hypothesis] if isinstance(hypothesis, str) else hypothesis, 0.0)
            targets = numbers_by_label(hypothesis, self.labels, "the hypothesis")
            slope = np.eye(len(self.labels))[[self.labels.index(label) for label in targets]]
            gap = np.array(
                [self.reference.gap(label, self.params[label], value) for label, value in targets.items()]
            )
        used = slope.any(axis=0)
        covariance = slope[:, used] @ self.cov.to_numpy()[np.ix_(used, used)] @ slope[:, used].T
        if not len(gap) or singular(covariance):
            raise ModelError(
                "The hypothesis cannot be tested: it is empty, repeats a restriction, or involves a "
                "parameter that is fixed or has no standard error. Leave that restriction out."
            )
        return Law(self.reference.dof).test(float(gap @ np.linalg.solve(covariance, gap)), len(gap))

    def lm_test(self, labels: str | Sequence[str] | None = None) -> ChiSquared:
        """Test the values at which these parameters were `fixed`, by default all, without freeing them.

        It is the Lagrange multiplier test of Newey and West (1987), in a form that holds under any weights.
        """
        asked = self.fixed if labels is None else [labels] if isinstance(labels, str) else labels
        tested = list(dict.fromkeys(find_label(label, self.labels, "the LM test") for label in asked))
        if (free := [label for label in tested if label not in self.fixed]) or not tested:
            raise ModelError(
                f"The LM test is of fixed parameters, and {listing(free) + ' is not' if free else 'none is'} "
                "fixed. Fit with fixed={label: value}, or use `wald`."
            )
        scores, (dof, scale) = self.reference.scores, self.reference.moments
        if scores is None:
            raise ModelError(
                "This result has no scores to test: the moments' covariance is singular, or an earlier "
                "release saved it. Fit again, with more clusters than moments."
            )
        slopes = np.column_stack([self.reference.releases[label] for label in tested])
        if singular(slopes.T @ slopes):
            raise ModelError(
                f"The moments would not identify {listing(tested)} if freed. Test fewer, or add instruments."
            )
        statistic = float(np.sum((scores @ np.linalg.qr(slopes)[0]) ** 2))
        left = max(dof - len(scores) + len(tested), 1.0)
        law = Law() if dof == np.inf else Law(left, (scale * dof + float(scores @ scores) - statistic) / left)
        return law.test(statistic, len(tested))

    def _same_moments(self, other: "Estimates") -> bool:
        names = ("moment_labels", "observations", "vcov")
        return all(getattr(self, name) == getattr(other, name) for name in names)

    def distance_test(self, unrestricted: "Estimates") -> ChiSquared:
        """Test this fit's restrictions by how far its objective is above that of an `unrestricted` fit.

        Both use the same data and moments. They are compared under the unrestricted fit's weights, or by
        their own objectives if both are continuously updated (Newey and West 1987).
        """
        other = unrestricted
        if not (isinstance(other, Estimates) and self._same_moments(other)):
            raise ModelError(
                "The distance test compares two fits with the same rows, moments, effects and vcov. "
                "Restrict a model with fixed={label: value}, which keeps its moments."
            )
        if (df := self.j_test.df - other.j_test.df) < 1:
            raise ModelError(
                "The other fit has no more free parameters. Call restricted.distance_test(free)."
            )
        held = [label for label in other.fixed if label in self.labels]
        if apart := [
            label for label in held if label not in self.fixed or self.params[label] != other.params[label]
        ]:
            raise ModelError(
                f"The fits are not nested: the unrestricted one fixes {listing(apart)}. Fix the same values "
                "in this one."
            )
        shared = np.allclose(self.weights, other.weights, rtol=1e-6, atol=0)
        if not (other.reference.efficient and (self.reference.efficient or shared)):
            raise ModelError(
                "The distance test needs fits that minimise under efficient weights, which '1s', two-way "
                "clusters, weighting=False and price='demand' do not. Use `wald` or `lm_test`."
            )
        own = self.observations * self.moment_values @ other.weights @ self.moment_values
        rise = (self.objective if self.method == other.method == "cue" else float(own)) - other.objective
        if not (self.converged and other.converged) or rise < -1e-3:
            raise ModelError(
                "A fit did not converge, or the unrestricted one is not at its lowest objective. Fit it "
                "again with the restricted one as `start`."
            )
        return Law(other.reference.dof, other.reference.inflation).test(max(rise, 0.0), df)

    def _outline(self) -> Outline:
        sections = dict(self.tables)
        if len(self.noise) > 1:
            sections["Shares of variance by source, %"] = 100 * self.variance_shares()[
                list(self.noise)
            ].round(4)
        if self.optima is not None:
            shown = self.optima[["objective", "starts", "converged", "minimum"]].head(10)
            sections["Where the starts ended, under the first step's weights"] = shown
        count, state = len(self.moment_labels), "Converged" if self.converged else NOT_CONVERGED
        tested = self.j_test.df > 0 and bool(np.isfinite(self.j_test.statistic))
        return Outline(
            title=f"{METHODS[self.method].capitalize()} GMM: {self._sample()}, {count} moment"
            + "s" * (count != 1),
            facts=[
                f"{state} ({self.evaluations} evaluations; {self.gradient:.1g} standard errors from an "
                "optimum)",
                f"Objective {shown_objective(self):.7g}" + f"; Hansen's J: {self.j_test}" * tested,
                *self._instrumented(),
                with_fixed(f"Standard errors: {self.vcov}{self.reference.words}", self.fixed),
                *["A sigma near zero is tested through its square, so its z is not estimate / se"]
                * bool(self.reference.pivots),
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


def shown_objective(result: Estimates) -> float:
    """Without the rounding error that is all of it in a just-identified model."""
    return 0.0 if result.j_test.df == 0 and result.objective < 1e-12 else result.objective
