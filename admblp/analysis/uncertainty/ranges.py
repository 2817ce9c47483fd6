"""Quantities of a calibrated model: no standard errors, but the ranges that those of its targets give."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from admblp.analysis.arguments import unused
from admblp.analysis.baseline import Baseline
from admblp.analysis.counterfactuals.counterfactual import Simulation
from admblp.analysis.counterfactuals.outcome import Counterfactual
from admblp.analysis.quantities import Outputs
from admblp.analysis.questions import Question
from admblp.display.cautions import Caution, warn

_NO_RANGES = Caution(
    "missing-standard-errors",
    "A calibration has no standard errors. Give its targets ranges, as in elasticity=(-1.5, -0.5), for "
    "ranges of the results.",
)


def _extremes(
    question: Question, corners: Sequence[Baseline], central: Outputs, usual: list[Caution]
) -> tuple[Outputs, Outputs]:
    """The least and the greatest value of each array, over the central case and the corners."""
    if not corners:
        warn([_NO_RANGES])
        return ({name: np.nan * own for name, own in central.items()},) * 2
    lower, upper, failed, odd = dict(central), dict(central), 0, []
    for base in corners:
        quantity = question(base)
        arrays = quantity.view(quantity.at(base.values))
        if any(
            arrays[name].shape != own.shape or not np.isfinite(arrays[name][np.isfinite(own)]).all()
            for name, own in central.items()
        ):
            failed += 1
            continue
        odd += [own for own in quantity.remarks(base.values) if own.code not in {c.code for c in usual}]
        for name, own in arrays.items():
            lower[name], upper[name] = np.minimum(lower[name], own), np.maximum(upper[name], own)
    texts = [f"At an end of the targets' ranges: {own}" for own in odd[:1]]
    if failed:
        texts.append(
            f"{failed} of {len(corners)} ends of the targets' ranges are left out, as a solver failed or a "
            "figure was undefined there. The ranges shown are too narrow."
        )
    warn([Caution("trouble-in-ranges", text) for text in texts])
    return lower, upper


def answer_in_ranges(
    question: Question, base: Baseline, corners: Callable[[], Sequence[Baseline]], se: bool
) -> Any:
    """A quantity in the central case, labelled. Its `lower` and `upper` span it over the `corners`."""
    quantity = question(base)
    central, notes = quantity.view(quantity.at(base.values)), [*base.cautions, *quantity.remarks(base.values)]
    extremes = functools.cache(lambda: _extremes(question, corners(), central, notes))
    warn(notes)

    def uncertainty(names: list[Any], level: float | None) -> dict[Any, pd.DataFrame]:
        warn([unused("level", "a calibration's ranges have no probability.")] * (level is not None))
        parts = dict(zip(("estimate", "lower", "upper"), (central, *extremes()), strict=True))
        return {
            name: pd.DataFrame(
                {key: np.ravel(own[name]) for key, own in parts.items()}, quantity.shown[name].flat_index
            ).reindex(columns=["estimate", "se", "lower", "upper"])
            for name in names
        }

    if isinstance(quantity, Simulation):
        outcome = Counterfactual.of(quantity, central, notes, uncertainty)
        outcome.intervals = outcome.tidy() if se else None
        return outcome
    ((name, shown),) = quantity.shown.items()
    return uncertainty([name], None)[name] if se else shown.labelled(central[name], name)
