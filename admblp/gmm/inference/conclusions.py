"""From the end of a search to labelled estimates, with what must be said about them."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from admblp.display.cautions import Caution
from admblp.errors import listing
from admblp.gmm.ballast import ballast, like_baseline
from admblp.gmm.estimates import ChiSquared, Estimates
from admblp.gmm.estimator import Outcome, Settings, Task, singular
from admblp.gmm.inference.boundaries import anchor
from admblp.gmm.variance import many_moment_influence, overidentification
from admblp.gmm.vcov import Variance


def infer(
    task: Task, settings: Settings, outcome: Outcome, vcov: Variance, order: Sequence[str]
) -> Estimates:
    """The estimates at the end of a search, with the parameters in `order`."""
    space, point = task.space, outcome.found.point
    moments, count, size = point.moments, float(task.model.sample.count), len(task.moment_labels)
    labels = [*space.labels, *task.linear_labels]
    values = np.concatenate([point.x, moments.linear.values])
    faults = _search_faults(outcome, settings) + outcome.faults
    notes = _notes(task, outcome)

    matrix, weights = np.full((len(labels), size), np.nan), np.full((size, size), np.nan)
    noise, j_test = {"data": moments.spread.centred}, ChiSquared(np.nan, 0)
    if point.usable:
        further = task.noise(outcome.surface, point) if task.noise and not outcome.interrupted else {}
        noise |= {name: noise.get(name, 0.0) + part for name, part in further.items()}
        noise |= {"survey": moments.survey} if moments.survey.any() else {}
        deviations = [k for k, label in enumerate(space.labels) if re.fullmatch(r"sigma\[[^,]*\]", label)]
        deviations *= bool(len(task.hint)) and not outcome.interrupted
        effect = anchor(task, outcome.surface, point, deviations, sum(noise.values()) / count).effect
        matrix, weights = effect.matrix, np.linalg.inv(point.inverse)
        if effect.unidentified.any():
            loose = listing(np.array(labels)[effect.unidentified], 10)
            notes.append(
                Caution(
                    "not-identified",
                    f"The moments' Jacobian is singular: here the data do not identify {loose}, which have "
                    "no standard errors. Fix or drop a parameter, add instruments, or start away from zero.",
                )
            )
        elif vcov.many_moments and not outcome.interrupted:
            matrix = many_moment_influence(outcome.surface, point, space)
        matrix[effect.unidentified] = np.nan
        covariance = sum(further.values(), moments.covariance)
        covariance = covariance + ballast(point, covariance - moments.covariance, task.baseline, space.free)
        statistic = point.value
        if outcome.method == "1s" or task.nudges or (further and not task.noise_in_weights):
            statistic = (
                np.nan
                if singular(covariance) and not like_baseline(covariance, task.baseline)
                else overidentification(point, effect, covariance, count)
            )
        j_test = ChiSquared(statistic, size - effect.rank)

    optima = None
    if outcome.optima:
        shown = [k for k, label in enumerate(space.labels) if label in order]
        optima = pd.DataFrame(
            {name: getattr(optimum, name) for name in ("objective", "starts", "converged", "minimum")}
            | {space.labels[k]: optimum.x[k] for k in shown}
            for optimum in outcome.optima
        )
    rows = [labels.index(label) for label in order]
    return Estimates(
        labels=list(order),
        values=values[rows],
        fixed=[
            label for label, free in zip(space.labels, space.free, strict=True) if not free and label in order
        ],
        method=outcome.method,
        vcov=vcov.words,
        observations=int(count),
        objective=point.value,
        converged=not faults,
        interrupted=outcome.interrupted,
        gradient=outcome.found.distance,
        evaluations=outcome.evaluations,
        warnings=faults + notes,
        moment_labels=task.moment_labels,
        moment_values=moments.mean,
        weights=weights,
        influence=matrix[rows],
        noise={name: part / count for name, part in noise.items()},
        j_test=j_test,
        optima=optima,
        tables={},
    )


def _search_faults(outcome: Outcome, settings: Settings) -> list[Caution]:
    found = outcome.found
    if outcome.interrupted:
        return [
            Caution(
                "interrupted",
                "The search was interrupted. This is its best point so far: pass it as `start` to go on.",
            )
        ]
    if not found.point.usable:
        return [
            Caution(
                "moments-undefined",
                "The moments or their derivatives could not be computed here. Try other parameter values.",
            )
        ]
    if found.converged:
        return []
    if not settings.search:
        return [
            Caution(
                "not-an-optimum",
                f"These parameters were given, and are {found.distance:.2g} standard errors from an optimum.",
            )
        ]
    return [
        Caution(
            "search-stalled",
            f"The optimiser stalled {found.distance:.2g} standard errors from an optimum. A parameter may "
            "be weakly identified or running off without limit: try `starts=10`, bounds, stronger "
            "instruments or a smaller model.",
        )
    ]


def _notes(task: Task, outcome: Outcome) -> list[Caution]:
    space, x, notes = task.space, outcome.found.point.x, []
    if (held := space.free & ((x <= space.lower) | (x >= space.upper))).any():
        notes.append(
            Caution(
                "at-bound",
                f"On the boundary set by its bounds: {listing(np.array(space.labels)[held], 10)}. The usual "
                "standard error and interval are meaningless there.",
            )
        )
    if outcome.optima and outcome.optima[0].converged and not outcome.optima[0].minimum:
        notes.append(
            Caution(
                "saddle-point",
                "The best point fails the second-order condition: it is a saddle or a ridge. Try more "
                "starts.",
            )
        )
    elif len(outcome.optima) > 1 and outcome.optima[0].starts == 1:
        notes.append(
            Caution(
                "single-start-optimum",
                "Only one start reached the lowest objective, so a lower one may exist. Try more starts.",
            )
        )
    return notes
