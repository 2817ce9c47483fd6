"""What all plots share: figures, colours, and labels that stay text."""

import io
from collections.abc import Iterable
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from admblp.display.typesetting import one_line, wrap

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#000000")
ALERT, GREY = "#d55e00", "#666666"
# A "$" in a name does not start mathematics.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}


class Plot(Figure):
    """A figure that a notebook shows although pyplot has never seen it."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


def _tidy(ax: Axes) -> Axes:
    ax.spines[["top", "right"]].set_visible(False)
    ax.tick_params(labelsize=8)
    return ax


def canvas(ax: Axes | None, width: float, height: float) -> tuple[Figure, Axes]:
    """The user's axes and their figure, or new ones of this size in inches."""
    ax = ax or _tidy(Plot((width, height), layout="constrained").add_subplot())
    figure: Any = ax.figure.figure
    return figure, ax


def panels(titles: Iterable[str], most_columns: int = 3, width: float = 2.8) -> tuple[Figure, list[Axes]]:
    """A figure with a panel for each title."""
    names = [wrapped(title, int(12 * width)) for title in titles]
    rows = -(-len(names) // most_columns)
    columns = -(-len(names) // rows)
    height = 1.75 + 0.15 * max(name.count("\n") for name in names)
    figure = Plot((max(width * columns, 5.5), height * rows + 0.7), layout="constrained")
    axes = [_tidy(figure.add_subplot(rows, columns, k + 1)) for k in range(len(names))]
    for ax, name in zip(axes, names, strict=True):
        ax.set_title(name, fontsize=9, **PLAIN)
    return figure, axes


def wrapped(text: object, width: int) -> str:
    """Text in lines of about this width."""
    return "\n".join(wrap(text, width))


def shortened(names: Iterable[object], most: int = 36) -> list[str]:
    """Names without their middles, as far as that keeps different ones apart."""
    full = [one_line(name) for name in names]
    while True:
        head, tail = 2 * most // 3, most // 3 - 1
        short = [name if len(name) <= most else f"{name[:head]}…{name[-tail:]}" for name in full]
        if len(set(short)) == len(set(full)):
            return short
        most += 6


def inches(names: Iterable[str], points: float) -> float:
    """About how long the longest name is."""
    return max(len(line) for name in names for line in name.split("\n")) * points * 0.6 / 72


def entitle(target: Axes | Figure, title: str, converged: bool) -> None:
    """Give axes or a figure a title, which says so if the numbers did not converge."""
    text = wrapped(title, 64) + "\nNOT CONVERGED" * (not converged)
    style: dict[str, Any] = PLAIN | {"fontsize": 10} | ({} if converged else {"color": ALERT})
    (target.set_title if isinstance(target, Axes) else target.suptitle)(text, **style)
