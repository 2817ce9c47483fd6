"""The parameters that a search moves: their labels, start, bounds and scale."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from admblp.errors import ModelError
from admblp.gmm.labels import by_label
from admblp.gmm.search.factor import NO_FACTOR, ZERO, Factor
from admblp.runtime.trees import Floats


@dataclass(frozen=True)
class Space:
    """P searched parameters. Those that are not `free` stay at their start."""

    labels: list[str]
    start: Floats  # (P,)
    lower: Floats  # (P,)
    upper: Floats  # (P,)
    free: NDArray[np.bool_]  # (P,)
    scale: Floats  # (P,) a plausible size of each, for dispersed starts and default priors
    natural: NDArray[np.bool_]  # (P,) whether the model bends over a step of about that size
    factor: Factor = NO_FACTOR
    order: tuple[tuple[int, int], ...] = ()  # a chain of free entries, each at most the next

    @classmethod
    def build(
        cls,
        start: Mapping[str, float],
        scale: Mapping[str, float],
        fixed: Mapping[str, float],
        bounds: Mapping[str, tuple[float, float]],
    ) -> "Space":
        """The space of the parameters in `start`, moved inside their bounds."""
        labels = list(start)
        lower, upper = np.array([bounds.get(label, (-np.inf, np.inf)) for label in labels]).reshape(-1, 2).T
        for label, low, high in zip(labels, lower, upper, strict=True):
            if label in fixed and not low <= fixed[label] <= high:
                raise ModelError(
                    f"'{label}' is fixed at {fixed[label]}, outside [{low}, {high}]. Change one."
                )
        x = np.clip([fixed.get(label, start[label]) for label in labels], lower, upper).astype(float)
        free = np.array([label not in fixed for label in labels], dtype=bool) & (lower < upper)
        sizes = np.array([scale[label] for label in labels], dtype=float)
        return cls(labels, x, lower, upper, free, sizes, np.zeros_like(free))

    def only(self, free: NDArray[np.bool_]) -> "Space":
        """The same space with only these (P,) of its free parameters free."""
        return replace(self, free=self.free & free)

    def holds(self, x: Floats) -> bool:
        """Whether `x` (P,) is within the bounds, and leaves the fixed parameters alone."""
        return bool(np.where(self.free, (self.lower <= x) & (x <= self.upper), x == self.start).all())

    def ordered(self, x: Floats) -> bool:
        """Whether `x` (P,) keeps the order."""
        return all(x[low] <= x[high] for low, high in self.order)

    def tied(self, x: Floats) -> list[tuple[int, int]]:
        """The ordered pairs that are equal in `x` (P,)."""
        return [(low, high) for low, high in self.order if x[low] == x[high]]

    def strides(self, x: Floats) -> Floats:
        """(P,) how long a step from `x` (P,) can be before the model is another."""
        return self.scale + np.abs(x) / 2

    def off_zero(self, x: Floats) -> "Space":
        """The space in which each σ whose sign does not matter stays on the side of zero that it has in `x`.

        Zero is then a bound like any other, and the gradient next to it has the sign of that in σ².
        """
        if not len(lone := self.factor.lone[self.free[self.factor.lone]]):
            return self
        lower, upper, least = self.lower.copy(), self.upper.copy(), ZERO * self.scale[lone]
        low, high = lower[lone], upper[lone]
        lower[lone] = np.where((x[lone] >= 0) & (high >= -low) & (high > least), np.maximum(low, least), low)
        upper[lone] = np.where(
            (x[lone] < 0) & (high <= -low) & (low < -least), np.minimum(high, -least), high
        )
        return replace(self, lower=lower, upper=upper)

    def movable(self, x: Floats, gradient: Floats) -> NDArray[np.bool_]:
        """(P,) the free parameters that descent does not push against a bound."""
        return self.free & ~((x <= self.lower) & (gradient > 0)) & ~((x >= self.upper) & (gradient < 0))

    def dispersed(self, x: Floats, rng: np.random.Generator) -> Floats:
        """(P,) a random point around `x` (P,), reflected off the bounds."""
        drawn = x + self.free * self.scale * rng.uniform(-1, 1, len(x))
        drawn = np.where(drawn < self.lower, 2 * self.lower - drawn, drawn)
        drawn = np.where(drawn > self.upper, 2 * self.upper - drawn, drawn)
        return np.clip(drawn, self.lower, self.upper)


def read_bounds(
    bounds: Any, known: Sequence[str], defaults: Mapping[str, tuple[float, float]] | None = None
) -> dict[str, tuple[float, float]]:
    """A user's `{label: (low, high)}`. None keeps that side's default, if the other side leaves it room."""
    found = {}
    for label, pair in by_label(bounds, known, "bounds").items():
        try:
            low, high = pair
            low, high = -np.inf if low is None else float(low), np.inf if high is None else float(high)
        except (TypeError, ValueError):
            low = high = np.nan
        if not low <= high:
            raise ModelError(
                f"The bounds of '{label}' are {pair!r}. Give (low, high), with None for a default."
            )
        least, most = (defaults or {}).get(label, (-np.inf, np.inf))
        open_low, open_high = (side is None for side in pair)
        found[label] = (
            least if open_low and least < high else low,
            most if open_high and most > low else high,
        )
    return found
