"""Checks of weighting matrices: whether they exist, and whether they have settled."""

from typing import Any

import numpy as np

from admblp.errors import ModelError
from admblp.gmm.moments import Weighting
from admblp.gmm.objectives import Point
from admblp.runtime.trees import Floats


def singular(covariance: Floats) -> bool:
    """Whether (M, M) cannot be inverted reliably, whatever the units of its rows."""
    variances = np.diag(covariance)
    if not (np.isfinite(covariance).all() and (variances > 0).all()):
        return True
    return bool(
        np.linalg.eigvalsh(covariance / np.sqrt(np.outer(variances, variances))).min(initial=1) < 1e-13
    )


def given_inverse(weights: Any, size: int) -> Floats:
    """(M, M) the inverse of a user's matrix."""
    try:
        matrix = np.asarray(weights, dtype=float)
    except (TypeError, ValueError):
        matrix = np.empty(0)
    if matrix.shape != (size, size):
        raise ModelError(f"weights must be a {size} × {size} matrix, a row per moment, not {matrix.shape}.")
    if singular(matrix := (matrix + matrix.T) / 2):
        raise ModelError("weights must be finite and positive definite. To ignore a moment, leave it out.")
    scale = np.sqrt(np.outer(np.diag(matrix), np.diag(matrix)))
    return np.linalg.inv(matrix / scale) / scale


def drift(point: Point, weighting: Weighting) -> float:
    """How far the weights that are efficient at `point` are from those in force, relatively."""
    scale = np.sqrt(np.diag(point.inverse))
    return float(
        np.abs((point.moments.covariance + weighting.noise - point.inverse) / np.outer(scale, scale)).max(
            initial=0
        )
    )
