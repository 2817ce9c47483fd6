"""From the end of a search to estimates whose intervals cover: at boundaries, and in small samples."""

from admblp.gmm.inference.assessment import Circumstances
from admblp.gmm.inference.conclusions import infer

__all__ = ["Circumstances", "infer"]
