"""Quantities at the estimates, with standard errors by the delta method."""

import functools
from typing import Any

import numpy as np
import pandas as pd

from admblp.analysis.counterfactuals.counterfactual import Simulation
from admblp.analysis.counterfactuals.outcome import Counterfactual
from admblp.analysis.quantities import Outputs, Quantity
from admblp.display.cautions import Caution, warn
from admblp.gmm.estimates import normal_table
from admblp.runtime.kernels import repeated
from admblp.runtime.trees import Floats


def covariance_root(covariance: Floats) -> Floats:
    """(K, R) a factor of (K, K). Parameters that are fixed, or have no standard error, get zeros."""
    scale = np.sqrt(np.maximum(np.nan_to_num(np.diag(covariance)), 0.0))
    moving = np.flatnonzero(scale)
    sizes, vectors = np.linalg.eigh(
        covariance[np.ix_(moving, moving)] / np.outer(scale[moving], scale[moving])
    )
    root = np.zeros((len(scale), len(moving)))
    root[moving] = scale[moving, None] * vectors * np.sqrt(np.maximum(sizes, 0.0))
    return root


def standard_errors(quantity: Quantity, values: Floats, covariance: Floats) -> Outputs:
    """The delta method for each array shown, a direction at a time so that no Jacobian is held."""
    estimates = quantity.view(quantity.at(values))
    variances = {name: 0 * estimate for name, estimate in estimates.items()}
    # Only the parameters that matter here, so that other regressors cost nothing.
    used = quantity.parameters
    axes, covariance = np.eye(len(values))[used], covariance[np.ix_(used, used)]
    # A derivative in NumPy costs about three values.
    with repeated(3 * len(used)):
        for direction in covariance_root(covariance).T @ axes:
            for name, slope in quantity.view(quantity.slope(values, direction, {})).items():
                variances[name] += slope**2
        for direction in axes[np.isnan(np.diag(covariance))]:
            for name, slope in quantity.view(quantity.slope(values, direction, {})).items():
                variances[name] += np.where(slope != 0, np.nan, 0.0)
    if lost := sum(np.sum(np.isnan(variances[name]) & np.isfinite(estimates[name])) for name in variances):
        warn(
            [
                Caution(
                    "missing-standard-errors",
                    f"{lost:,} standard errors are missing: those figures depend on a parameter that has "
                    "none, or have no derivative here. Fix or drop unidentified parameters, or use "
                    "`bootstrap`.",
                )
            ]
        )
    return {name: np.sqrt(variance) for name, variance in variances.items()}


def answer(quantity: Quantity, values: Floats, covariance: Floats, se: bool, cautions: list[Caution]) -> Any:
    """A quantity at the estimates (K,), labelled."""
    estimates, notes = quantity.view(quantity.at(values)), cautions + quantity.remarks(values)
    errors = functools.cache(lambda: standard_errors(quantity, values, covariance))
    warn(notes)

    def uncertainty(names: list[Any], level: float | None) -> dict[Any, pd.DataFrame]:
        def table(name: Any) -> pd.DataFrame:
            index = quantity.shown[name].flat_index
            columns = (pd.Series(np.ravel(part[name]), index) for part in (estimates, errors()))
            return normal_table(next(columns), next(columns), 0.95 if level is None else level)

        return {name: table(name) for name in names}

    if isinstance(quantity, Simulation):
        outcome = Counterfactual.of(quantity, estimates, notes, uncertainty)
        outcome.intervals = outcome.tidy() if se else None
        return outcome
    ((name, shown),) = quantity.shown.items()
    return uncertainty([name], None)[name] if se else shown.labelled(estimates[name], name)
