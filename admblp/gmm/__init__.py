"""GMM for any model: fixed points, objectives, weights, variances, optimisers and sampling."""

from typing import Any

from admblp.gmm.estimates import Estimates
from admblp.gmm.fixed_points import FixedPoint, fixed_point
from admblp.gmm.functions import fit
from admblp.gmm.sampling.draws import Draws
from admblp.gmm.vcov import Vcov

__all__ = ["Draws", "Estimates", "FixedPoint", "Vcov", "fit", "fixed_point", "sample"]


def __getattr__(name: str) -> Any:
    # Loaded on first use, because it imports NumPyro.
    if name != "sample":
        raise AttributeError(f"module 'admblp.gmm' has no attribute '{name}'")
    from admblp.gmm.sampling.sampler import sample

    return sample
