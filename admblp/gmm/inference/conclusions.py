"""From the end of a search to labelled estimates, with what must be said about them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from admblp.display.cautions import Caution
from admblp.errors import listing
from admblp.gmm.estimates import Estimates
from admblp.gmm.estimator import Outcome, Settings, Task
from admblp.gmm.inference.assessment import Circumstances, assess
from admblp.gmm.reference import ChiSquared, Reference
from admblp.gmm.vcov import Variance


def infer(
    task: Task,
    settings: Settings,
    outcome: Outcome,
    vcov: Variance,
    order: Sequence[str],
    known: Circumstances | None = None,
) -> Estimates:
    """The estimates at the end of a search, with the parameters in `order`."""
    space, point = task.space, outcome.found.point
    moments, count, size = point.moments, float(task.model.sample.count), len(task.moment_labels)
    labels = [*space.labels, *task.linear_labels]
    values = np.concatenate([point.x, moments.linear.values])
    faults = _search_faults(outcome, settings) + outcome.faults
    notes = _notes(task, outcome, vcov)

    matrix, weights = np.full((len(labels), size), np.nan), np.full((size, size), np.nan)
    noise, j_test, reference = {"data": moments.spread.centred}, ChiSquared(np.nan, 0), Reference()
    if point.usable:
        matrix, loose, noise, j_test, reference, more = assess(
            task, settings, outcome, vcov, known or Circumstances()
        )
        weights, notes = np.linalg.inv(point.inverse), notes + more
        if loose.any():
            notes.append(
                Caution(
                    "not-identified",
                    "The moments' Jacobian is singular: here the data do not identify "
                    f"{listing(np.array(labels)[loose], 10)}, which have no standard errors. Fix or drop a "
                    "parameter, add instruments, or start away from zero.",
                )
            )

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
        reference=reference
        if reference.anchor is None
        else replace(reference, anchor=reference.anchor[rows]),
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


def _notes(task: Task, outcome: Outcome, vcov: Variance) -> list[Caution]:
    space, x, notes = task.space, outcome.found.point.x, []
    if (held := space.free & ((x <= space.lower) | (x >= space.upper))).any():
        notes.append(
            Caution(
                "at-bound",
                f"On the boundary set by its bounds: {listing(np.array(space.labels)[held], 10)}. "
                + (
                    "The usual interval is meaningless there."
                    if vcov.small_sample is False
                    else "The intervals end at the bounds, and hold if the truth is within them."
                ),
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
