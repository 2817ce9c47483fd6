"""Efficient weights where some moments have no variance, as that of a category seen once has none."""

import numpy as np
from numpy.typing import NDArray

from admblp.gmm.objectives import Point
from admblp.runtime.trees import Floats

# A variance below this fraction of its equation's usual one is zero.
VANISHED = 1e-9


def _relative(covariance: Floats, baseline: Floats) -> tuple[Floats, Floats, Floats] | None:
    """A root (M, M) of `baseline`, scaled block by block to `covariance`, and the eigenvalues and
    eigenvectors of `covariance` in its coordinates."""
    if not (len(baseline) and np.isfinite(covariance).all()):
        return None
    size = len(baseline)
    reach = np.maximum.accumulate(size - 1 - np.argmax(baseline[:, ::-1] != 0, axis=1))
    blocks = np.unique(reach, return_inverse=True)[1]
    ratios = np.bincount(blocks, np.diag(covariance) / np.diag(baseline)) / np.bincount(blocks)
    try:
        root = np.linalg.cholesky(baseline * ratios[blocks])
    except np.linalg.LinAlgError:
        return None
    whiten = np.linalg.inv(root)
    sizes, vectors = np.linalg.eigh(whiten @ covariance @ whiten.T)
    return np.asarray(root, float), sizes, vectors


def like_baseline(covariance: Floats, baseline: Floats) -> bool:
    """Whether `covariance` (M, M) is ill-conditioned only as far as nearly collinear instruments make it."""
    return (found := _relative(covariance, baseline)) is not None and bool(found[1][0] > 0.05)


def ballast(point: Point, noise: Floats, baseline: Floats, free: NDArray[np.bool_]) -> Floats:
    """(M, M) a usual variance for the moments that have none because a parameter fits them exactly.

    It lies in the span of the Jacobian, so adding it to the moments' covariance and their further `noise`
    changes neither the efficient estimates nor J (Rao 1971). It is zero if there are no such moments, or if
    the covariance is singular for another reason.
    """
    nothing = np.zeros_like(baseline)
    if (found := _relative(point.moments.covariance + noise, baseline)) is None:
        return nothing
    root, sizes, vectors = found
    if not (null := vectors[:, sizes < VANISHED]).size:
        return nothing
    jacobian = np.linalg.solve(root, np.hstack([point.slopes.mean[:, free], point.moments.linear.slope]))
    jacobian /= np.maximum(np.linalg.norm(jacobian, axis=0), 1e-300)
    if np.abs(null - jacobian @ np.linalg.lstsq(jacobian, null, rcond=1e-10)[0]).max() > 1e-3:
        return nothing
    return root @ null @ (root @ null).T
