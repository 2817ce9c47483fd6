"""Plots of results. Each returns a Matplotlib Figure, and touches neither pyplot nor its settings."""

from admblp.output.plots.chains import posteriors, traces
from admblp.output.plots.conduct import conduct
from admblp.output.plots.markets import elasticities, price_changes
from admblp.output.plots.parameters import coefficients, profile
from admblp.output.plots.people import tastes

__all__ = [
    "coefficients",
    "conduct",
    "elasticities",
    "posteriors",
    "price_changes",
    "profile",
    "tastes",
    "traces",
]
