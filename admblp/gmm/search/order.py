"""Keeping parameters in order: where a search leaves it, neighbours are tied and searched as one."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from admblp.gmm.objectives import Point, Slopes, Surface
from admblp.gmm.search.least_squares import Found, least_squares
from admblp.gmm.search.optima import Optimum
from admblp.gmm.search.space import Space
from admblp.runtime.trees import Codes, Floats


@dataclass
class _Tied(Surface):
    """A surface on which each entry of x takes the value of the entry `leaders` (P,) names."""

    leaders: Any = None

    def at(self, x: Floats, hint: Floats) -> Point:
        point, chain = super().at(x[self.leaders], hint), np.eye(len(x))[self.leaders]
        slopes = Slopes(*(None if own is None else own @ chain for own in point.slopes))
        return point._replace(x=x, slopes=slopes)


def _ties(space: Space) -> Iterator[Codes]:
    """Every way to tie some neighbours, as each entry's leader (P,)."""
    for count in range(1, len(space.order) + 1):
        for pairs in itertools.combinations(space.order, count):
            leaders = np.arange(len(space.free))
            for low, high in pairs:
                leaders[high] = leaders[low]
            yield leaders


def _tied_search(surface: Surface, point: Point, space: Space, leaders: Codes, target: float) -> Found:
    leads, lower, upper = leaders == np.arange(len(leaders)), space.lower.copy(), space.upper.copy()
    np.maximum.at(lower, leaders, space.lower)
    np.minimum.at(upper, leaders, space.upper)
    if (lower > upper).any():
        return Found(point, np.inf)
    x = np.clip(np.bincount(leaders, point.x)[leaders] / np.bincount(leaders)[leaders], lower, upper)
    tied = _Tied(**vars(surface), leaders=leaders)
    narrow = replace(space, lower=lower, upper=upper, order=()).only(leads & (lower < upper))
    end = least_squares(tied, tied.at(x, point.hint(x[leaders])), narrow, None, target)
    return Found(surface(end.point.x[leaders], end.point), end.distance)


def in_order(
    surface: Surface, found: Found, space: Space, optima: Sequence[Optimum] = (), target: float = 1e-6
) -> Found:
    """The best end that keeps `space.order`, given a search that ignored it and any other `optima`."""
    point = found.point
    if space.ordered(point.x) or not point.usable:
        return found
    ends = [_tied_search(surface, point, space, leaders, target) for leaders in _ties(space)]
    for own in optima:
        if own.converged and space.ordered(own.x):
            ends.append(least_squares(surface, surface(own.x), space, None, target))
    ends = [end for end in ends if space.ordered(end.point.x)]
    best = min(ends, key=lambda end: end.point.value, default=Found(point, np.inf))
    gradient = best.point.gradient
    if any(gradient[low] > 0 > gradient[high] for low, high in space.tied(best.point.x)):
        # Here the objective falls as they part in the right order.
        apart = least_squares(surface, best.point, space, None, target)
        return apart if space.ordered(apart.point.x) else best
    return best
