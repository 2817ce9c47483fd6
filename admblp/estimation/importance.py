"""Agents drawn in proportion to their chance of buying (Berry, Levinsohn and Pakes 1995)."""

from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
from jax.tree_util import Partial

from admblp.analysis.people import describe, in_every_market
from admblp.analysis.units import agent_axis
from admblp.design.design import Design
from admblp.design.integration.nodes import Integration
from admblp.design.people.agents import populate
from admblp.errors import DataError, ModelError
from admblp.estimation.first_fit import baseline_at
from admblp.model.market import Market
from admblp.results.fit import Fit
from admblp.runtime.arrays.namespace import uncompiled
from admblp.runtime.blocks import Blocks
from admblp.runtime.trees import Codes, Floats

# Drawn nodes give at least so many candidates for each agent that is kept, and in all.
CANDIDATES_EACH, LEAST_CANDIDATES = 8, 2048
# More than that stop at so many in a market, or so many pairs with a product.
MOST_CANDIDATES, MOST_PAIRS = 65_536, 20_000_000
# This part of the sample follows the population, which bounds the weights (Hesterberg 1995).
DEFENSIVE = 0.1


def _buying(market: Market, _: Blocks) -> Blocks:
    return Blocks(agents=(market.agents.weights, market.choice().inside.sum(axis=0)))


def importance_design(design: Design, fit: Fit, draws: int, seed: int) -> Design:
    """See `Problem.importance_sampling`."""
    if not isinstance(draws, Integral) or draws < 2:
        raise ModelError(f"draws is how many agents to keep in each market, at least 2, not {draws!r}.")
    if design.population.drawn:
        design = design.with_rule(Integration("sobol", _candidates(design, draws), seed))
    types = 1 + len(design.heterogeneity.odds)
    if (most := design.crowding[1] // types) <= draws or (design.population.weights < 0).any():
        raise ModelError(
            f"Importance sampling keeps {draws:,} of a market's agents, so it needs more than that, with no "
            f"negative weights; there are {most:,}. Give the problem more agents, or let it draw their nodes."
        )
    base = baseline_at(design, fit, "Importance sampling")
    demand, axis = base.demand(base.products()), agent_axis(design, base.layout)
    with uncompiled():
        found = demand.economy.map(
            Partial(_buying), demand.params(base.values), base.delta.at(base.values)["delta"]
        )
    # Everyone appears once as each discrete type, and is drawn as all of them.
    weights, buying = (axis.unpad(part).reshape(-1, types) for part in found.agents)
    weights, sales = weights.sum(axis=1), np.sum(weights * buying, axis=1)
    members, markets = (part[::types] for part in in_every_market(design))
    rows = 0 * members if design.population.rows is None else design.population.rows[members]
    rng, kept, masses = np.random.default_rng(seed), [], []
    for own in np.split(np.arange(len(markets)), np.flatnonzero(np.diff(markets)) + 1):
        own = own[weights[own] > 0]
        chosen, mass = _resample(weights[own], sales[own], rows[own], draws, rng)
        kept.append(own[chosen])
        masses.append(mass)
    at = np.concatenate(kept)
    table = describe(design, members[at], markets[at]).assign(weights=np.concatenate(masses))
    return _with_agents(design, table)


def _candidates(design: Design, draws: int) -> int:
    """How many nodes to choose from. The fewer people buy, the further out in the tails they are."""
    buyers = np.median(np.bincount(design.markets, design.products.shares))
    wanted = min(2 * draws / buyers, MOST_CANDIDATES, MOST_PAIRS / len(design.table))
    return 1 << (max(int(wanted), CANDIDATES_EACH * draws, LEAST_CANDIDATES) - 1).bit_length()


def _resample(
    weights: Floats, sales: Floats, rows: Codes, draws: int, rng: np.random.Generator
) -> tuple[Codes, Floats]:
    """Some of the candidates (I,), each listed once, with weights that keep their total."""
    chances = (1 - DEFENSIVE) * sales / sales.sum() + DEFENSIVE * weights / weights.sum()
    # Evenly spaced along the chance of buying, within each row of demographics if there are few of them.
    order = np.lexsort((sales / weights, rows * (2 * len(np.unique(rows)) <= draws)))
    points = np.searchsorted(np.cumsum(chances[order]), (rng.random() + np.arange(draws)) / draws)
    chosen, counts = np.unique(order[points.clip(max=len(order) - 1)], return_counts=True)
    ratios = weights[chosen] / chances[chosen] / draws
    # What is left over goes to the heaviest agents, who hardly buy.
    excess = (weights.sum() - counts @ ratios) / (counts @ ratios**2)
    masses = counts * ratios * np.maximum(1 + excess * ratios, 0.1)
    return chosen, masses * weights.sum() / masses.sum()


def _with_agents(design: Design, table: Any) -> Design:
    spec = replace(design.spec, integration=Integration())
    people = populate(table, design.products, design.heterogeneity, spec.integration)
    other = Design(spec, design.products, table, design.compute, people)
    traits = (own.heterogeneity.demographics.columns for own in (design, other))
    if other.labels != design.labels or next(traits) != next(traits):
        raise DataError("Some category of the agents is missing among those that were drawn. Use more draws.")
    other.notes = [note for note in design.notes if note not in people.notes] + people.notes
    return other
