"""Estimates with their intervals, and the objective along one parameter."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from admblp.display.typesetting import figures
from admblp.errors import ModelError
from admblp.gmm.labels import find_label
from admblp.gmm.reference import Law
from admblp.output.plots.canvas import ALERT, COLOURS, GREY, PLAIN, canvas, entitle, inches, wrapped
from admblp.output.tables import Selection, estimates_of, named

MARKERS = "osD^v"


def _in_words(row: Any) -> str:
    estimate, lower, upper = figures([row.estimate, row.lower, row.upper], row.se)
    if row.fixed or not np.isfinite(row.se):
        return f"{estimate} ({'fixed' if row.fixed else 'no interval'})"
    return f"{estimate}  [{lower}, {upper}]"


def coefficients(
    results: Any,
    *,
    labels: Selection = None,
    level: float = 0.95,
    common_scale: bool = False,
    ax: Axes | None = None,
) -> Figure:
    """Estimates and intervals, with `results` and `labels` as in `compare`.

    Parameters differ in their units, so each has its own scale around zero, unless `common_scale`.
    """
    results = named(results)
    table = estimates_of(results, labels, level)
    group = pd.factorize(table["label"])[0]
    heights = np.arange(len(table)) + 0.6 * group
    points = table[["lower", "estimate", "upper"]].to_numpy(dtype=float)
    points = np.where(np.isfinite(points), points, np.nan)
    if not common_scale:
        reach = (
            pd.Series(np.abs(np.nan_to_num(points)).max(axis=1)).groupby(group).transform("max").to_numpy()
        )
        points = points / np.where(reach > 0, reach, 1.0)[:, None]
    names = [wrapped(name, 45) for name in table["name"].groupby(group).first()]
    numbers = [_in_words(row) for row in table.itertuples()]
    lines = max(name.count("\n") for name in names) + 1
    step = max(0.16, 0.15 * lines / (np.bincount(group).min() + 0.6))
    height = step * (heights[-1] + 2) + 1.0 + 0.2 * len(results) * (len(results) > 1)
    figure, ax = canvas(ax, 4 + inches(names, 8) + inches(numbers, 8), height)

    handles = []
    for k, (name, result) in enumerate(results.items()):
        own, colour = (table["result"] == name).to_numpy(), COLOURS[k % len(COLOURS)]
        style: dict[str, Any] = {"color": colour, "marker": MARKERS[k % len(MARKERS)], "markersize": 4}
        style["markerfacecolor"] = colour if result.converged else "white"
        ax.hlines(heights[own], points[own, 0], points[own, 2], color=colour, linewidth=1.3)
        ax.plot(points[own, 1], heights[own], linestyle="", **style)
        handles.append(Line2D([], [], **style))
    rows = pd.Series(heights).groupby(group)
    for top, bottom in zip(rows.min()[::2], rows.max()[::2], strict=True):
        ax.axhspan(top - 0.8, bottom + 0.8, color="#f2f2f2", zorder=0, linewidth=0)
    ax.axvline(0, color=GREY, linewidth=0.8, zorder=1)
    ax.set_yticks(rows.mean(), names, **PLAIN)
    ax.set_ylim(heights[-1] + 0.8, -0.8)
    right = ax.secondary_yaxis("right")
    right.set_ticks(heights, numbers, fontsize=8)
    for side in (ax, right):
        side.tick_params(axis="y", length=0)
    if not common_scale:
        ax.set_xlim(-1.08, 1.08)
        ax.set_xticks([0], ["0"])
        ax.set_xlabel("Each parameter has its own scale", fontsize=9)
    if len(results) > 1:
        texts = [
            wrapped(name, 60) + " (NOT CONVERGED)" * (not own.converged) for name, own in results.items()
        ]
        # The names are set afterwards, as a legend would skip one that begins with an underscore.
        legend = ax.legend(handles, ["x"] * len(texts), loc="lower left", bbox_to_anchor=(0, 1), fontsize=8)
        legend.set_frame_on(False)
        for entry, text in zip(legend.get_texts(), texts, strict=True):
            entry.set(text=text, **PLAIN)
        ax.set_xlabel(f"Estimates and {100 * level:g}% intervals\n{ax.get_xlabel()}".strip(), fontsize=9)
    else:
        entitle(ax, f"Estimates and {100 * level:g}% intervals", bool(table["converged"].all()))
    return figure


def _grid(fit: Any, label: str, values: Sequence[float] | None) -> np.ndarray:
    if values is not None:
        grid = np.unique(np.asarray(values, dtype=float))
        if len(grid) < 2 or not np.isfinite(grid).all():
            raise ModelError("values must be two or more finite numbers.")
        return grid
    if not fit.se[label] > 0:
        raise ModelError(f"'{label}' has no standard error to set the range. Give `values`.")
    grid = fit.params[label] + fit.se[label] * np.linspace(-3, 3, 13)
    return np.unique(np.clip(grid, 0, 0.99)) if label in fit.design.rho_labels else grid


def profile(
    problem: Any,
    fit: Any,
    label: str,
    *,
    values: Sequence[float] | None = None,
    ax: Axes | None = None,
    **options: Any,
) -> Figure:
    """The objective along one parameter, minimised over the others, under the weights of `fit`.

    `values` default to three standard errors either side. `options` are those of `problem.fit` that shape the
    objective (`moments`, `vcov`, `bounds`, `exact`, `price`), and must be the ones that gave `fit`.
    """
    if not (hasattr(problem, "fit") and hasattr(fit, "objective") and hasattr(fit, "design")):
        raise ModelError("profile takes a Problem and one of its fits: profile(problem, fit, label).")
    label = find_label(label, fit.labels, "the profile")
    grid, centre = _grid(fit, label, values), fit.params[label]
    method = "cue" if fit.method == "cue" else "1s"
    options |= {"progress": False} | ({} if method == "cue" else {"weights": fit.weights})

    def refit(start: Any, held: dict[str, float]) -> Any:
        result = problem.fit(method, start=start, fixed=dict(fit.params[fit.fixed]) | held, **options)
        if result.interrupted:
            raise KeyboardInterrupt
        return result

    if fit.converged and not np.isclose(again := refit(fit, {}).objective, fit.objective, 1e-4, 1e-6):
        raise ModelError(
            f"Fitting again gives the objective {again:.6g}, not the fit's {fit.objective:.6g}. Pass the "
            "problem and the options (moments, vcov, bounds, exact, price) that gave the fit."
        )
    found = {}
    for outwards in (grid[grid >= centre], grid[grid < centre][::-1]):
        start = fit
        for value in outwards:
            found[value] = refit(start, {label: value})
            start = found[value] if found[value].converged else start
    objective, good = (
        np.array([getattr(found[x], name) for x in grid]) for name in ("objective", "converged")
    )

    figure, ax = canvas(ax, 5.5, 3.6)
    ax.plot(grid, np.where(good, objective, np.nan), color=COLOURS[0], marker=".")
    ax.plot([centre], [fit.objective], "o", color="black", label="Estimate")
    if not good.all():
        ax.plot(grid[~good], objective[~good], "x", color=ALERT, label=f"Not converged ({(~good).sum()})")
    if fit.reference.efficient and fit.converged and label not in fit.fixed:
        # Only under efficient weights is the rise chi-squared (Newey and West 1987).
        rise = Law(fit.reference.dof, fit.reference.inflation).critical(1, 0.95)
        ax.axhline(fit.objective + rise, color=GREY, linestyle="--", label="Rejected at 5% above this")
    ax.legend(fontsize=8, frameon=False)
    ax.set_xlabel(wrapped(label, 60), fontsize=9, **PLAIN)
    ax.set_ylabel("GMM objective", fontsize=9)
    entitle(ax, "Objective, minimised over the other parameters", fit.converged)
    return figure
