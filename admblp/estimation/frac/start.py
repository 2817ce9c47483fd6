"""Starting values from FRAC's regression."""

from functools import partial

import numpy as np

from admblp.design.design import Design
from admblp.errors import ModelError
from admblp.estimation.frac.equation import Expansion, beyond_frac, drop_negative, regress
from admblp.estimation.starting.starts import Guess, plain_guess


def guess(design: Design) -> Guess:
    """The plain guess, with FRAC's σ and ρ where it finds them clearly.

    With demographics FRAC needs a search of its own, and is no better a start (benchmarks/starts.py).
    """
    start, scale = plain_guess(design)
    if (
        not design.nonlinear_labels
        or design.heterogeneity.demographics.names
        or design.spec.omit
        or beyond_frac(design)
    ):
        return Guess(start, scale)
    if design.spec.timing:
        return Guess(start, scale)
    expansion = Expansion(design)
    zeros = np.zeros(len(expansion.labels))
    try:
        found = regress(expansion, zeros, expansion.identified(zeros, zeros == 0))
    except ModelError:
        return Guess(start, scale)
    found = drop_negative(expansion, partial(regress, expansion), found)
    clear = found.converged & (found.values > 2 * np.sqrt(np.diag(found.covariance())))
    for k, name in zip(expansion.variances, design.heterogeneity.terms.names, strict=True):
        label, sigma = f"sigma[{name}]", np.sqrt(found.values[k])
        # Beyond these the expansion says nothing, or the search could not leave zero.
        if clear[k] and 0.01 < sigma / scale[label] < 10:
            start[label] = sigma
    for k, label in zip(expansion.at["rho"], design.rho_labels, strict=True):
        if clear[k]:
            start[label] = min(found.values[k], 0.9)
    return Guess(start, scale)
