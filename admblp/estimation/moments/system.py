"""The moments of a demand model, with its supply side and any further moments, as `gmm` needs them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from admblp.design.linear.equations import PaddedEquation
from admblp.estimation.moments.markets import Markets, linearise, solve
from admblp.estimation.moments.regressions import Regressions
from admblp.estimation.protocol import Added, Further, Solved
from admblp.gmm.labels import ByLabel
from admblp.gmm.moments import Linear, Moments, Sample, Weighting, whiten
from admblp.gmm.objectives import Point, Slopes
from admblp.model.economy import Economy
from admblp.model.inversion import Inversion
from admblp.model.market import Params
from admblp.runtime.arrays.in_numpy import STEP
from admblp.runtime.arrays.namespace import uncompiled, xp
from admblp.runtime.trees import Codes, Floats, PyTree, static

# Where there is no floor, log costs are held at this fraction of price so that a search can pass through.
LOWEST_LOG_COST = 1e-6
# From this many products and agents, a fixed point gives a gradient sooner than a dense solve.
ADJOINT_SIZE = 150


class Details(NamedTuple):
    """What a fit reports besides the moments."""

    solved: Solved
    inverted: Array  # (markets,) bool
    upward: Array  # (rows,) bool: the share does not fall with the product's own price
    further: tuple[PyTree, ...]


@dataclass(frozen=True)
class Structure:
    """Which entry of the searched vector x is what. Linear parameters count demand's, then supply's."""

    labels: tuple[str, ...]  # (P,)
    tastes: int  # the first entries
    rho: tuple[int, ...]  # (G,) the entry of each nest
    priced: tuple[int, ...]  # (A,) the linear parameters of terms that use price
    searched: tuple[tuple[int, int], ...]  # (entry, linear parameter)
    # (entry, linear parameter) that displace price coefficients found from demand alone, as in Algorithm 2
    # of Chia (2021). They stay at zero: their derivatives give the right variance.
    nudges: tuple[tuple[int, int], ...]
    log_costs: bool
    floor: float | None
    ceiling: float | None
    unadjusted: bool
    inversion: Inversion
    linear: int  # L
    # (entry, place in Φ counted by rows) under timing assumptions.
    persistence: tuple[tuple[int, int], ...] | None = None
    conduct: tuple[int, ...] = ()  # the entries of its parameters

    def phi(self, x: Array) -> Array | None:
        """(2, 2) the errors' coefficients on their lags."""
        return None if self.persistence is None else _scatter(x, self.persistence, 4).reshape(2, 2)

    @cached_property
    def hidden(self) -> Codes:
        """The linear parameters that are concentrated out."""
        return np.setdiff1d(np.arange(self.linear), [position for _, position in self.searched]).astype(int)

    def params(self, x: Array, coefficients: Array) -> Params:
        """The parameters that shape substitution, from `x` (P,) and the linear ones (L,)."""
        rho, priced = np.array(self.rho, dtype=int), np.array(self.priced, dtype=int)
        conduct = x[np.array(self.conduct)] if self.conduct else None
        return Params(x[: self.tastes], x[rho], coefficients[priced], conduct)


def _scatter(x: Array, pairs: Sequence[tuple[int, int]], size: int) -> Array:
    """(size,) with entry x[i] at position k, for each pair (i, k)."""
    pattern = np.zeros((size, len(x)))
    for entry, position in pairs:
        pattern[position, entry] = 1
    return xp.matmul(pattern, x)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class System:
    """E[Z·ξ] = 0, E[Z·ω] = 0 and the further moments, as a `gmm` model."""

    economy: Economy
    equations: tuple[PaddedEquation, ...]
    sample: Sample
    further: tuple[Further, ...]
    structure: Structure = static()

    @property
    def reverse(self) -> bool:
        return self.structure.inversion.derivative == "adjoint" or any(part.reverse for part in self.further)

    def for_gradients(self) -> "System":
        inversion = self.structure.inversion
        size = max(min(size.products, size.agents) for size in self.economy.plan.classes)
        if inversion.derivative != "auto" or size < ADJOINT_SIZE:
            return self
        return replace(
            self, structure=replace(self.structure, inversion=replace(inversion, derivative="adjoint"))
        )

    def moments(self, x: Array, weighting: Weighting, hint: Array) -> Moments:
        """Algorithm 1 of Chia (2021), or with nudges his Algorithm 2."""
        structure = self.structure
        known = _scatter(x, structure.searched, structure.linear)
        if structure.nudges:
            markets, known, demand = self._price_from_demand(x, known, weighting, hint)
        else:
            markets, demand = self._markets(structure.params(x, known), hint, structure.inversion), None
        surveys = self._further(x, markets, errors=None)
        return self._from_markets(x, known, weighting, markets, surveys, demand)

    def _markets(self, params: Params, delta: Array, inversion: Inversion | None) -> Markets:
        return solve(self.economy, params, delta, len(self.equations) > 1, self.further, inversion)

    def _from_markets(
        self,
        x: Array,
        known: Array,
        weighting: Weighting,
        markets: Markets,
        surveys: list[Added],
        demand: Linear | None = None,
    ) -> Moments:
        """The steps that are linear in rows."""
        structure, regressions = self.structure, self._regressions(x, markets)
        linear = self._linear(regressions, known, weighting, surveys, demand)
        coefficients = xp.put(known, structure.hidden, linear.values)
        errors = regressions.errors(coefficients)
        custom = self._further(x, markets, errors)
        mean = self._mean(regressions.mean(coefficients), custom, surveys)
        spread, survey = regressions.spread(errors, [part.scores for part in custom], surveys)
        details = self._details(markets, structure.params(x, coefficients), errors, custom + surveys)
        inverted = self.sample.peers.all(markets.inverted.all())
        return Moments(mean, spread, survey, linear.padded(len(mean)), inverted, markets.delta, details)

    def linearised(self, x: Floats, weighting: Weighting, hint: Floats) -> Point | None:
        """The same steps with their derivatives, by a market kernel and NumPy, if the weights are fixed.

        None for what needs the whole program: continuous updating, Algorithm 2, reverse mode, a user's
        moments, and a survey's own agents.
        """
        lean = all(part.lean is not None for part in self.further)
        if weighting.continuous is not None or self.structure.nudges or self.reverse or not lean:
            return None
        with uncompiled():
            return self._in_numpy._linearised(x, weighting, np.asarray(hint))

    @cached_property
    def _in_numpy(self) -> "System":
        return jax.tree.map(np.asarray, self)

    def _linearised(self, x: Any, weighting: Weighting, hint: Any) -> Point:
        structure, supply, steps = self.structure, len(self.equations) > 1, xp.eye(len(x))
        known, known_slopes = (_scatter(own, structure.searched, structure.linear) for own in (x, steps))
        surveys: Any = self.further
        tastes, rho, alpha, _ = slopes_of = structure.params(steps, known_slopes)
        of_conduct = np.isin(np.arange(len(x)), structure.conduct)
        # Only what the markets depend on, so that fixing or bounding a regressor keeps the kernel.
        moving = steps[tastes.any(axis=0) | rho.any(axis=0) | (alpha.any(axis=0) & supply) | of_conduct]
        directions = jax.tree.map(lambda own: own @ moving.T, slopes_of)
        markets, moves = linearise(
            self.economy,
            structure.params(x, known),
            directions,
            hint,
            supply,
            self.further,
            structure.inversion,
        )
        pairs = [
            part.linearised(*own) for part, *own in zip(surveys, markets.collected, moves.sums, strict=True)
        ]
        moments = self._from_markets(x, known, weighting, markets, [added for added, _ in pairs])

        outcomes = [moves.delta @ moving]
        if markets.markups is not None and moves.markups is not None:
            costs = self.economy.products.net_prices - markets.markups
            outcomes.append(
                -self._cost_index(costs + STEP * 1j).imag[:, None] / STEP * moves.markups @ moving
            )
        regressions = self._regressions(x, markets)
        direct = regressions._replace(outcomes=outcomes).mean(known_slopes)
        for entry, _ in structure.persistence or ():
            # The moments are linear in Φ, so a whole step gives the derivative.
            coefficients = xp.put(known, structure.hidden, moments.linear.values)
            moved = regressions._replace(phi=structure.phi(x + steps[entry]))
            direct[:, entry] += moved.mean(coefficients) - regressions.mean(coefficients)
        direct = xp.concatenate([direct, *(slopes @ moving for _, slopes in pairs)])
        linear = moments.linear.equations @ direct
        mean = direct - moments.linear.slope @ linear
        whitened = xp.sqrt(self.sample.count) * whiten(
            weighting.inverse, xp.column_stack([moments.mean, mean])
        )
        moments = moments._replace(spread=moments.spread._replace(rows=None))
        slopes = Slopes(whitened[:, 1:], mean, linear, outcomes[0])
        return Point(x, whitened[:, 0], slopes, moments, np.asarray(weighting.inverse))

    def _price_from_demand(
        self, x: Array, known: Array, weighting: Weighting, hint: Array
    ) -> tuple[Markets, Array, Linear]:
        """Invert, take demand's coefficients from its own moments, and price with them."""
        structure, (count, width) = self.structure, self.equations[0].slope.shape
        inverted = solve(self.economy, structure.params(x, known), hint, False, (), structure.inversion)
        hidden = structure.hidden[structure.hidden < width]
        alone = Regressions(self.equations[:1], [inverted.delta], self.sample, structure.unadjusted)
        demand = alone.concentrate(known[:width], hidden, weighting.block(slice(count)))
        known = xp.put(known, hidden, demand.values) + _scatter(x, structure.nudges, structure.linear)
        markets = self._markets(structure.params(x, known), inverted.delta, None)
        return markets._replace(inverted=inverted.inverted), known, demand._replace(values=known[hidden])

    def _regressions(self, x: Array, markets: Markets) -> Regressions:
        """The equations, with δ and any costs on their left."""
        outcomes = [markets.delta]
        if markets.markups is not None:
            outcomes.append(self._cost_index(self.economy.products.net_prices - markets.markups))
        return Regressions(
            self.equations, outcomes, self.sample, self.structure.unadjusted, self.structure.phi(x)
        )

    def _linear(
        self,
        regressions: Regressions,
        known: Array,
        weighting: Weighting,
        surveys: list[Added],
        demand: Linear | None,
    ) -> Linear:
        """Concentrate out the linear parameters: all at once, or supply's if `demand`'s are found already."""
        hidden, (count, width) = self.structure.hidden, self.equations[0].slope.shape
        if demand is None:
            return regressions.concentrate(known, hidden, weighting, surveys)
        alone = regressions._replace(sides=regressions.sides[1:], outcomes=regressions.outcomes[1:])
        own = weighting.block(slice(count, count + len(self.equations[1].slope)))
        supply = alone.concentrate(known[width:], hidden[hidden >= width] - width, own)
        blocks = (xp.block_diag(*pair) for pair in zip(demand[1:], supply[1:], strict=True))
        return Linear(xp.concatenate([demand.values, supply.values]), *blocks)

    def _solved(self, markets: Markets, errors: Sequence[Array] | None) -> Solved:
        xi, omega, *_ = *(errors or ()), None, None
        costs = None if markets.markups is None else self.economy.products.net_prices - markets.markups
        return Solved(markets.delta, xi, omega, markets.markups, costs)  # type: ignore[arg-type]

    def _further(self, x: Array, markets: Markets, errors: Sequence[Array] | None) -> list[Added]:
        """With `errors`, the further moments that have rows; without, those from surveys."""
        solved, values = self._solved(markets, errors), ByLabel(self.structure.labels, x)
        return [
            part.finish(own, values, markets.params, solved)
            for part, own in zip(self.further, markets.collected, strict=True)
            if part.has_rows == (errors is not None)
        ]

    def _mean(self, instruments: Array, custom: list[Any], surveys: list[Any]) -> Array:
        """(M,) ḡ."""
        means = [self.sample.mask @ part.rows / self.sample.count for part in custom]
        return xp.concatenate([instruments, *means, *(part.mean for part in surveys)])

    def _details(
        self, markets: Markets, params: Params, errors: Sequence[Array], added: list[Added]
    ) -> Details:
        products, (through_tastes, response) = self.economy.products, markets.slopes
        upward = through_tastes + response * (products.priced.slope(products.prices) @ params.alpha) >= 0
        return Details(
            self._solved(markets, errors), markets.inverted, upward, tuple(part.details for part in added)
        )

    def _cost_index(self, costs: Array) -> Array:
        """(rows,) the left side of the cost equation."""
        floor, prices = self.structure.floor, self.economy.products.prices
        if floor is not None or self.structure.log_costs:
            costs = xp.maximum(costs, LOWEST_LOG_COST * xp.abs(prices) if floor is None else floor)
        if self.structure.ceiling is not None:
            costs = xp.minimum(costs, self.structure.ceiling)
        return xp.where(self.sample.mask > 0, xp.log(costs) if self.structure.log_costs else costs, 0.0)
