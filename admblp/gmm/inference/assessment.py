"""The variance of the estimates at the end of a search, and the distributions of their tests."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from admblp.display.cautions import Caution
from admblp.gmm.ballast import ballast, like_baseline
from admblp.gmm.clustering import CAUTIOUS, two_way, ways
from admblp.gmm.estimator import Outcome, Settings, Task
from admblp.gmm.inference.boundaries import Anchor, anchor, fixed_slopes, pivots
from admblp.gmm.inference.small_samples import Correction, Source, correction, freedom
from admblp.gmm.reference import ChiSquared, Law, Reference
from admblp.gmm.variance import many_moment_influence, overidentifying
from admblp.gmm.vcov import Variance
from admblp.gmm.weights import singular
from admblp.runtime.trees import Floats

Noise = dict[str, Floats]  # (M, M) N·Var(ḡ) by its source
# Below this many degrees of freedom an interval is too wide to be of much use.
SCARCE = 5
# Normal instruments and errors make rows worth a third of their number. Below this share, tails are heavy.
HEAVY = 0.25


class Circumstances(NamedTuple):
    """What a model knows about its estimates that its moments do not show."""

    deviations: Sequence[str] = ()  # parameters that act mostly through their squares
    shortfall: Sequence[float] = ()  # for the first moments, their variance over what the residuals show
    draws: float = np.inf  # how many draws estimate the simulation noise
    worth: float = np.inf  # how many rows with normal moments the observations are worth
    counts: Sequence[tuple[int, float]] = ()  # `cluster_counts`, less the rows whose moments are always zero


class Assessment(NamedTuple):
    """The uncertainty of the searched (P) and then the concentrated (L) parameters."""

    matrix: Floats  # (P + L, M) Λ
    unidentified: Any  # (P + L,) bool
    noise: Noise
    j_test: ChiSquared
    reference: Reference
    notes: list[Caution]


def cluster_counts(clusters: Any, mask: Any) -> list[tuple[int, float]]:
    """For each way of clustering, the clusters in `mask` (n,), and how many equal ones they are worth."""
    if clusters is None:
        count = int(np.sum(np.asarray(mask)))
        return [(count, float(count))]
    sizes = [np.bincount(codes, np.asarray(mask)) for codes in ways(np.asarray(clusters))]
    return [(max(int(np.count_nonzero(own)), 2), float(own.sum() ** 2 / (own @ own))) for own in sizes]


class _Assessor:
    """The steps of `assess`, which share the noise at the estimates."""

    def __init__(self, task: Task, outcome: Outcome, vcov: Variance, known: Circumstances) -> None:
        self.task, self.outcome, self.vcov, self.known = task, outcome, vcov, known
        self.point = point = outcome.found.point
        moments, self.count = point.moments, float(task.model.sample.count)
        self.counts = known.counts or cluster_counts(task.model.sample.clusters, task.model.sample.mask)
        self.careful = vcov.small_sample is not False and not outcome.interrupted
        further = task.noise(outcome.surface, point) if task.noise and not outcome.interrupted else {}
        self.noise: Noise = {"data": moments.spread.centred}
        self.noise |= {name: self.noise.get(name, 0.0) + part for name, part in further.items()}
        self.noise |= {"survey": moments.survey} if moments.survey.any() else {}
        # The rows' covariance, with any further noise that the residuals hold, and the noise beyond it.
        self.parts, self.rows = moments.spread.parts, moments.spread.centred
        self.beyond = sum(further.values(), 0 * point.inverse)
        self.total: Floats = self.rows + self.beyond + moments.survey
        if self.parts is not None:
            twice = self.rows - two_way(self.rows, self.parts[1])
            self.noise["data"], self.total = self.noise["data"] - twice, self.total - twice
        self.ballast = ballast(point, self.beyond, task.baseline, task.space.free)
        self.unweighted = bool(further) and not task.noise_in_weights
        self.efficient = not (outcome.method == "1s" or task.nudges or self.unweighted) and self.parts is None
        self.efficient &= task.weigher_efficient

    def anchor(self) -> Anchor:
        labels = self.task.space.labels
        entries = [labels.index(label) for label in self.known.deviations] * self.careful
        return anchor(self.task, self.outcome.surface, self.point, entries, self.total / self.count)

    def whitener(self, at: Anchor, total: Floats) -> Floats | None:
        """(q, M) from ḡ to the standardised overidentifying moments, if their covariance is regular."""
        covariance = self.point.inverse if self.efficient else total + self.ballast
        if not covariance.size or (
            singular(covariance) and not like_baseline(covariance, self.task.baseline)
        ):
            return None
        return np.sqrt(self.count) * overidentifying(at.effect, covariance)

    def statistic(self, at: Anchor, total: Floats) -> float:
        """Hansen's J. A bound that binds adds to the objective, and is no part of it."""
        space, x = self.task.space, self.point.x
        bound = at.moved.any() or (space.free & ((x <= space.lower) | (x >= space.upper))).any()
        if self.efficient and not (self.careful and (bound or space.tied(x))):
            return self.point.value
        whitener = self.whitener(at, total)
        return np.nan if whitener is None else float(np.sum((whitener @ self.point.moments.mean) ** 2))

    def freedom(self, rows: Floats, further: bool, survey: bool = True) -> float:
        """The degrees of freedom of the rows' covariance, with or without `further` noise and surveys."""
        counts = [min(count, 2 * worth) for count, worth in self.counts]
        sources: list[Source] = [(rows, counts[0])]
        if self.parts is not None:
            sources = [(self.parts[0], counts[0]), (self.rows - self.parts[0], counts[1])]
        if further and "simulation" in self.noise:
            sources.append((self.beyond, self.known.draws))
        return freedom(sources, rows + further * self.beyond + survey * self.point.moments.survey)

    def corrected(self, at: Anchor, estimated: bool) -> tuple[Floats, Correction, Law, float]:
        """The moments' covariance (M, M), the factor that is yet to multiply it, J's law, and J."""
        shortfall = np.ones(len(self.rows))
        shortfall[: len(self.known.shortfall)] = self.known.shortfall
        rows = self.rows if self.parts is None else two_way(self.rows, self.parts[1], CAUTIOUS)
        others, mean = self.beyond + self.point.moments.survey, float(shortfall.mean()) if len(rows) else 1.0
        statistic, dof = self.statistic(at, rows + others), self.freedom(rows, True)
        weighing = self.freedom(rows, False) if self.unweighted else dof
        # Some estimates rest on the rows alone, however well the other noise is known.
        least = min(dof, self.freedom(rows, False, False))
        spare = (len(rows) - at.effect.rank) * estimated
        found = correction(weighing if estimated else least, statistic / mean, spare)
        if self.efficient and spare > dof / 2:
            # Such weights are so noisy that a sandwich with another covariance shows it, as the factor does.
            rows, others = self.point.inverse, 0 * others
        total = rows * np.sqrt(np.outer(shortfall, shortfall)) + others
        return total, found._replace(dof=min(found.dof, least)), Law(dof, mean * (1 + 1 / dof)), statistic

    def notes(self, found: Correction, applied: bool, spare: int) -> list[Caution]:
        if self.vcov.unadjusted:
            text = (
                "The sample is small for this many effects or regressors, and unadjusted errors do not allow "
                "for that: they are too small. vcov='robust' does."
            )
            return [Caution("small-sample-unadjusted", text)] * applied
        notes = []
        if applied and found.dof < SCARCE:
            text = (
                f"There are so few clusters or rows for the moments that only {found.dof:.0f} degrees of "
                "freedom are left, and the intervals are wide. Use method '1s', fewer instruments or finer "
                "clusters."
            )
            notes.append(Caution("few-clusters", text))
        for count, worth in self.counts:
            if worth < min(count / 2, 30):
                text = (
                    f"The {count:,} clusters are so unequal in size that they are worth about {worth:.0f}. "
                    "The intervals allow for part of that, and may still be too narrow."
                )
                notes.append(Caution("unequal-clusters", text))
        if (worth := self.known.worth) < HEAVY * self.count and correction(worth, spare, spare).matters():
            text = (
                f"A few rows dominate the moments' variance: for estimating it, the {self.count:,.0f} rows "
                f"are worth about {worth:.0f}. The intervals may be somewhat too narrow. Look for outliers "
                "in the instruments and residuals, or use fewer or less skewed instruments."
            )
            notes.append(Caution("heavy-tailed-moments", text))
        return notes


def _variances(matrix: Floats, total: Floats) -> Floats:
    return np.sum(matrix @ total * matrix, axis=1)


def assess(
    task: Task, settings: Settings, outcome: Outcome, vcov: Variance, known: Circumstances
) -> Assessment:
    """The uncertainty at a usable point."""
    own, space = _Assessor(task, outcome, vcov, known), task.space
    at, total, notes = own.anchor(), own.total, []
    matrix, loose = at.effect.matrix, at.effect.unidentified
    if vcov.many_moments and not (outcome.interrupted or loose.any() or at.moved.any()):
        matrix = many_moment_influence(outcome.surface, own.point, space)
    reference, factor = Reference(efficient=own.efficient), 1.0
    if not own.careful:
        statistic = own.statistic(at, total)
    else:
        weighted = outcome.method != "1s" or isinstance(settings.weights, str)
        estimated = weighted and not (vcov.unadjusted or vcov.many_moments)
        wider, found, law, statistic = own.corrected(at, estimated)
        before, after = (
            _variances(matrix[~loose], parts) for parts in (total - own.beyond, wider - own.beyond)
        )
        ratios = after[before > 0] / before[before > 0]
        applied = vcov.small_sample is True or found.matters(ratios.max(initial=1.0))
        notes = own.notes(found, applied, (len(own.rows) - at.effect.rank) * estimated)
        if applied and not vcov.unadjusted:
            total, factor = wider, found.factor
            inflation = factor * law.scale / (1 + 1 / law.dof)
            reference = replace(reference, dof=float(found.dof), inflation=float(inflation), moments=law)
        elif own.parts is not None:
            statistic = own.statistic(at, total)

    if not space.free.all() and (whitener := own.whitener(at, own.total)) is not None:
        slopes = fixed_slopes(task, outcome, known.deviations)
        releases = {label: whitener @ slope for label, slope in slopes.items()}
        reference = replace(reference, scores=whitener @ own.point.moments.mean, releases=releases)
    if own.careful:
        # A row that a parameter fits exactly shows no error, and has one.
        variance = factor * (total + own.ballast) / own.count
        errors = np.sqrt(np.abs(_variances(matrix, variance)))
        limits = zip(space.labels, space.free, space.lower, space.upper, strict=True)
        reference = replace(
            reference,
            variance=variance if reference.words or own.ballast.any() else None,
            bounds={
                label: (float(low), float(high))
                for label, free, low, high in limits
                if free and (low > -np.inf or high < np.inf)
            },
            pivots=pivots(space, at, np.where(loose, np.nan, errors), known.deviations),
            anchor=at.values if at.moved.any() else None,
        )
    j_test = reference.moments.test(statistic, len(own.rows) - at.effect.rank)
    return Assessment(np.where(loose[:, None], np.nan, matrix), loose, own.noise, j_test, reference, notes)
