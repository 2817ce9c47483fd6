"""A comparison of models of conduct."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from admblp.display.typesetting import p_words
from admblp.errors import ModelError
from admblp.output.plots.canvas import ALERT, COLOURS, GREY, PLAIN, entitle, inches, panels, shortened


def conduct(test: Any, *, level: float = 0.95) -> Figure:
    """Each model's lack of fit and place in the confidence set, and each pair's statistic and instruments."""
    if not hasattr(test, "confidence_set"):
        raise ModelError("conduct takes the result of fit.compare_conduct(...).")
    models, pairs = test.models, test.pairs
    kept, names = models.index.isin(test.confidence_set(level)), shortened(models.index, 24)
    short = dict(zip(models.index, names, strict=True))
    matches = [f"{short[one]} v. {short[other]}" for one, other in pairs.index]
    titles = [f"Blue: in the {level:.0%} confidence set", "Hollow: weak instruments"]
    figure, (left, right) = panels(titles, width=3.5)
    figure.set_size_inches(6 + inches(names, 8) + inches(matches, 8), max(2.8, 1.5 + 0.22 * len(pairs)))

    bars = left.barh(range(len(models)), models["lack of fit"], 0.6, color=np.where(kept, COLOURS[0], GREY))
    left.bar_label(bars, [p_words(own) for own in models["pvalue"]], padding=3, fontsize=8)
    left.margins(x=0.35)
    left.set_xlabel("Lack of fit, √Q", fontsize=9)

    weak = pairs["instruments"].str.startswith("weak")
    colours = [GREY if own == "neither" else ALERT for own in pairs["favours"]]
    right.axvspan(-1.96, 1.96, color="#eeeeee")
    right.axvline(0, color=GREY, linewidth=0.8)
    faces = np.where(weak, "white", colours)
    right.scatter(pairs["statistic"], range(len(pairs)), facecolors=faces, edgecolors=colours, zorder=3)
    for row in np.flatnonzero(pairs["instruments"] == "indistinguishable"):
        right.annotate("indistinguishable", (0, row), (7, -3), textcoords="offset points", fontsize=8)
    right.set_xlabel("Statistic: negative favours the first", fontsize=9)
    for ax, labels in ((left, names), (right, matches)):
        ax.set_yticks(range(len(labels)), labels, **PLAIN)
        ax.set_ylim(len(labels) - 0.5, -0.5)
    entitle(figure, "Models of conduct", test.converged)
    return figure
