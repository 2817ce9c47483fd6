"""Inference that stays valid with weak instruments: the S-test of Stock and Wright (2000), and its set.

S is the exact CUE objective, minimised over the parameters that the hypothesis leaves free.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from admblp.design.design import Design
from admblp.design.linear.freedom import informative, shortfall
from admblp.display.cautions import Caution, warn
from admblp.display.spelling import printable
from admblp.display.summaries import warnings_text
from admblp.errors import ModelError
from admblp.estimation.tasks import Options, Prepared, prepare, read_weights
from admblp.gmm.estimator import Settings, estimate
from admblp.gmm.inference.assessment import cluster_counts
from admblp.gmm.inference.small_samples import NOTICEABLE
from admblp.gmm.labels import by_label, find_label, numbers_by_label
from admblp.gmm.objectives import Point, Surface
from admblp.gmm.reference import ChiSquared, Law
from admblp.gmm.search.least_squares import Found, least_squares
from admblp.gmm.variance import influence
from admblp.runtime.progress import Progress

# How far the search for a set goes, in multiples of the estimate or of the parameter's plausible size.
LINEAR_REACH = 10_000.0
TASTE_REACH = 30.0
GROWTH = 1.5


@dataclass(frozen=True, repr=False)
class ConfidenceSet:
    """The values of one parameter that the S-test does not reject. Test one with `value in result`.

    Attributes:
        intervals: (low, high) pairs in order. An end is infinite if the test still accepts at the end of
            `searched`.
        searched: The lowest and the highest value that were tested.
    """

    label: str
    level: float
    intervals: list[tuple[float, float]]
    searched: tuple[float, float]
    warnings: list[Caution]

    @property
    def empty(self) -> bool:
        """Whether every value is rejected, and with them the model or its instruments."""
        return not self.intervals

    @property
    def bounded(self) -> bool:
        """Whether every end is finite."""
        return bool(np.isfinite(self.intervals).all())

    def __contains__(self, value: float) -> bool:
        return any(low <= value <= high for low, high in self.intervals)

    def __repr__(self) -> str:
        pieces = [f"[{low:.5g}, {high:.5g}]" for low, high in self.intervals]
        text = " U ".join(pieces).replace("[-inf", "(-inf").replace("inf]", "inf)") or "empty"
        line = f"{100 * self.level:g}% S-set for {self.label}: {text}" + ", unbounded" * (not self.bounded)
        return printable("\n\n".join([line] + [warnings_text(self.warnings)] * bool(self.warnings)))


class _Profile:
    """The CUE objective with some parameters held, and the others re-estimated."""

    def __init__(self, prepared: Prepared, settings: Settings, tested: Sequence[str]) -> None:
        self.task, self.settings, space = prepared.task, settings, prepared.task.space
        self.entries = [space.labels.index(label) for label in tested]
        self.space = space.only(~np.isin(space.labels, tested))
        self.df = len(self.task.moment_labels) - int(self.space.free.sum())
        outcome = estimate(self.task, settings)
        if outcome.interrupted:
            raise KeyboardInterrupt
        if outcome.method != "cue" or not outcome.found.point.usable:
            reason = " ".join(outcome.faults) or "The moments cannot be computed at `start`. Give another."
            raise ModelError(f"The S statistic cannot be computed. {reason}")
        self.surface, self.optimum = outcome.surface, outcome.found.point

    def at(self, values: Sequence[float], near: Point) -> Found:
        """The least objective at these values of the tested parameters, searching from `near`."""
        x, free, surface = near.x.copy(), self.space.free, self.surface
        x[self.entries] = values
        # The others start where the Jacobian says that they follow to, if that is better than staying.
        jacobian, followed = near.slopes.residuals, x.copy()
        norms = np.linalg.norm(jacobian[:, free], axis=0) + 1e-300
        followed[free] -= np.linalg.lstsq(jacobian[:, free] / norms, jacobian @ (x - near.x), 1e-8)[0] / norms
        followed[free] = np.clip(followed, self.space.lower, self.space.upper)[free]
        start = min((surface(guess, near) for guess in (x, followed)), key=lambda point: point.value)
        found = least_squares(surface, start, self.space)
        if self.task.noise is not None and found.point.usable:
            # The variance has to be that under the hypothesis, simulation noise included.
            noise: Any = sum(self.task.noise(surface, found.point).values())
            surface = Surface(surface.model, surface.weighting._replace(noise=noise), surface.hint)
            found = least_squares(surface, surface(found.point.x, found.point), self.space)
        return found

    def afresh(self, values: Sequence[float]) -> Found:
        """The same by a search of its own, which may find a lower minimum."""
        start = self.space.start.copy()
        start[self.entries] = values
        settle = None if self.task.settle is None else self.task.settle & self.space.free
        outcome = estimate(
            replace(self.task, space=replace(self.space, start=start), settle=settle), self.settings
        )
        if outcome.interrupted:
            raise KeyboardInterrupt
        return self.at(values, outcome.found.point if outcome.found.point.usable else self.optimum)

    def least(self, values: Sequence[float], near: Point, enough: float) -> Found:
        """A local minimum can only overstate S, so one above `enough` gets a second search."""
        found = self.at(values, near)
        if found.point.value <= enough:
            return found
        return min(found, self.afresh(values), key=lambda result: result.point.value)


def _prepare(design: Design, options: Options, starts: int) -> tuple[Prepared, Settings]:
    settings = Settings("cue", read_weights(None, bool(options.moments)), starts=starts, progress=False)
    prepared = prepare(design, replace(options, exact=True))
    if not prepared.vcov.weighting:
        raise ModelError("The S-test needs all noise in its weights. Leave `weighting=False` out of Vcov.")
    return prepared, settings


def _law(design: Design, prepared: Prepared, df: int) -> Law:
    """That of S, allowing for few clusters and absorbed effects if they matter."""
    vcov = prepared.vcov
    if vcov.small_sample is False or vcov.unadjusted:
        return Law()
    count = min(
        own for own, _ in cluster_counts(prepared.clusters, informative(design.demand, design.supply))
    )
    sides = filter(None, (design.demand, design.supply))
    scale = max(shortfall(side, prepared.clusters, design.priced.names) for side in sides)
    law = Law(count - 1, scale * count / (count - 1))
    matters = law.critical(df, 0.95) > NOTICEABLE**2 * Law().critical(df, 0.95)
    return law if matters or vcov.small_sample is True else Law()


def _require_free(tested: Sequence[str], prepared: Prepared, fixed: Any) -> None:
    for label in set(tested) & set(by_label(fixed, prepared.labels, "fixed")):
        raise ModelError(f"'{label}' is both tested and fixed. Leave it out of `fixed`.")


def s_test(design: Design, values: Mapping[str, float], options: Options, starts: int) -> ChiSquared:
    """The CUE objective at these values, minimised over the other parameters."""
    prepared, settings = _prepare(design, options, starts)
    if not (tested := numbers_by_label(values, prepared.labels, "the hypothesis")):
        raise ModelError(f"The hypothesis is empty. Give values by label, as in {{'{design.labels[0]}': 0}}.")
    _require_free(list(tested), prepared, options.fixed)
    for label in design.rho_labels:
        if tested.get(label, 0.0) >= 1:
            raise ModelError(f"'{label}' must be below 1, not {tested[label]}. Test a value from 0 to 0.99.")
    profile = _Profile(prepared, settings, list(tested))
    found = profile.least(list(tested.values()), profile.optimum, 0.0)
    if not found.point.usable:
        raise ModelError(
            f"The moments cannot be computed at {tested}. Test less extreme values, or raise "
            "max_iterations in admblp.Inversion."
        )
    if not found.converged:
        warn(
            [
                Caution(
                    "s-search-stalled",
                    "The search over the other parameters stalled, so S may be too large and its p-value "
                    "too small. Try `starts=10`, or fix some of them.",
                )
            ]
        )
    return _law(design, prepared, profile.df).test(found.point.value, profile.df)


def _outwards(centre: float, step: float, end: float) -> Iterator[float]:
    """Values from `centre` to `end`: a step apart at first, then ever wider."""
    distance = step
    while distance < abs(end - centre):
        yield centre + np.sign(end - centre) * distance
        distance = max(distance + step, GROWTH * distance)
    if end != centre:
        yield end


def _with_turns(excess: Callable[[float], float], grid: list[float]) -> list[float]:
    """The grid, with the tops of accepted peaks and the bottoms of rejected dips, which may cross over."""
    from scipy.optimize import minimize_scalar

    turns = []
    for low, middle, high in zip(grid, grid[1:], grid[2:], strict=False):
        sign = 1 if excess(middle) > 0 else -1
        rises = [sign * (excess(side) - excess(middle)) for side in (low, high)]
        if min(rises) > 0 and max(rises) > 1e-2:
            options = {"xatol": (high - low) / 200}
            turn = minimize_scalar(
                lambda at, sign=sign: sign * excess(at), bounds=(low, high), options=options
            )
            turns.append(turn.x)
    return sorted({*grid, *turns})


def s_set(
    design: Design, label: str, level: float, options: Options, starts: int, progress: bool | None
) -> ConfidenceSet:
    """Invert the S-test along one parameter."""
    from scipy.optimize import brentq

    if not 0 < level < 1:
        raise ModelError(f"level must be between 0 and 1, such as 0.95, not {level!r}.")
    prepared, settings = _prepare(design, options, starts)
    label, space = find_label(label, prepared.labels, "s_set"), prepared.task.space
    _require_free([label], prepared, options.fixed)
    profile, entry = _Profile(prepared, settings, [label]), space.labels.index(label)
    optimum, critical = profile.optimum, _law(design, prepared, profile.df).critical(profile.df, level)
    edges = (0.0 if label in design.heterogeneity.deviations else space.lower[entry], space.upper[entry])
    centre = abs(optimum.x[entry]) if edges[0] == 0 else optimum.x[entry]
    size = max(abs(centre), space.scale[entry])
    reach = size * (
        TASTE_REACH if label in [*design.nonlinear_labels, *design.conduct_parameters] else LINEAR_REACH
    )
    moves = influence(optimum, space, {}).matrix[entry]
    error = np.sqrt(moves @ optimum.inverse @ moves / float(prepared.task.model.sample.count))
    step = float(np.clip(error, 1e-6 * size, space.scale[entry] / 4))
    tested: dict[float, Found] = {}
    notes = []

    def excess(value: float) -> float:
        if value not in tested:
            shown.update(f"S-set: {label} = {value:.5g}")
            usable = [other for other in tested if tested[other].point.usable]
            near = tested[min(usable, key=lambda other: abs(other - value))].point if usable else optimum
            tested[value] = profile.least([value], near, critical)
        return min(tested[value].point.value, 1e100) - critical

    with Progress(progress) as shown:
        grid = [centre]
        excess(centre)
        for end in np.clip([centre - reach, centre + reach], *edges):
            for value in _outwards(centre, step, end):
                excess(value)
                if not tested[value].point.usable:
                    notes.append(
                        Caution(
                            "s-set-cut-short",
                            f"The moments cannot be computed at {value:.3g}, so nothing beyond was tested.",
                        )
                    )
                    break
                grid.append(value)
        grid = _with_turns(excess, sorted(grid))
        inside = [excess(value) <= 0 for value in grid]
        ends = [edges[0]] * inside[0]
        for k in np.flatnonzero(np.diff(inside)):
            ends.append(brentq(excess, grid[k], grid[k + 1], xtol=1e-5 * step, rtol=1e-7))
        ends += [edges[1]] * inside[-1]

    intervals = [(float(low), float(high)) for low, high in zip(ends[::2], ends[1::2], strict=True)]
    if not intervals:
        notes.append(
            Caution(
                "s-set-empty", "Every value is rejected: the data contradict the model or its instruments."
            )
        )
    elif not np.isfinite(intervals).all():
        notes.append(
            Caution(
                "s-set-unbounded",
                f"The test still accepts at an end of the range searched, {grid[0]:.3g} to {grid[-1]:.3g}: "
                "the instruments are too weak to bound this parameter.",
            )
        )
    # Far away a stalled search is usual, and matters only if a little more descent would accept.
    if doubtful := sum(
        not found.converged and 1 < found.point.value / critical < 2 for found in tested.values()
    ):
        notes.append(
            Caution(
                "s-search-stalled",
                f"At {doubtful} narrowly rejected values the search over the other parameters stalled, so "
                "the set may be too small. Try `starts=10`, or fix some of them.",
            )
        )
    return ConfidenceSet(label, level, intervals, (float(grid[0]), float(grid[-1])), notes)
