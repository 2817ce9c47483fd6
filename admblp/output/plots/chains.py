"""A posterior's chains, and its marginal distributions."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from admblp.errors import ModelError
from admblp.output.plots.canvas import ALERT, COLOURS, entitle, panels
from admblp.output.tables import Selection, is_posterior, select


def _chosen(posterior: Any, labels: Selection) -> dict[str, str]:
    if not is_posterior(posterior):
        raise ModelError(f"This plot takes what sample() returns, not a {type(posterior).__name__}.")
    if not posterior.values.size:
        raise ModelError("The posterior has no draws to plot. Sample again, past the warm-up.")
    free = [label for label in posterior.labels if label not in posterior.fixed]
    return select(free if labels is None else posterior.labels, labels)


def traces(posterior: Any, *, labels: Selection = None) -> Figure:
    """Each chain's draws in order. Marks along the bottom are divergent transitions."""
    chosen = _chosen(posterior, labels)
    figure, axes = panels(chosen.values(), most_columns=2, width=4.2)
    divergent = np.nonzero(posterior.stats["diverging"])[1]
    for ax, label in zip(axes, chosen, strict=True):
        for k, chain in enumerate(posterior.values[:, :, posterior.labels.index(label)]):
            ax.plot(chain, color=COLOURS[k % len(COLOURS)], linewidth=0.5, alpha=0.8)
        ax.plot(divergent, 0.03 + 0 * divergent, "|", color=ALERT, transform=ax.get_xaxis_transform())
        own = posterior.diagnostics.loc[label]
        ax.set_xlabel(f"Draw (R-hat {own['r_hat']:.3f}, {own['ess_bulk']:,.0f} effective draws)", fontsize=8)
        ax.margins(x=0)
    marks = f"; {len(divergent):,} divergences, marked below" * bool(len(divergent))
    entitle(figure, f"Chains after warm-up, a colour each{marks}", posterior.converged)
    return figure


def posteriors(posterior: Any, *, labels: Selection = None, level: float = 0.95) -> Figure:
    """Each marginal with its credible interval, beside the normal approximation at the GMM optimum."""
    chosen = _chosen(posterior, labels)
    figure, axes = panels(chosen.values())
    table, fit, legend = posterior.tidy(level), posterior.fit, {}
    for ax, label in zip(axes, chosen, strict=True):
        draws = posterior.values[:, :, posterior.labels.index(label)].ravel()
        _, edges, _ = ax.hist(draws, 30, density=True, color=COLOURS[4], histtype="stepfilled")
        ends = [table["lower"][label], table["upper"][label]]
        (legend[f"{100 * level:g}% interval"],) = ax.plot(
            ends, [0, 0], color="black", linewidth=2, clip_on=False
        )
        (legend["Mean"],) = ax.plot([table["estimate"][label]], [0], "o", color="black", clip_on=False)
        ax.set_ylim(0, 1.2 * ax.get_ylim()[1])
        if fit.converged and (se := fit.se[label]) > 0:
            x = np.linspace(edges[0], edges[-1], 200)
            density = np.exp(-0.5 * ((x - fit.params[label]) / se) ** 2) / (se * np.sqrt(2 * np.pi))
            (legend["GMM's normal approximation"],) = ax.plot(x, density, color=ALERT, linewidth=1.2)
        ax.set_yticks([])
        ax.spines["left"].set_visible(False)
        ax.locator_params(axis="x", nbins=5)
    figure.legend(
        list(legend.values()), list(legend), loc="outside lower center", ncols=3, fontsize=8, frameon=False
    )
    caveat = "" if posterior.efficient else ": intervals NOT VALID under these weights"
    entitle(figure, f"Quasi-posteriors{caveat}", posterior.converged)
    return figure
