"""Quantities at the estimates, with standard errors by the delta method."""

import functools
from typing import Any

import numpy as np
import pandas as pd

from admblp.analysis.counterfactuals.counterfactual import Simulation
from admblp.analysis.counterfactuals.outcome import Counterfactual
from admblp.analysis.quantities import Outputs
from admblp.analysis.uncertainty.effects import Rebuilt
from admblp.display.cautions import Caution, warn
from admblp.gmm.estimates import Estimates
from admblp.gmm.reference import normal_table
from admblp.runtime.kernels import repeated
from admblp.runtime.trees import Floats

# The step, in standard errors, of a difference in an estimate that is no parameter.
STEP = 1e-4


def covariance_root(covariance: Floats) -> Floats:
    """(K, R) a factor of (K, K). Parameters that are fixed, or have no standard error, get zeros."""
    scale = np.sqrt(np.maximum(np.nan_to_num(np.diag(covariance)), 0.0))
    moving = np.flatnonzero(scale)
    sizes, vectors = np.linalg.eigh(
        covariance[np.ix_(moving, moving)] / np.outer(scale[moving], scale[moving])
    )
    root = np.zeros((len(scale), len(moving)))
    root[moving] = scale[moving, None] * vectors * np.sqrt(np.where(sizes > 1e-14, sizes, 0.0))
    return root


def standard_errors(rebuilt: Rebuilt, fit: Estimates) -> Outputs:
    """The delta method for each array shown, a direction at a time so that no Jacobian is held."""
    quantity, covariance, unseen = rebuilt.quantity, fit.cov.to_numpy(), rebuilt.errors()
    values = fit.values if fit.reference.anchor is None else fit.reference.anchor
    estimates = quantity.view(quantity.at(values))
    variances = {name: 0 * estimate for name, estimate in estimates.items()}

    def add(direction: Floats, errors: Floats | None = None) -> None:
        slopes = quantity.view(quantity.slope(values, direction, {}))
        if errors is not None and errors.any():
            moved = rebuilt(STEP * errors)
            for name, there in moved.view(moved.at(values)).items():
                slopes[name] = slopes[name] + (there - estimates[name]) / STEP
        for name, slope in slopes.items():
            variances[name] += slope**2

    # Only the parameters that matter here, so that other regressors cost nothing.
    used = quantity.parameters if unseen is None or not unseen[0].any() else list(range(len(values)))
    axes, covariance = np.eye(len(values))[used], covariance[np.ix_(used, used)]
    # A derivative in NumPy costs about three values.
    with repeated(3 * len(used)):
        for direction in covariance_root(covariance).T @ axes:
            add(direction, None if unseen is None else unseen[0] @ direction)
        for errors in () if unseen is None else covariance_root(unseen[1]).T:
            add(0 * values, errors)
        for direction in axes[np.isnan(np.diag(covariance))]:
            for name, slope in quantity.view(quantity.slope(values, direction, {})).items():
                variances[name] += np.where(slope != 0, np.nan, 0.0)
    estimates = quantity.view(quantity.at(fit.values))
    if lost := sum(np.sum(np.isnan(variances[name]) & np.isfinite(estimates[name])) for name in variances):
        warn(
            [
                Caution(
                    "missing-standard-errors",
                    f"{lost:,} standard errors are missing: those figures depend on a parameter that has "
                    "none, or have no derivative here. Fix or drop unidentified parameters; where a "
                    "derivative is lacking, use `bootstrap`.",
                )
            ]
        )
    return {name: np.sqrt(variance) for name, variance in variances.items()}


def answer(rebuilt: Rebuilt, fit: Estimates, se: bool, cautions: list[Caution]) -> Any:
    """A quantity at the estimates, labelled."""
    quantity, values = rebuilt.quantity, fit.values
    estimates, notes = quantity.view(quantity.at(values)), cautions + quantity.remarks(values)
    errors = functools.cache(lambda: standard_errors(rebuilt, fit))
    warn(notes)

    def uncertainty(names: list[Any], level: float | None) -> dict[Any, pd.DataFrame]:
        def table(name: Any) -> pd.DataFrame:
            index = quantity.shown[name].flat_index
            columns = (pd.Series(np.ravel(part[name]), index) for part in (estimates, errors()))
            return normal_table(
                next(columns), next(columns), 0.95 if level is None else level, fit.reference.dof
            )

        return {name: table(name) for name in names}

    if isinstance(quantity, Simulation):
        outcome = Counterfactual.of(quantity, estimates, notes, uncertainty)
        outcome.intervals = outcome.tidy() if se else None
        return outcome
    ((name, shown),) = quantity.shown.items()
    return uncertainty([name], None)[name] if se else shown.labelled(estimates[name], name)
