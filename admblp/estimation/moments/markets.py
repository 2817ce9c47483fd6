"""One pass over the markets, for all that the moments need from agents: δ, markups and surveys' sums."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
from jax import Array
from jax.tree_util import Partial

from admblp.estimation.protocol import Further
from admblp.model.choice import own_response
from admblp.model.conduct import markups
from admblp.model.economy import Economy
from admblp.model.inversion import Inversion
from admblp.model.market import Market, Params
from admblp.runtime.arrays.namespace import xp
from admblp.runtime.blocks import Blocks
from admblp.runtime.kernels import ALWAYS, worth_compiling
from admblp.runtime.trees import static

# The passes over products and agents that a whole fit makes for each direction.
FIT_PASSES = 250
# More data sets of one shape than this are a simulation study, which one compilation serves.
FEW_DATA_SETS = 3
# With more pairs of products than this, a search over nested markups repays a kernel.
FEW_PAIRS = 3e5
_small_data: dict[Hashable, set[int]] = {}


class Markets(NamedTuple):
    """All that takes agents to compute."""

    params: Params
    delta: Array  # (rows,)
    markups: Array | None  # (rows,)
    slopes: tuple[Array, Array]  # (rows,) as `_own_slopes` gives them
    inverted: Array  # (markets,) bool
    collected: list[Blocks]  # for each of the further moments


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Pass:
    """The pass in one market."""

    further: tuple[Further, ...]
    supply: bool = static()
    inversion: Inversion | None = static()  # None if δ is known

    def __call__(self, market: Market, inputs: Blocks, trusted: Array | None = None) -> Blocks:
        converged = xp.array(True)
        if self.inversion is not None:
            found = market.invert(self.inversion, trusted)
            market, converged = market.with_delta(found.value), found.converged
        own = (market.delta, markups(market) if self.supply else None, _own_slopes(market))
        parts = [
            part.in_market(market, given) for part, given in zip(self.further, _apart(inputs), strict=True)
        ]
        return _together([Blocks(rows=own, markets=converged), *parts])

    def quickly(self, market: Market, inputs: Blocks) -> tuple[Blocks, Blocks]:
        """What the moments' mean moves with, and everything; without the inversion's safeguard."""
        given, trusted = inputs.markets
        found = self(market, inputs._replace(markets=given), trusted)
        return Blocks(found.rows[0][:2], None, [sums[0] for sums in found.markets[1:]]), found


def _markets(params: Params, found: Blocks) -> Markets:
    own, *collected = _apart(found)
    return Markets(params, own.rows[0], own.rows[1], own.rows[2], own.markets, collected)


def solve(
    economy: Economy,
    params: Params,
    delta: Array,
    supply: bool,
    further: tuple[Further, ...],
    inversion: Inversion | None,
) -> Markets:
    """The markets, from `delta` (rows,): a start for the `inversion`, or without one the solution."""
    inputs = _together([part.inputs for part in further])
    return _markets(params, economy.map(_Pass(further, supply, inversion), params, delta, inputs))


class Moves(NamedTuple):
    """Derivatives in D directions."""

    delta: Array  # (rows, D)
    markups: Array | None  # (rows, D)
    sums: list[Array]  # (markets, parts, D) for each survey


def linearise(
    economy: Economy,
    params: Params,
    directions: Params,
    hint: Array,
    supply: bool,
    surveys: Sequence[Any],
    inversion: Inversion,
) -> tuple[Markets, Moves]:
    """The markets and their derivatives along `directions` (..., D), under `uncompiled()`.

    Nothing is compiled where NumPy would finish a whole fit sooner: without tastes, δ has a closed form.
    """
    whole = params
    if not supply:
        economy = economy.without_prices()
        params, directions = (own._replace(alpha=own.alpha[:0]) for own in (params, directions))
    inputs = _together([part.inputs for part in surveys])
    function = Partial(_Pass.quickly, _Pass(tuple(part.lean for part in surveys), supply, inversion))
    passes = (1.0 + directions.tastes.shape[1]) * (1 + 4 * supply)
    if surveys or _earns_a_kernel(economy, passes, bool(len(params.tastes)), supply):
        passes = ALWAYS

    def attempt(delta: Array, trusted: Array, only: Any) -> tuple[Blocks, Array]:
        extra = inputs._replace(markets=(inputs.markets, trusted))
        found = economy.map(function, params, delta, extra, passes=passes, only=only, directions=directions)
        return found, found.markets[1][0]

    if passes < ALWAYS and len(params.tastes):
        # NumPy goes over the markets once for each direction, so δ is found beforehand.
        delta, _, inverted = economy.invert(params, hint, inversion)
        rows, agents, markets = attempt(delta, inverted, None)[0]
    else:
        rows, agents, markets = economy.safeguarded(params, hint, inversion, attempt)
    return _markets(whole, Blocks(rows[1], agents[1], markets[1])), Moves(rows[0][0], rows[0][1], markets[0])


def _earns_a_kernel(economy: Economy, passes: float, tastes: bool, supply: bool) -> bool:
    """The answer stays the same for the same data, so that a change of specification compiles nothing."""
    if not tastes:
        pairs = sum(size.markets * size.products**2 for size in economy.plan.classes)
        return supply and economy.products.nests is not None and pairs > FEW_PAIRS
    # Without nests a kernel is compiled so soon that the second specification repays it.
    if economy.products.nests is None or worth_compiling(economy.plan, FIT_PASSES * (1 + passes)):
        return True
    seen = _small_data.setdefault((economy.plan, economy.tastes), set())
    mark = hash(economy.products.shares.tobytes())
    if len(seen) < FEW_DATA_SETS:
        seen.add(mark)
    return mark not in seen


def _own_slopes(market: Market) -> tuple[Array, Array]:
    """∂s/∂p (J,) through tastes, and ∂s/∂δ (J,) for the part through coefficients that are not yet known."""
    response = xp.stop_gradient(own_response(market.choice()))
    marginal = xp.stop_gradient(replace(market, alpha=xp.zeros_like(market.alpha)).marginal())
    return (response * marginal) @ market.agents.weights, response @ market.agents.weights


def _together(parts: Sequence[Blocks]) -> Blocks:
    return Blocks(*([part[axis] for part in parts] for axis in range(3)))


def _apart(blocks: Blocks) -> list[Blocks]:
    return [Blocks(*part) for part in zip(*blocks, strict=True)]
