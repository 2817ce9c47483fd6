"""How coefficients are distributed over consumers."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from admblp.design.design import Design
from admblp.errors import ModelError, require_choice
from admblp.gmm.labels import squeeze
from admblp.model.tastes import DISTRIBUTIONS
from admblp.output.plots.canvas import COLOURS, GREY, PLAIN, entitle, panels
from admblp.runtime.trees import Floats

# About how many points stand for a distribution whose nodes are known to be normal.
POINTS = 50_000


def distribution(design: Design, params: Any, term: int, market: Any = None) -> tuple[Floats, Floats]:
    """The values (R,) of one term's coefficient, with its `beta` if there is one, and their weights (R,)."""
    from scipy.special import ndtri

    model, people = design.heterogeneity, design.population
    loadings = np.zeros(people.traits.shape[1])
    for label, (row, trait) in zip(model.labels, model.tastes.entries, strict=True):
        loadings[trait] += params[label] * (row == term)
    code = None if market is None else design.market_code(market)
    chosen = slice(None) if code is None or people.markets is None else people.markets == code
    traits, weights, nodes = people.traits[chosen], people.weights[chosen], model.dimensions
    weights = model.weights(params, weights, traits)
    if people.drawn:
        # Quadrature nodes would show as spikes, so the normal that they stand for is drawn instead.
        centres, group = np.unique(traits[:, nodes:] @ loadings[nodes:], return_inverse=True)
        copies = -(-POINTS // len(centres))
        weights = np.repeat(np.bincount(group, weights), copies)
        normal = ndtri((np.arange(1, len(weights) + 1) * (5**0.5 - 1) / 2) % 1)
        index = np.repeat(centres, copies) + np.linalg.norm(loadings[:nodes]) * normal
    else:
        index = traits @ loadings
    if (weights < 0).any():
        raise ModelError(
            "Some agents have negative weights, so they are no distribution that could be drawn."
        )
    values = np.asarray(DISTRIBUTIONS[model.tastes.distributions[term]].transform(index))
    return values + params.get(f"beta[{model.terms.names[term]}]", 0.0), weights / weights.sum()


def tastes(fit: Any, *, market: Any = None, terms: str | Sequence[str] | None = None) -> Figure:
    """Each random coefficient's distribution over the agents of one market, or of all markets.

    It includes `beta[term]`. Where there is none, as when fixed effects absorb it, the panel says so.
    """
    design, params = getattr(fit, "design", None), getattr(fit, "params", {})
    if design is None or not all(label in params for label in design.labels):
        raise ModelError(
            "tastes takes a fit or a posterior of a Problem. For FRAC, use problem.evaluate(frac)."
        )
    if not (every := design.heterogeneity.terms.names):
        raise ModelError("Tastes do not vary in this model: it has neither `random` nor `interactions`.")
    wanted = [terms] if isinstance(terms, str) else terms or every
    for name in (names := [squeeze(name) for name in wanted]):
        require_choice("term", name, every)
    figure, axes = panels("1 (the constant)" if name == "1" else name for name in names)
    for ax, name in zip(axes, names, strict=True):
        values, weights = distribution(design, params, every.index(name), market)
        mean = float(weights @ values)
        low, high = np.quantile(values, [0.005, 0.995], weights=weights, method="inverted_cdf")
        ax.hist(values, 40, range=(low, high), weights=100 * weights, color=COLOURS[0], histtype="stepfilled")
        ax.axvline(mean, color="black", linewidth=1)
        if low < 0 < high:
            ax.axvline(0, color=GREY, linewidth=0.8, linestyle=":")
        spread = np.sqrt(weights @ (values - mean) ** 2)
        facts = f"mean {mean if abs(mean) > 1e-3 * spread else 0:.3g}, s.d. {spread:.3g}"
        if f"beta[{name}]" in params:
            facts += f", {weights[values > 0].sum():.1%} positive"
        elif design.spec.absorb:
            facts += "\nnet of what fixed effects absorb"
        ax.set_xlabel(facts, fontsize=8, **PLAIN)
        ax.locator_params(nbins=5)
    figure.supylabel("% of consumers", fontsize=9)
    where = "all markets" if market is None else f"market {market}"
    entitle(figure, f"Coefficients in {where}: the central 99%, and the mean", fit.converged)
    return figure
