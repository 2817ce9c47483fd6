"""The order of nesting parameters that utility maximisation needs: no outer one above an inner one."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import combinations, pairwise

import numpy as np
import pandas as pd

from admblp.design.design import Design
from admblp.display.cautions import Caution
from admblp.errors import ModelError
from admblp.gmm.search.space import Space


def with_order(design: Design, space: Space) -> Space:
    """The space with that order, unless a bound below zero has given up on utility maximisation."""
    entries = [space.labels.index(label) for label in design.rho_levels]
    if not entries or (space.lower[entries] < 0).any():
        return space
    lower, upper = space.lower.copy(), space.upper.copy()
    least, most = (np.where(space.free, edge, space.start) for edge in (lower, upper))
    for outer, inner in combinations(entries, 2):
        if least[outer] > most[inner] and space.free[[outer, inner]].any():
            raise ModelError(
                f"{space.labels[outer]} cannot exceed {space.labels[inner]}, whose nests lie inside its own, "
                "and their bounds or fixed values leave no room for that. Change them."
            )
        if space.free[inner]:
            lower[inner] = max(lower[inner], least[outer])
        if space.free[outer]:
            upper[outer] = min(upper[outer], most[inner])
    free = space.free & (lower < upper)
    order = tuple(pairwise(entry for entry in entries if free[entry]))
    start = np.clip(space.start, lower, upper)
    return replace(space, start=start, lower=lower, upper=upper, free=free, order=order)


def order_notes(design: Design, values: pd.Series, slopes: Mapping[str, float] | None) -> list[Caution]:
    """Warnings about ρs that are out of order, or equal against the `slopes` of a search's objective."""
    notes = []
    for outer, inner in pairwise(design.rho_levels):
        if values[outer] > values[inner]:
            text = (
                f"{outer} is above {inner}, which utility maximisation rules out: products in one inner nest "
                "may come out as complements. Try the levels in another order, or one level."
            )
            notes.append(Caution("nests-out-of-order", text))
        elif slopes and values[outer] == values[inner] and (slopes[outer] < 0 or slopes[inner] > 0):
            text = (
                f"The data disagree with the order of the nests: they would put {outer} above {inner}, which "
                "utility maximisation rules out. The two are held equal, so that the inner level has no "
                "effect; standard errors count both as estimated. Try the levels in another order, or one "
                f"level. For estimates without the order, pass bounds={{'{inner}': (-1, None)}}."
            )
            notes.append(Caution("nests-tied", text))
    return notes
