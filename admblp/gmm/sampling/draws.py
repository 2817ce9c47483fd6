"""Labelled draws from a quasi-posterior, with their intervals, diagnostics and summary."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from admblp.display.cautions import Caution
from admblp.display.summaries import NOT_CONVERGED, Outline, Summarised, with_fixed
from admblp.errors import ModelError
from admblp.gmm.estimates import Estimates
from admblp.gmm.estimator import METHODS
from admblp.gmm.labels import label_index
from admblp.gmm.reference import normal_table
from admblp.runtime.trees import Floats


def credible_table(values: Floats, index: pd.Index, level: float) -> pd.DataFrame:
    """The mean, standard deviation, median and equal-tailed interval of each column of draws (n, K)."""
    if not 0 < level < 1:
        raise ModelError(f"level must be between 0 and 1, such as 0.95, not {level!r}.")
    median, lower, upper = np.quantile(values, [0.5, 0.5 - level / 2, 0.5 + level / 2], axis=0)
    columns = {"estimate": values.mean(axis=0), "se": values.std(axis=0, ddof=1), "median": median}
    return pd.DataFrame(columns | {"lower": lower, "upper": upper}, index)


@dataclass(eq=False, repr=False, kw_only=True)
class Draws(Summarised):
    """Draws of K parameters from prior × exp(−½·N·ḡ′Wḡ).

    Attributes:
        stats: (chains, draws) the sampler's statistics under ArviZ's names, `objective`, and `failed` for
            trajectories that ended at a failed inversion.
        diagnostics: By label: `r_hat`, `ess_bulk`, `ess_tail`, and `mcse`, the simulation error of the mean.
        priors: Each parameter's prior, in words.
        choice: Which weights `method="auto"` chose and why, in words; empty if the user chose.
        efficient: Whether the weights are efficient. If not, only the intervals of `sandwich` are valid.
        converged: False if an R-hat is above 1.05, more than 5% of trajectories diverged or failed, or the
            run was interrupted.
        warnings: What a reader must know before using the numbers, in plain words.
        fit: The optimum that the chains started around.
    """

    labels: list[str]
    values: Floats  # (chains, draws, K)
    stats: dict[str, Any]
    diagnostics: pd.DataFrame
    priors: dict[str, str]
    fixed: list[str]
    method: str
    choice: str = ""
    vcov: str
    warmup: int
    efficient: bool
    converged: bool
    interrupted: bool
    warnings: list[Caution]
    sandwich_cov: Floats  # (K, K) at the posterior mean
    fit: Estimates

    @property
    def draws(self) -> pd.DataFrame:
        """A row for each chain and draw, and a column for each label."""
        chains, draws, size = self.values.shape
        index = pd.MultiIndex.from_product([range(chains), range(draws)], names=["chain", "draw"])
        return pd.DataFrame(self.values.reshape(-1, size), index, label_index(self.labels), copy=True)

    @property
    def params(self) -> pd.Series:
        """Posterior means, by label."""
        means = np.where(np.isin(self.labels, self.fixed), self.values[0, 0], self.values.mean(axis=(0, 1)))
        return pd.Series(means, label_index(self.labels), name="estimate")

    @property
    def cov(self) -> pd.DataFrame:
        """The posterior covariance matrix. Fixed parameters have zeros."""
        gaps, index = self.draws.to_numpy() - self.params.to_numpy(), label_index(self.labels)
        return pd.DataFrame(gaps.T @ gaps / (len(gaps) - 1), index, index)

    @property
    def se(self) -> pd.Series:
        """Posterior standard deviations, by label; NaN for a fixed parameter."""
        return self._errors(self.cov.to_numpy())

    @property
    def observations(self) -> int:
        """N."""
        return self.fit.observations

    @property
    def divergences(self) -> int:
        """How many trajectories after warm-up diverged."""
        return int(self.stats["diverging"].sum())

    @property
    def failures(self) -> int:
        """How many trajectories after warm-up ended at a failed inversion, which was rejected."""
        return int(self.stats["failed"].sum())

    def _errors(self, covariance: Floats) -> pd.Series:
        errors = np.sqrt(np.maximum(np.diag(covariance), 0.0))
        errors[np.isin(self.labels, self.fixed)] = np.nan
        return pd.Series(errors, label_index(self.labels), name="se")

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """A row for each parameter: estimate (the mean), se, median, credible interval and diagnostics."""
        table = credible_table(self.draws.to_numpy(), label_index(self.labels), level)
        table["estimate"], table["se"] = self.params.to_numpy(), self.se.to_numpy()
        table.loc[np.isin(self.labels, self.fixed), ["lower", "upper"]] = np.nan
        return table.assign(
            **{name: self.diagnostics[name].to_numpy() for name in ("r_hat", "ess_bulk", "ess_tail")}
        )

    def sandwich(self, level: float = 0.95) -> pd.DataFrame:
        """Posterior means with GMM standard errors and confidence intervals there (Hong, Li and Li 2019)."""
        return normal_table(self.params, self._errors(self.sandwich_cov), level, self.fit.reference.dof)

    def to_arviz(self) -> Any:
        """The draws for ArviZ: `beta[prices]` is the variable `beta` at "prices" on its axis `beta_term`."""
        from admblp.gmm.sampling.mixing import load_arviz

        families: dict[str, dict[str, int]] = {}
        for k, label in enumerate(self.labels):
            name, _, term = label[:-1].partition("[") if label.endswith("]") else (label, "", "")
            if label not in self.fixed:
                name, term = (label, "") if name in self.labels else (name, term)
                families.setdefault(name, {})[term] = k
        posterior = {
            name: self.values[:, :, terms[""] if "" in terms else list(terms.values())].copy()
            for name, terms in families.items()
        }
        dims = {name: [f"{name}_term"] for name, terms in families.items() if "" not in terms}
        coords = {dim: list(families[name]) for name, (dim,) in dims.items()}
        groups = {
            "posterior": posterior,
            "sample_stats": {name: rows.copy() for name, rows in self.stats.items()},
        }
        arviz = load_arviz()
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(**groups, coords=coords, dims=dims)
        return arviz.from_dict(groups, coords=coords, dims=dims)

    def _outline(self) -> Outline:
        chains, draws, _ = self.values.shape
        sandwich = self.sandwich()[["se", "lower", "upper"]].rename(
            columns={"lower": "2.5%", "upper": "97.5%"}
        )
        priors = pd.DataFrame({"prior": list(self.priors.values())}, label_index(self.priors))
        valid = "" if self.efficient else ": the only valid ones under these weights"
        state = "Converged" if self.converged else NOT_CONVERGED
        return Outline(
            title=f"Laplace-type estimator, {METHODS[self.method]} weights: {self._sample()}, "
            f"{len(self.fit.moment_labels)} moments",
            facts=[
                f"{state} (largest R-hat {self.diagnostics['r_hat'].max():.3f}; "
                f"{self.divergences:,} divergences; {self.failures:,} failed inversions)",
                f"NUTS: {chains} chain{'s' * (chains > 1)} of {draws:,} draws after {self.warmup:,} of "
                "warm-up",
                *[f"Weights: {self.choice}"] * bool(self.choice),
                *self.fit._instrumented(),
                with_fixed(f"Variance of the moments: {self.vcov}{self.fit.reference.words}", self.fixed),
            ],
            converged=self.converged,
            warnings=self.warnings,
            sections={f"Sandwich intervals at the posterior mean{valid}": sandwich, "Priors": priors},
            estimates=self.tidy(),
            held=self.fixed,
            posterior=True,
            valid=self.efficient,
        )

    def _sample(self) -> str:
        return f"{self.observations:,} observations"
