"""Models of how firms behave, for `Supply(conduct=)`, `conduct=` after a fit, and `fit.compare_conduct`."""

from admblp.design.conduct.models import (
    Bargaining,
    Bertrand,
    Competitive,
    Cournot,
    Custom,
    Estimated,
    Monopoly,
    Vertical,
)
from admblp.model.conduct import ownership_matrix

__all__ = [
    "Bargaining",
    "Bertrand",
    "Competitive",
    "Cournot",
    "Custom",
    "Estimated",
    "Monopoly",
    "Vertical",
    "ownership_matrix",
]
