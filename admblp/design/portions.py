"""The markets that one process holds during a fit: all of a design's, or its share among several."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from admblp.design.design import Design
from admblp.design.layout import Axis
from admblp.design.linear.effects import Effects
from admblp.design.linear.equations import Equation, PaddedEquation
from admblp.design.padding import pad_markets
from admblp.gmm.moments import Sample
from admblp.runtime.processes import ALONE, Peers, exchanged, require_same
from admblp.runtime.trees import Codes

# Absorbing several effects exchanges sums at every iteration, which fewer rows than this do not repay.
ITERATING_ROWS = 50_000


class Portion:
    """All N rows and T markets, on the devices."""

    peers = ALONE

    def __init__(self, design: Design) -> None:
        self.design = design
        self.layout, self.economy = design.layout, design.economy

    @property
    def equations(self) -> tuple[PaddedEquation, ...]:
        return self.design.equations

    def pad(self, values: Any) -> NDArray:
        """(N, ...) as (rows, ...)."""
        return self.layout.rows.pad(values)

    def rows(self, padded: Any) -> NDArray:
        """(rows,) as (N,)."""
        return self.layout.rows.unpad(padded)

    def markets(self, padded: Any) -> NDArray:
        """(markets,) as (T,)."""
        return self.layout.markets.unpad(padded)

    def sample(self, clusters: Codes | None = None) -> Sample:
        """The observations, in these clusters (N,) or (N, 3)."""
        count = len(self.design.table)
        arrays: Any = (np.float64(count), self.pad(np.ones(count)))
        if clusters is not None:
            # Rounded up so that similar data sets share a compilation.
            arrays += (self.pad(clusters), min(1 << int(clusters.max()).bit_length(), self.layout.rows.size))
        return self.layout.plan.place(Sample(*arrays))


class Share(Portion):
    """A run of markets with about an equal part of the work. It stays in NumPy, for kernels alone."""

    peers = Peers(divided=True)

    def __init__(self, design: Design) -> None:
        # Not the base's, which would pad all the markets.
        self.design = design
        people, work = design.population, np.bincount(design.markets)
        if people.markets is not None:
            work = work * np.bincount(people.markets, minlength=len(work))
        self.holders = holders(work, jax.process_count())  # (T,)
        self.row_holders = self.holders[design.markets]  # (N,)
        self.own, chosen = self.row_holders == jax.process_index(), self.holders == jax.process_index()
        products = jax.tree.map(lambda leaf: np.asarray(leaf)[self.own], design.arrays)
        markets = (np.cumsum(chosen) - 1)[design.markets[self.own]]
        self.layout, self.economy = pad_markets(
            products,
            markets,
            people.of_markets(chosen),
            design.heterogeneity.tastes,
            design.compute,
            local=True,
        )

    @cached_property
    def equations(self) -> tuple[PaddedEquation, ...]:
        return tuple(self._equation(side) for side in (self.design.demand, self.design.supply) if side)

    def _equation(self, side: Equation) -> PaddedEquation:
        groups: Any = []
        shared = []
        for codes in side.effects:
            own, kept, count = self._groups(codes)
            groups.append(
                (self.layout.rows.pad(own, len(kept)), np.append(1 / np.bincount(codes)[kept], 0.0))
            )
            shared.append(count)
        arrays: list = [self.pad(side.x), self.pad(side.z), side.slope]
        effects = Effects(tuple(groups), self.peers, tuple(shared))
        return PaddedEquation(arrays[0], arrays[1], arrays[2], effects)

    def _groups(self, codes: Codes) -> tuple[Codes, Codes, int]:
        """Groups (N,) as `Peers` numbers them: own rows' codes, the old codes, and how many are shared."""
        home = np.full(codes.max() + 1, -1)
        home[codes] = self.row_holders
        shared = np.bincount(codes, home[codes] != self.row_holders) > 0
        kept = np.append(np.flatnonzero(shared), np.flatnonzero(~shared & (home == jax.process_index())))
        renamed = np.zeros(len(home), dtype=np.int64)
        renamed[kept] = np.arange(len(kept))
        return renamed[codes[self.own]], kept, int(shared.sum())

    def pad(self, values: Any) -> NDArray:
        return self.layout.rows.pad(np.asarray(values)[self.own])

    def rows(self, padded: Any) -> NDArray:
        return _joined(self.layout.rows, padded, self.row_holders)

    def markets(self, padded: Any) -> NDArray:
        return _joined(self.layout.markets, padded, self.holders)

    def sample(self, clusters: Codes | None = None) -> Sample:
        arrays: Any = (np.float64(len(self.own)), self.pad(np.ones(len(self.own))))
        sample = replace(Sample(*arrays), peers=self.peers)
        if clusters is None:
            return sample
        codes, kept, shared = zip(*map(self._groups, np.atleast_2d(clusters.T)), strict=True)
        own: Any = self.layout.rows.pad(np.column_stack(codes).reshape(-1, *clusters.shape[1:]))
        return replace(sample, clusters=own, cluster_count=max(map(len, kept)), shared=shared)


def holders(work: Codes, count: int) -> Codes:
    """(T,) which of `count` ≤ T processes holds each market, given its `work` (T,). Each has at least one."""
    ends = np.cumsum(work, dtype=float)
    cuts, steps = (
        np.searchsorted(ends - work / 2, ends[-1] * np.arange(1, count) / count),
        np.arange(1, count),
    )
    cuts = np.maximum.accumulate(np.clip(cuts - steps, 0, len(work) - count)) + steps
    return np.searchsorted(cuts, np.arange(len(work)), side="right").astype(np.int32)


def _joined(axis: Axis, padded: Any, holders: Codes) -> NDArray:
    """(n,) from the values that each process has of those that it holds."""
    sizes = np.bincount(holders)
    parts = exchanged(np.resize(axis.unpad(padded), sizes.max()))
    whole = np.empty(len(holders), parts.dtype)
    for process, part in enumerate(parts):
        whole[holders == process] = part[: sizes[process]]
    return whole


def require_same_everywhere(design: Design, **more: Any) -> None:
    """Raise an error if other processes have other data, or `more` arrays that are unlike these."""
    people, sides = design.population, [side for side in (design.demand, design.supply) if side]
    parts = {
        "markets": design.markets,
        "products": design.arrays,
        "regressors": [side.x for side in sides],
        "instruments": [side.z for side in sides],
        "effects": [side.effects for side in sides],
        "agents": (people.markets, people.weights, people.traits),
    }
    require_same(parts | more)


def portion_of(design: Design, divisible: bool) -> Portion:
    """This process's share, if the fit is `divisible` and there is a market for each of several processes."""
    several = 1 < jax.process_count() <= len(design.products.market_ids)
    iterates = any(len(side.effects) > 1 for side in (design.demand, design.supply) if side)
    worthwhile = not iterates or len(design.table) >= ITERATING_ROWS
    return Share(design) if divisible and several and worthwhile else Portion(design)
