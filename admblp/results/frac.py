"""The result of FRAC."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from admblp.design.design import Design
from admblp.display.cautions import Caution
from admblp.display.summaries import NOT_CONVERGED, Outline, Summarised, with_fixed
from admblp.errors import ModelError
from admblp.gmm.labels import find_label, label_index
from admblp.gmm.reference import ChiSquared, Law, Reference, normal_table
from admblp.gmm.weights import singular
from admblp.runtime.trees import Floats


@dataclass(eq=False, repr=False, kw_only=True)
class Frac(Summarised):
    """Approximate estimates of the moments of tastes (Salanié and Wolak 2019), with P parameters.

    Attributes:
        dropped: The parameters held at zero because a variance came out negative.
        fixed: Those that were given.
        converged: False if a search for π, ρ or the iterated correction did not finish.
        warnings: What a reader must know before using the numbers, in plain words.
    """

    design: Design
    labels: list[str]
    values: Floats  # (P,)
    covariance: Floats  # (P, P)
    unrestricted_values: Floats  # (P,) before any variance was dropped
    unrestricted_covariance: Floats  # (P, P)
    dropped: list[str]
    fixed: list[str]
    method: str
    vcov: str
    observations: int
    converged: bool
    warnings: list[Caution]
    start: dict[str, float]
    dof: float = np.inf  # of Student's t, where the covariances are corrected for a small sample

    @property
    def reference(self) -> Reference:
        """The distribution that its intervals and tests are referred to."""
        return Reference(self.dof)

    @property
    def params(self) -> pd.Series:
        """The estimates, by label."""
        return pd.Series(self.values, label_index(self.labels), name="estimate", copy=True)

    @property
    def cov(self) -> pd.DataFrame:
        """The estimates' covariance matrix. Dropped and fixed parameters have zeros."""
        return pd.DataFrame(self.covariance, label_index(self.labels), label_index(self.labels), copy=True)

    @property
    def se(self) -> pd.Series:
        """Standard errors, by label; NaN for a dropped or fixed parameter."""
        errors = np.sqrt(np.maximum(np.diag(self.covariance), 0.0))
        held = [label in self.dropped + self.fixed for label in self.labels]
        return pd.Series(np.where(held, np.nan, errors), label_index(self.labels), name="se")

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """A row for each parameter: estimate, se, z, p, and the interval from lower to upper."""
        return normal_table(self.params, self.se, level, self.dof)

    @property
    def tests(self) -> pd.DataFrame:
        """For each random term, the one-sided test that its variance is zero, before any was dropped."""
        from scipy.special import ndtr, stdtr

        rows = [k for k, label in enumerate(self.labels) if label.startswith("variance[")]
        variance, se = self.unrestricted_values[rows], np.sqrt(np.diag(self.unrestricted_covariance)[rows])
        z = variance / np.where(se > 0, se, np.nan)
        terms = label_index(self.labels[k].removeprefix("variance[")[:-1] for k in rows)
        return pd.DataFrame(
            {
                "variance": variance,
                "se": se,
                "z": z,
                "p": ndtr(-z) if self.dof == np.inf else stdtr(self.dof, -z),
            },
            terms,
        )

    def wald(self, labels: str | Sequence[str]) -> ChiSquared:
        """Test that these parameters are all zero, in the regression before any variance was dropped."""
        wanted = [labels] if isinstance(labels, str) else labels
        rows = [self.labels.index(find_label(label, self.labels, "the hypothesis")) for label in wanted]
        gap, covariance = self.unrestricted_values[rows], self.unrestricted_covariance[np.ix_(rows, rows)]
        if not rows or singular(covariance):
            raise ModelError(
                "The hypothesis cannot be tested: it is empty, repeats a label, or involves a parameter that "
                "has no standard error. Leave that label out."
            )
        return Law(self.dof).test(float(gap @ np.linalg.solve(covariance, gap)), len(rows))

    def as_start(self) -> dict[str, float]:
        """Starting values under the problem's labels. No σ is zero, where a search could not leave."""
        return dict(self.start)

    def _outline(self) -> Outline:
        title, tests = "Which coefficients are random: one-sided tests of a zero variance", self.tests
        return Outline(
            title=f"{self.method}: {self.design.extent}, {len(self.design.demand.instruments)} instruments",
            facts=[
                *[NOT_CONVERGED] * (not self.converged),
                "FRAC is an approximation around small variances. For final estimates, pass it as `start`.",
                self.design.instrumented(self.fixed)[0],
                with_fixed(f"Standard errors: {self.vcov}{self.reference.words}", self.fixed),
            ],
            converged=self.converged,
            warnings=self.warnings,
            sections={title: tests} if len(tests) else {},
            estimates=self.tidy(),
            held=self.fixed + self.dropped,
        )
