"""How the moments answer to changes in agents' weights, their nodes and shares, with every parameter held."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from admblp.design.design import Design
from admblp.design.layout import Axis
from admblp.errors import ModelError
from admblp.estimation.moments.system import System
from admblp.gmm.moments import Moments, Weighting
from admblp.gmm.objectives import Point, Surface
from admblp.model.market import Agents
from admblp.runtime.compiling import compiled
from admblp.runtime.trees import Codes, Floats

# One backward pass serves at most this many moments, and returns about this many numbers.
BATCH, CELLS = 8, 2**24
MOST_PROBES = 64
STEP = 1e-4
AGENTS = "agents"


def agents_of(survey: str) -> str:
    """The name of a survey's own agents."""
    return f"agents of {survey}"


class Shock(NamedTuple):
    """Relative errors in n weights or shares, as a linear function of U independent errors of variance one.

    Entry i moves by v_i less the sum of masses·v over its market, where v = sizes·errors[units].
    """

    target: str  # "shares", or whose weights: AGENTS, or a survey's `agents_of`
    axis: Axis
    units: Codes  # (n,) consecutive within a market, where markets are independent
    sizes: Floats  # (n,)
    markets: Codes  # (n,)
    masses: Floats  # (n,)

    @property
    def errors(self) -> int:
        return int(self.units.max()) + 1

    def change(self, errors: Floats) -> Floats:
        """(n,) padded: the relative changes that `errors` (U,) cause."""
        own = self.sizes * errors[self.units]
        return self.axis.pad(own - np.bincount(self.markets, self.masses * own)[self.markets])

    def slope(self, slopes: Floats) -> Floats:
        """(U,) a derivative in the errors, from `slopes` (n,), padded, in the relative changes."""
        own = self.axis.unpad(slopes)
        own = own - self.masses * np.bincount(self.markets, own)[self.markets]
        return np.asarray(np.bincount(self.units, self.sizes * own), dtype=float)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Held:
    """A system at one point, at which nothing is concentrated out."""

    system: System
    x: Array  # (P + L,)
    weighting: Weighting
    hint: Array  # (rows,)
    # For each equation, (rows, L) its regressors' derivatives in the log of the row's share; None if zero.
    tilts: tuple[Array | None, ...]
    zeros: dict[str, Any]  # no change in any shock's target: all the shocks share their programs

    def with_traits(self, traits: dict[str, Floats]) -> "Held":
        """The same with other traits (R, C), padded, for the agents of these names."""
        placed = self.system.economy.plan.place(traits)
        system = _with_agents(self.system, placed, lambda agents, new: agents._replace(traits=new))
        return replace(self, system=system)

    def moments(self, changes: dict[str, Array]) -> Moments:
        """The moments after relative `changes`, by the target of their shock."""
        system = _with_agents(
            self.system, changes, lambda agents, by: agents._replace(weights=agents.weights * (1 + by))
        )
        if (change := changes.get("shares")) is not None:
            products, equations = system.economy.products, list(system.equations)
            for k, (side, tilt) in enumerate(zip(system.equations, self.tilts, strict=True)):
                if tilt is not None:
                    moved = tilt * change[:, None]
                    equations[k] = side._replace(
                        x=side.x + jax.vmap(side.effects.demean, 1, 1)(moved),
                        slope=side.slope + side.z.T @ moved / system.sample.count,
                    )
            products = products._replace(shares=products.shares * (1 + change))
            economy = replace(system.economy, products=products)
            system = replace(system, economy=economy, equations=tuple(equations))
        return system.moments(self.x, self.weighting, self.hint)


def own_surveys(system: System) -> list[Any]:
    """The surveys that have agents of their own."""
    return [part for part in system.further if getattr(part, "economy", None) is not None]


def _with_agents(system: System, values: dict[str, Any], update: Callable[[Agents, Any], Agents]) -> System:
    """The system with `update` applied to each set of agents that `values` names."""

    def changed(owner: Any, name: str) -> Any:
        if name not in values:
            return owner
        return replace(
            owner, economy=replace(owner.economy, agents=update(owner.economy.agents, values[name]))
        )

    further = tuple(changed(part, agents_of(getattr(part, "title", ""))) for part in system.further)
    return replace(changed(system, AGENTS), further=further)


def share_tilts(design: Design) -> tuple[Any, ...]:
    """`Held.tilts`: costs that depend on quantities are measured with the error of the shares."""
    table, supply = design.table, design.spec.supply
    columns = design.spellings("shares")
    columns |= design.spellings(supply.quantity) if supply and supply.quantity else set()
    tilts: list[Any] = []
    for side in filter(None, (design.demand, design.supply)):
        if not side.formula.using(table, columns):
            tilts.append(None)
            continue
        up, down = (
            side.formula.values(table.assign(**{name: table[name].astype(float) * by for name in columns}))
            for by in (1 + 1e-5, 1 - 1e-5)
        )
        tilts.append(design.layout.rows.pad((up - down) / 2e-5))
    return design.layout.plan.place(tuple(tilts))


def hold(surface: Surface, point: Point, tilts: tuple[Any, ...], shocks: list[Shock]) -> Held:
    """The system at `point`, with its concentrated parameters among the searched ones.

    Otherwise they would answer to the noise, and hide the very part of it that moves them.
    """
    system: Any = surface.model
    structure = system.structure
    searched = structure.searched + tuple(enumerate(structure.hidden.tolist(), len(point.x)))
    system = replace(system, structure=replace(structure, searched=searched, nudges=()))
    # JAX cannot differentiate a sharded loop backwards in a placed array that the loop closes over.
    owners = {AGENTS: system} | {agents_of(part.title): part for part in own_surveys(system)}
    shared = {
        name: np.asarray(own.economy.agents.weights) for name, own in owners.items() if own.economy.shared
    }
    system = _with_agents(system, shared, lambda agents, weights: agents._replace(weights=weights))
    x: Any = np.concatenate([point.x, point.moments.linear.values])
    zeros = {shock.target: np.zeros(shock.axis.size) for shock in shocks}
    return Held(system, x, surface.weighting._replace(continuous=None), point.moments.solution, tilts, zeros)


@compiled
def _evaluate(held: Held, changes: dict[str, Array]) -> tuple[Array, Any, Array]:
    moments = held.moments(changes)
    return moments.mean, moments.spread.rows, moments.converged


@compiled
def _pull_back(held: Held, directions: Array) -> dict[str, Array]:
    backward = jax.vjp(lambda changes: held.moments(changes).mean, held.zeros)[1]
    return jax.vmap(backward)(directions)[0]


def evaluate(held: Held, changes: dict[str, Any]) -> tuple[Floats, Floats]:
    """ḡ (M,), and the centred sums (clusters, ≤ M) of the moments that have rows."""
    mean, rows, converged = map(np.asarray, _evaluate(held, held.zeros | changes))
    if not (converged and np.isfinite(mean).all()):
        raise ModelError(
            "The noise of draws and shares cannot be measured here: with other draws or shares, the "
            "inversion fails. Start from smaller taste parameters, raise max_iterations in admblp.Inversion, "
            "or use more draws."
        )
    return mean, rows


def loadings(held: Held, shock: Shock) -> Floats:
    """(U, M) the derivatives of ḡ in a shock's errors, whose cross-product is what it adds to Var(ḡ).

    Where they would not fit in `CELLS`, errors are pooled with random signs, which keeps that unbiased.
    """
    size = len(held.weighting.inverse)
    passes = -(-size // int(np.clip(CELLS // sum(map(len, held.zeros.values())), 1, BATCH)))
    batch = -(-size // passes)
    codes, signs = _pools(shock.errors, max(CELLS // size, 1))
    columns = [
        np.bincount(codes, signs * shock.slope(slopes))
        for directions in np.eye(passes * batch, size).reshape(passes, batch, size)
        for slopes in np.asarray(_pull_back(held, directions)[shock.target])
    ]
    return np.column_stack(columns[:size])


def probes(held: Held, shock: Shock) -> Iterator[Floats]:
    """Changes (clusters, ≤ M) of the rows, whose cross-products add up to what the shock adds to theirs.

    One evaluation moves one error in every market. That is exact for small markets that no fixed effect
    connects; otherwise random signs keep it unbiased.
    """
    count = min(int(np.bincount(shock.markets).max()), shock.errors, MOST_PROBES)
    codes, signs = _pools(shock.errors, count)
    base = evaluate(held, {})[1]
    for code in range(count):
        change = shock.change(signs * (codes == code))
        step = STEP / max(np.abs(change).max(), STEP)
        yield (evaluate(held, {shock.target: step * change})[1] - base) / step


def _pools(errors: int, count: int) -> tuple[Codes, Floats]:
    """Each error's pool, and its sign in it."""
    return np.arange(errors) % count, np.random.default_rng(0).choice([-1.0, 1.0], errors)
