"""The speed and scale benchmarks, and their plot: `python -m benchmarks [--petrin] [--plot FILE]`."""

import argparse
import sys
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from benchmarks import analyst, panels, scale, speed


def plot(fits: list[dict[str, Any]], growth: dict[int, dict[str, float]], path: str) -> None:
    figure = Figure(figsize=(11, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=[3, 2])
    series = {
        "pyblp": ("PyBLP", "#999999"),
        "first": ("admblp, first call", "#8fb8de"),
        "compiled": ("admblp, compiled", "#1f5f9f"),
    }
    for offset, (key, (label, colour)) in enumerate(series.items()):
        bars = left.barh(
            np.arange(len(fits)) + 0.27 * offset, [fit[key] for fit in fits], 0.27, color=colour, label=label
        )
        left.bar_label(bars, fmt="%.3g", padding=2, fontsize=8)
    left.set_yticks(np.arange(len(fits)) + 0.27, [fit["title"].replace(", ", ",\n") for fit in fits])
    left.set(xscale="log", xlabel="seconds", title="A fit with standard errors", xmargin=0.1)
    left.invert_yaxis()
    for key in ("first", "compiled"):
        right.loglog(list(growth), [result[key] for result in growth.values()], "o-", color=series[key][1])
    for count, result in growth.items():
        right.annotate(
            f"{result['gigabytes']:.1f} GB",
            (count, result["first"]),
            (0, 6),
            textcoords="offset points",
            ha="center",
        )
    right.set(
        xlabel="markets of 20 products and 200 draws",
        ylabel="seconds",
        title="Two steps, two-way effects",
    )
    right.margins(0.12)
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--petrin", action="store_true", help="add Petrin's model: a quarter of an hour")
    parser.add_argument("--plot", default="docs/speed.png")
    arguments = parser.parse_args()
    for name in analyst.USUAL if panels.available() else ["autos"]:
        analyst.compare(name, [sys.executable])
    compared = [speed.compare(name) for name in [*speed.USUAL, "distance", *["petrin"] * arguments.petrin]]
    measured = {name: part() for name, part in scale.PARTS.items()}
    plot(compared, measured["growth"], arguments.plot)
