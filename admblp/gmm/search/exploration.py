"""`starts="auto"`: a few further starts within a budget, each given up as soon as its end is plain."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from admblp.gmm.objectives import Point, Surface
from admblp.gmm.search.least_squares import Descent, Found, Proposal, least_squares, second_order
from admblp.gmm.search.optima import Optimum, is_minimum, reachable, same, upright
from admblp.gmm.search.space import Space
from admblp.runtime.trees import Floats

MOST_STARTS = 8
# So many starts that all agree are enough.
UNANIMOUS = 4
# No start is begun with fewer evaluations left than this.
SHORTEST = 4
# With less asymmetry than this, a change of sign leads to the mirror image of the same optimum.
SLIGHT = 0.1


def further_starts(space: Space, seed: int) -> Iterator[Floats]:
    """Points (P,) with much dispersion in tastes, with little, and at random."""
    rng, factor = np.random.default_rng(seed), space.factor
    inner = space.only(space.natural) if (space.natural & space.free).any() else space
    outward = np.zeros(len(space.start))
    outward[factor.diagonal] = np.where(space.start[factor.diagonal] < 0, -1, 1) * space.free[factor.diagonal]
    for k in range(MOST_STARTS):
        if k in (0, 2) and outward.any():
            x = (
                space.start + 1.5 * outward * space.scale
                if k == 0
                else space.start * np.where(outward, 0.2, 1)
            )
            yield np.clip(x, space.lower, space.upper)
        else:
            yield inner.dispersed(space.start, rng)


@dataclass(eq=False)
class _End:
    found: Found
    optimum: Optimum


class _Exploration:
    """The ends of searches of one surface. Only a search that is on to a lower one may overrun the budget."""

    def __init__(self, surface: Surface, space: Space, first: Found, budget: int) -> None:
        def report(point: Point) -> None:
            self.budget -= 1
            surface.report(point)

        self.surface, self.space, self.budget = replace(surface, report=report), space, budget
        self.ends: list[_End] = []
        self._record(first)

    def spent(self) -> bool:
        return self.budget <= 0

    @property
    def _best(self) -> _End:
        return min(self.ends, key=lambda end: (not end.found.converged, end.optimum.objective))

    @property
    def best(self) -> Found:
        """The lowest end that converged, or failing that the lowest."""
        return self._best.found

    @property
    def optima(self) -> list[Optimum]:
        return sorted((end.optimum for end in self.ends), key=lambda optimum: optimum.objective)

    def explore(self, origin: Point, seed: int) -> None:
        """Try further starts, which are drawn in towards `origin` if need be, and changes of sign."""
        flipped = None
        for count, x in enumerate(further_starts(self.space, seed), 1):
            if self.budget < SHORTEST or (count >= UNANIMOUS and len(self.ends) == 1):
                break
            self.search(reachable(self.surface, origin, x))
            if flipped is not self.best:
                self.change_signs()
                flipped = self.best

    def search(self, start: Point) -> None:
        if start.usable:
            self._finish(Descent(self.surface, start, self.space), dispersed=True)

    def change_signs(self) -> None:
        """Go on from the best end with one σ's sign changed, for as long as that looks like a gain."""
        factor, space = self.space.factor, self.space
        untried = [] if factor.incidental else list(np.flatnonzero(~factor.symmetric))
        while untried:
            best, trials = self.best, []
            for k in untried:
                x = factor.flipped(best.point.x, np.arange(len(factor.diagonal)) == k)
                if self.spent() or not space.holds(x) or self.apart(x, best.point.x, factor.symmetric) < 0.02:
                    continue
                if (start := self.surface.at(x, best.point.moments.solution)).usable:
                    descent = Descent(self.surface, start, space)
                    trials.append((start.value - 1.5 * descent.propose().fall, k, descent))
            for hope, k, descent in sorted(trials, key=lambda trial: trial[0]):
                lowest = best.point.value - 1e-3 * best.point.unit**2
                if hope < lowest and (descent.point.value < lowest or not self.spent()):
                    untried.remove(k)
                    self._finish(descent, dispersed=False)
                    if self.best is not best:
                        break
            else:
                return

    def apart(self, x: Floats, other: Floats, alike: NDArray[np.bool_]) -> float:
        """The distance between two points (P,) in strides, ignoring the signs of the `alike` (K,) columns."""
        free, factor = self.space.free, self.space.factor
        x = factor.flipped(x, alike & factor.opposed(x, other))
        return float(np.max(np.abs(x - other)[free] / self.space.strides(other)[free]))

    def _finish(self, descent: Descent, dispersed: bool) -> None:
        """Run a search from a `dispersed` start or a change of sign, and note where it ends."""
        factor, best, joined, steps = self.space.factor, self._best, False, 0
        goal, slight = best.found.point, factor.asymmetry < SLIGHT
        alike = slight if dispersed else factor.symmetric

        def enough(point: Point, proposal: Proposal) -> bool:
            nonlocal steps, joined
            steps, excess = steps + 1, point.value - goal.value
            if excess < 0:
                return False
            if not best.found.converged:
                return self.spent()
            joined = self.apart(proposal.x, goal.x, alike) < 0.1 and self.apart(point.x, goal.x, alike) < 0.5
            return joined or self.spent() or (steps > 2 and proposal.whole and proposal.fall < 0.01 * excess)

        found = descent.run(enough=enough)
        if joined and found.point.value >= goal.value:
            best.optimum.starts += 1
            return
        mirrored = best.found.converged and self.apart(found.point.x, goal.x, slight) < 0.25
        if mirrored and found.point.value >= goal.value:
            best.optimum.starts += dispersed
            return
        end = self._record(upright(self.surface, found, self.space) if found.converged else found)
        if mirrored and found.converged and end is not best:
            # The starts that reached its mirror image found this optimum too, but for a sign.
            end.optimum.starts += best.optimum.starts - (not dispersed)
            self.ends.remove(best)

    def _record(self, found: Found) -> _End:
        point = found.point
        for end in self.ends:
            if same(end.optimum, found, self.space):
                end.optimum.starts += 1
                return end
        # Measuring the Hessian would cost as much as another start, so the search's own estimate stands in.
        second = np.zeros((len(point.x),) * 2) if found.curvature is None else found.curvature.second(point)
        minimum = found.converged and (
            is_minimum(point, self.space, second)
            or is_minimum(point, self.space, second_order(self.surface, point, self.space))
        )
        self.ends.append(_End(found, Optimum(point.x, point.value, 1, found.converged, minimum)))
        return self.ends[-1]


def explore(
    surface: Surface,
    space: Space,
    origin: Point,
    first: Found,
    budget: int,
    seed: int,
    sketch: Surface | None,
) -> tuple[Found, list[Optimum]]:
    """The best end and all distinct ones, after about `budget` further evaluations.

    The `first` search began at `origin`. With a `sketch` of the surface, which is cheaper, the starts are
    tried on that, and only ends that rival the first are followed up.
    """
    whole = _Exploration(surface, space, first, budget)
    own = None if sketch is None else least_squares(sketch, sketch(first.point.x), space)
    if sketch is None or own is None or not (own.converged and first.converged):
        whole.explore(origin, seed)
        return whole.best, whole.optima
    small = _Exploration(sketch, space, own, budget)
    small.explore(sketch(origin.x), seed)
    for end in sorted(small.ends, key=lambda end: end.optimum.objective):
        x, point, optimum = end.optimum.x, own.point, whole.ends[0].optimum
        if whole.apart(x, point.x, space.factor.asymmetry < SLIGHT) < 0.25:
            optimum.starts += end.optimum.starts - 1
        elif end.optimum.objective < 1.5 * point.value + 10 * point.unit**2 and whole.budget >= SHORTEST:
            whole.search(reachable(whole.surface, origin, x))
    whole.change_signs()
    return whole.best, whole.optima
