"""A first fit, as what a second estimator is built from."""

from dataclasses import replace

import numpy as np

from admblp.analysis.baseline import Baseline
from admblp.design.design import Design
from admblp.errors import ModelError, listing
from admblp.results.fit import Fit


def baseline_at(design: Design, fit: Fit, purpose: str) -> Baseline:
    """A design's markets at the estimates of a first fit, which may have had other agents or instruments."""
    if not isinstance(fit, Fit):
        raise ModelError(f"{purpose} needs a first fit, not {type(fit).__name__}. Pass problem.fit().")
    same = np.array_equal(fit.design.products.shares, design.products.shares)
    if not same or fit.design.labels != design.labels:
        raise ModelError("This fit is of other data or another model. Pass a fit of this problem.")
    base = Baseline(design, list(fit.labels), fit.values, np.nan_to_num(fit.rows["delta"]))
    delta = base.delta.view(replace(base.delta, latest=None).at(fit.values))["delta"]
    if (failed := ~np.isfinite(delta)).any():
        raise ModelError(
            f"{purpose} needs mean utilities, and at this fit the share inversion fails in markets "
            f"{listing(design.table['market_ids'][failed].unique())}. Pass another fit."
        )
    return replace(base, mean_utility=delta)
