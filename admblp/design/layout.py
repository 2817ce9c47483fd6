"""Where each product and agent goes in the padded arrays of a plan."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from admblp.runtime.blocks import Plan, SizeClass
from admblp.runtime.devices import Compute
from admblp.runtime.trees import Codes

# Each size class is compiled separately, so a split has to save about this much work.
WORTH_A_CLASS = 1_000_000
MAX_CLASSES = 6
GRAIN = 16


def ranks(groups: Codes) -> Codes:
    """(N,) each row's position among the rows of its group (N,)."""
    order, sizes = np.argsort(groups, kind="stable"), np.bincount(groups)
    positions = np.empty(len(groups), dtype=np.int64)
    positions[order] = np.arange(len(groups)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    return positions


@dataclass(frozen=True)
class Axis:
    """The padded position of each of n rows, agents or markets."""

    positions: Codes  # (n,)
    size: int

    def pad(self, values: Any, fill: Any = 0) -> NDArray:
        """(n, ...) as (size, ...). A `fill` of None repeats the first entry, which keeps formulas finite."""
        values = np.asarray(values)
        padded = np.empty((self.size, *values.shape[1:]), values.dtype)
        padded[:] = values[0] if fill is None else fill
        padded[self.positions] = values
        return padded

    def unpad(self, padded: Any) -> NDArray:
        """(size, ...) as (n, ...), in the original order."""
        return np.asarray(padded)[self.positions]


@dataclass(frozen=True)
class Layout:
    """A plan, and the way in and out of its arrays."""

    plan: Plan
    rows: Axis
    agents: Axis | None  # None if one set of agents serves all markets
    markets: Axis


def _work(products: Any, agents: Any) -> Any:
    return products * agents * (1 + np.minimum(products, agents) / 100)


def _split(members: Codes, products: Codes, agents: Codes) -> tuple[float, list[Codes]]:
    """The work saved by the best cut of some markets in two, and the two parts."""
    best: tuple[float, list[Codes]] = (0.0, [members])
    for key in (products, agents):
        order = members[np.argsort(key[members], kind="stable")]
        count = np.arange(1, len(order) + 1)
        below, above = (
            count * _work(np.maximum.accumulate(products[run]), np.maximum.accumulate(agents[run]))
            for run in (order, order[::-1])
        )
        saved = below[-1] - below[:-1] - above[-2::-1]
        if len(saved) and saved.max() > max(best[0], WORTH_A_CLASS, 0.25 * below[-1]):
            best = (saved.max(), np.split(order, [saved.argmax() + 1]))
    return best


def _classes(products: Codes, agents: Codes) -> list[Codes]:
    classes: list[Codes] = [np.arange(len(products))]
    while len(classes) < MAX_CLASSES:
        cuts = [_split(members, products, agents) for members in classes]
        chosen = max(range(len(cuts)), key=lambda k: cuts[k][0])
        if not cuts[chosen][0]:
            break
        classes[chosen : chosen + 1] = cuts[chosen][1]
    return classes


def _width(sizes: Codes) -> int:
    """Unequal sizes are rounded up, so that similar data sets share a compilation."""
    most = int(sizes.max())
    return most if sizes.min() == most or most <= GRAIN // 2 else -(-most // GRAIN) * GRAIN


def _rung(count: int, up: bool) -> int:
    """The nearest of 1, 2, 3, 4, 6, 8, 12, ..., so that other numbers of markets share a kernel."""
    step = 1 << max(count.bit_length() - 2, 0)
    return -(-count // step) * step if up else count // step * step


def arrange(markets: Codes, agents: Codes | int, compute: Compute, local: bool = False) -> Layout:
    """Lay out products in these `markets` (N,), and agents: their markets (R,), or how many all share.

    A `local` layout is for this process alone.
    """
    products = np.bincount(markets)
    shared = isinstance(agents, int)
    people = np.full(len(products), agents) if shared else np.bincount(agents, minlength=len(products))
    devices = compute.choose(int(products @ people), local)
    if compute.devices is None and devices[0].process_index == devices[-1].process_index:
        devices = devices[: len(products)]
    sizes, starts, totals = [], np.empty((3, len(products)), dtype=np.int64), np.zeros(3, dtype=np.int64)
    for members in _classes(products, people):
        width, depth = _width(products[members]), _width(people[members])
        if len(members) == 1:
            width = -(-width // GRAIN) * GRAIN
        each = -(-len(members) // len(devices))
        most = compute.chunk or _rung(compute.chunk_markets(devices, width, depth), up=False)
        chunks = -(-each // most)
        chunk = min(most, _rung(-(-each // chunks), up=True))
        sizes.append(SizeClass(chunk * chunks * len(devices), width, depth, chunk))
        strides = np.array([width, depth, 1])
        starts[:, members] = totals[:, None] + strides[:, None] * np.arange(len(members))
        totals += sizes[-1].markets * strides
    return Layout(
        Plan(tuple(sizes), devices),
        Axis(starts[0][markets] + ranks(markets), int(totals[0])),
        None if isinstance(agents, int) else Axis(starts[1][agents] + ranks(agents), int(totals[1])),
        Axis(starts[2], int(totals[2])),
    )
