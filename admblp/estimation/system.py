"""The moments of a demand model, with its supply side and any further moments, as `gmm` needs them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import block_diag

from admblp.design.equations import PaddedEquation
from admblp.estimation.protocol import Added, Further, Solved
from admblp.estimation.regressions import Regressions
from admblp.gmm.labels import ByLabel
from admblp.gmm.moments import Linear, Moments, Sample, Weighting
from admblp.model.choice import own_response
from admblp.model.conduct import markups
from admblp.model.inversion import Inversion
from admblp.model.market import Economy, Market, Params
from admblp.runtime.blocks import Blocks
from admblp.runtime.trees import Codes, PyTree, static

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
    unadjusted: bool
    inversion: Inversion
    linear: int  # L

    @property
    def hidden(self) -> Codes:
        """The linear parameters that are concentrated out."""
        return np.setdiff1d(np.arange(self.linear), [position for _, position in self.searched]).astype(int)

    def params(self, x: Array, coefficients: Array) -> Params:
        """The parameters that shape substitution, from `x` (P,) and the linear ones (L,)."""
        rho, priced = np.array(self.rho, dtype=int), np.array(self.priced, dtype=int)
        return Params(x[: self.tastes], x[rho], coefficients[priced])


class Markets(NamedTuple):
    """All that takes agents to compute."""

    params: Params
    delta: Array  # (rows,)
    markups: Array | None  # (rows,)
    slopes: tuple[Array, Array]  # (rows,) as `_own_slopes` gives them
    inverted: Array  # (markets,) bool
    collected: list[Blocks]  # for each of the further moments


def _scatter(x: Array, pairs: Sequence[tuple[int, int]], size: int) -> Array:
    """(size,) with entry x[i] at position k, for each pair (i, k)."""
    pattern = np.zeros((size, len(x)))
    for entry, position in pairs:
        pattern[position, entry] = 1
    return jnp.matmul(pattern, x)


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
            markets, demand = self._markets(structure.params(x, known), hint, invert=True), None
        regressions = self._regressions(markets)
        surveys = self._further(x, markets, errors=None)
        linear = self._linear(regressions, known, weighting, surveys, demand)
        coefficients = known.at[structure.hidden].set(linear.values)
        errors = regressions.errors(coefficients)
        custom = self._further(x, markets, errors)
        mean = self._mean(regressions.mean(coefficients), custom, surveys)
        spread, survey = regressions.spread(errors, [part.rows for part in custom], surveys)
        details = self._details(markets, structure.params(x, coefficients), errors, custom + surveys)
        return Moments(
            mean, spread, survey, linear.padded(len(mean)), markets.inverted.all(), markets.delta, details
        )

    def _price_from_demand(
        self, x: Array, known: Array, weighting: Weighting, hint: Array
    ) -> tuple[Markets, Array, Linear]:
        """Invert, take demand's coefficients from its own moments, and price with them."""
        structure, (count, width) = self.structure, self.equations[0].slope.shape
        delta, inverted = self._invert(structure.params(x, known), hint)
        hidden = structure.hidden[structure.hidden < width]
        alone = Regressions(self.equations[:1], [delta], self.sample, structure.unadjusted)
        demand = alone.concentrate(known[:width], hidden, weighting.block(slice(count)))
        known = known.at[hidden].set(demand.values) + _scatter(x, structure.nudges, structure.linear)
        markets = self._markets(structure.params(x, known), delta, invert=False)
        return markets._replace(inverted=inverted), known, demand._replace(values=known[hidden])

    def _regressions(self, markets: Markets) -> Regressions:
        """The equations, with δ and any costs on their left."""
        outcomes = [markets.delta]
        if markets.markups is not None:
            outcomes.append(self._cost_index(self.economy.products.prices - markets.markups))
        return Regressions(self.equations, outcomes, self.sample, self.structure.unadjusted)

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
        blocks = (block_diag(*pair) for pair in zip(demand[1:], supply[1:], strict=True))
        return Linear(jnp.concatenate([demand.values, supply.values]), *blocks)

    def _solved(self, markets: Markets, errors: Sequence[Array] | None) -> Solved:
        xi, omega, *_ = *(errors or ()), None, None
        costs = None if markets.markups is None else self.economy.products.prices - markets.markups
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
        return jnp.concatenate([instruments, *means, *(part.mean for part in surveys)])

    def _details(
        self, markets: Markets, params: Params, errors: Sequence[Array], added: list[Added]
    ) -> Details:
        products, (through_tastes, response) = self.economy.products, markets.slopes
        upward = through_tastes + response * (products.priced.slope(products.prices) @ params.alpha) >= 0
        return Details(
            self._solved(markets, errors), markets.inverted, upward, tuple(part.details for part in added)
        )

    def _invert(self, params: Params, hint: Array) -> tuple[Array, Array]:
        """δ (rows,) and whether each market's inversion converged (markets,)."""

        def one(market: Market, _: Blocks) -> Blocks:
            found = market.invert(self.structure.inversion)
            return Blocks(rows=found.value, markets=found.converged)

        delta, _, inverted = self.economy.map(one, params, hint)
        return delta, inverted

    def _markets(self, params: Params, delta: Array, invert: bool) -> Markets:
        """Everything that needs agents, in one pass: δ, markups and slopes' signs; status; further sums."""

        def one(market: Market, inputs: Blocks) -> Blocks:
            converged = jnp.array(True)
            if invert:
                found = market.invert(self.structure.inversion)
                market, converged = market.with_delta(found.value), found.converged
            own = (market.delta, markups(market) if self.equations[1:] else None, _own_slopes(market))
            parts = [
                part.in_market(market, given)
                for part, given in zip(self.further, _apart(inputs), strict=True)
            ]
            return _together([Blocks(rows=own, markets=converged), *parts])

        own, *collected = _apart(
            self.economy.map(one, params, delta, _together([part.inputs for part in self.further]))
        )
        return Markets(params, own.rows[0], own.rows[1], own.rows[2], own.markets, collected)

    def _cost_index(self, costs: Array) -> Array:
        """(rows,) the left side of the cost equation."""
        floor, prices = self.structure.floor, self.economy.products.prices
        if floor is not None or self.structure.log_costs:
            costs = jnp.maximum(costs, LOWEST_LOG_COST * jnp.abs(prices) if floor is None else floor)
        return jnp.where(self.sample.mask > 0, jnp.log(costs) if self.structure.log_costs else costs, 0.0)


def _own_slopes(market: Market) -> tuple[Array, Array]:
    """∂s/∂p (J,) through tastes, and ∂s/∂δ (J,) for the part through coefficients that are not yet known."""
    response = lax.stop_gradient(own_response(market.choice()))
    marginal = lax.stop_gradient(replace(market, alpha=jnp.zeros_like(market.alpha)).marginal())
    return (response * marginal) @ market.agents.weights, response @ market.agents.weights


def _together(parts: Sequence[Blocks]) -> Blocks:
    return Blocks(*([part[axis] for part in parts] for axis in range(3)))


def _apart(blocks: Blocks) -> list[Blocks]:
    return [Blocks(*part) for part in zip(*blocks, strict=True)]
