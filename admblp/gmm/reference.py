"""The distributions that estimates and tests are referred to, in large samples and in small ones."""

import math
from dataclasses import dataclass, field
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from admblp.display.typesetting import p_words
from admblp.errors import ModelError
from admblp.runtime.trees import Floats


def _upper_tail(statistic: float, df: int) -> float:
    """Of the chi-squared distribution, as a finite sum: importing SciPy takes longer than a logit does."""
    if not 0 < (half := statistic / 2) < math.inf:
        return math.nan if math.isnan(half) else float(half <= 0)
    powers = (k + df % 2 / 2 for k in range(df // 2))
    terms = (math.exp(power * math.log(half) - half - math.lgamma(power + 1)) for power in powers)
    return min(df % 2 * math.erfc(math.sqrt(half)) + math.fsum(terms), 1.0)


class ChiSquared(NamedTuple):
    """A test whose statistic is chi-squared under the hypothesis."""

    statistic: float
    df: int

    @property
    def pvalue(self) -> float:
        return _upper_tail(self.statistic, int(self.df)) if self.df > 0 else np.nan

    def __repr__(self) -> str:
        return f"chi2({self.df}) = {self.statistic:.4g}, {p_words(self.pvalue)}"


class Hotelling(ChiSquared):
    """The same in a small sample, where its statistic over `divisor` is F(df, spare)."""

    divisor: float
    spare: float

    @property
    def pvalue(self) -> float:
        from scipy.special import fdtrc

        return float(fdtrc(self.df, self.spare, self.statistic / self.divisor)) if self.df > 0 else np.nan

    def __repr__(self) -> str:
        ratio = f"F({self.df}, {self.spare:.0f}) = {self.statistic / self.divisor:.4g}"
        return f"{self.statistic:.4g}, as {ratio}, {p_words(self.pvalue)}"


class Law(NamedTuple):
    """That of a quadratic form in an estimated covariance, which has `dof` degrees of freedom and is too
    small by the factor `scale`."""

    dof: float = np.inf
    scale: float = 1.0

    def _ratio(self, df: int) -> tuple[float, float]:
        spare = max(self.dof - df + 1, 1.0)
        return self.scale * max(df, 1) * (spare + df - 1) / spare, spare

    def test(self, statistic: float, df: int) -> ChiSquared:
        """The test of `df` restrictions."""
        if self.dof == np.inf:
            return ChiSquared(statistic / self.scale, df)
        found = Hotelling(statistic, df)
        found.divisor, found.spare = self._ratio(df)
        return found

    def critical(self, df: int, level: float) -> float:
        """The statistic's quantile at `level`."""
        from scipy.special import chdtri, fdtri

        if self.dof == np.inf:
            return self.scale * float(chdtri(df, 1 - level))
        divisor, spare = self._ratio(df)
        return divisor * float(fdtri(df, spare, level))


def multiplier(level: float, dof: float = np.inf) -> float:
    """How many standard errors an interval reaches on each side."""
    if not 0 < level < 1:
        raise ModelError(f"level must be between 0 and 1, such as 0.95, not {level!r}.")
    if dof == np.inf:
        return NormalDist().inv_cdf(0.5 + level / 2)
    from scipy.special import stdtrit

    return float(stdtrit(dof, 0.5 + level / 2))


def _table(index: pd.Index, values: Floats, errors: Floats, z: Floats, ends: Any, dof: float) -> pd.DataFrame:
    if dof == np.inf:
        p = np.array([math.erfc(abs(own) / math.sqrt(2)) for own in z])
    else:
        from scipy.special import stdtr

        p = 2 * stdtr(dof, -np.abs(z))
    columns = {"estimate": values, "se": errors, "z": z, "p": p, "lower": ends[0], "upper": ends[1]}
    return pd.DataFrame(columns, index=index)


def normal_table(
    estimate: pd.Series, se: pd.Series, level: float = 0.95, dof: float = np.inf
) -> pd.DataFrame:
    """Estimates with their standard errors, z statistics, p-values and intervals; by Student's t if `dof`."""
    values, errors = estimate.to_numpy(), se.to_numpy()
    reach, z = multiplier(level, dof) * errors, values / np.where(errors > 0, errors, np.nan)
    return _table(estimate.index, values, errors, z, (values - reach, values + reach), dof)


@dataclass(frozen=True)
class Reference:
    """What K estimates' intervals and tests need besides their covariance. The default is the large sample.

    Attributes:
        dof: The degrees of freedom of Student's t; infinite if no small-sample correction applies.
        variance: (M, M) the corrected Var(ḡ), if there is any correction.
        inflation: How many times the corrected variances are the plain ones.
        moments: The law of J.
        efficient: Whether the estimates minimise an objective whose weights are efficient.
        bounds: By label, the range that an interval stays in.
        pivots: For each σ near zero, the value at which its standard error holds.
        anchor: (K,) the parameters at which derivatives are taken, if those are not the estimates.
        scores: (q,) the overidentifying moments, whitened so that their sum of squares is J.
        releases: For each fixed parameter, (q,) how `scores` would move with it.
    """

    dof: float = np.inf
    variance: Floats | None = None
    inflation: float = 1.0
    moments: Law = field(default_factory=Law)
    efficient: bool = False
    bounds: dict[str, tuple[float, float]] = field(default_factory=dict)
    pivots: dict[str, float] = field(default_factory=dict)
    anchor: Floats | None = None
    scores: Floats | None = None
    releases: dict[str, Floats] = field(default_factory=dict)

    @property
    def words(self) -> str:
        """What follows the kind of standard errors in a summary."""
        return f", corrected for a small sample (t with {self.dof:.0f} df)" if self.dof < np.inf else ""

    def gap(self, label: str, estimate: float, value: float) -> float:
        """`estimate` less `value`, or for a σ near zero the same through its variance, if that is less."""
        if (pivot := self.pivots.get(label)) is None or value * pivot < 0:
            return estimate - value
        through = (estimate**2 - value**2) / (2 * pivot)
        return through if pivot != estimate else min(through, estimate - value, key=abs)

    def table(self, estimate: pd.Series, se: pd.Series, level: float) -> pd.DataFrame:
        """A row for each parameter. Its interval holds the values that `gap` does not put too far away."""
        values, errors = estimate.to_numpy(), se.to_numpy()
        reach, gaps, position = multiplier(level, self.dof) * errors, values.copy(), estimate.index.get_loc
        ends = np.array([values - reach, values + reach])
        for label, pivot in self.pivots.items():
            k = position(label)
            low, high = np.sqrt(np.maximum(values[k] ** 2 + 2 * abs(pivot) * reach[k] * np.array([-1, 1]), 0))
            high = abs(pivot) + reach[k] if pivot == values[k] else high
            ends[:, k], gaps[k] = (
                (low, high) if pivot > 0 else (-high, 0 - low),
                self.gap(label, values[k], 0),
            )
        for label, limits in self.bounds.items():
            ends[:, position(label)] = np.clip(ends[:, position(label)], *limits)
        z = gaps / np.where(errors > 0, errors, np.nan)
        return _table(estimate.index, values, errors, z, ends, self.dof)

    def draws(self, labels: list[str], values: Floats, root: Floats, count: int, seed: int) -> Floats:
        """(count, K) around `values` (K,), whose covariance has this `root` (K, R).

        A σ at zero is drawn through its variance. Where that or a bound cuts a draw, the others follow.
        """
        rng = np.random.default_rng(seed)
        noise = rng.standard_normal((count, root.shape[1]))
        if self.dof < np.inf:
            noise *= np.sqrt(self.dof / rng.chisquare(self.dof, (count, 1)))
        moved = [
            labels.index(own) for own, pivot in self.pivots.items() if pivot != values[labels.index(own)]
        ]
        pivots = np.array([self.pivots[labels[k]] for k in moved])
        variances = values[moved] ** 2 + 2 * pivots * (noise @ root[moved].T)
        if moved:
            noise -= np.minimum(variances, 0) / (2 * pivots) @ np.linalg.pinv(root[moved]).T
        held = [labels.index(own) for own in self.bounds if own not in self.pivots and own in labels]
        if held:
            free = values[held] + noise @ root[held].T
            inside = np.clip(free, *np.array([self.bounds[labels[k]] for k in held]).T)
            noise -= (free - inside) @ np.linalg.pinv(root[held]).T
        drawn = values + noise @ root.T
        drawn[:, moved] = np.sign(pivots) * np.sqrt(np.maximum(variances, 0))
        return drawn
