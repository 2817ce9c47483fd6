"""Which agents are random draws, and which markets share them."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from admblp.design.checks import cross
from admblp.design.design import Design
from admblp.design.integration.nodes import Integration
from admblp.design.layout import Axis, arrange, ranks
from admblp.design.pairs.wide import fingerprints
from admblp.design.people.agents import Population, populate, read_agents
from admblp.design.people.heterogeneity import Heterogeneity
from admblp.design.products import ProductTable
from admblp.errors import ModelError
from admblp.estimation.micro.statistics import MicroMoment, Survey
from admblp.estimation.micro.surveys import covered_markets, own_agents
from admblp.estimation.noise.perturbations import AGENTS, Shock, agents_of
from admblp.runtime.trees import Codes, Floats

# A table of demographics with fewer rows in every market is a list of types, not a sample.
SMALLEST_SAMPLE = 20


@dataclass(frozen=True)
class Crowd:
    """The agents of a problem or of one of its surveys, and how they were made."""

    name: str
    table: pd.DataFrame | None
    products: ProductTable
    model: Heterogeneity
    integration: Integration
    people: Population
    axis: Axis | None

    @property
    def quadrature(self) -> bool:
        if not (dimensions := self.model.dimensions):
            return False
        return self.integration.quadrature if self.people.drawn else _is_quadrature(self.people, dimensions)

    def redraw(self, replicate: int) -> Floats:
        """(R, C) padded: the traits under another, independent randomisation of the nodes."""
        seed = np.random.SeedSequence([self.integration.seed, replicate + 1]).generate_state(1, np.uint64)[0]
        people = populate(self.table, self.products, self.model, replace(self.integration, seed=int(seed)))
        return people.traits if self.axis is None else self.axis.pad(people.traits)


class Draws(NamedTuple):
    """The randomness in a crowd."""

    crowd: Crowd
    shock: Shock | None  # independent draws, whose effect is a derivative in their weights
    redrawn: bool  # whether the nodes' own effect is measured by drawing them again


def own_draws(design: Design) -> Draws:
    """The randomness in a design's own agents."""
    own = (design.agent_table, design.products, design.heterogeneity, design.spec.integration)
    return _draws(Crowd(AGENTS, *own, design.population, design.layout.agents))


def read_draws(design: Design, moments: Any = None) -> list[Draws]:
    """How to measure the simulation noise of a design and of its surveys. Quadrature is refused."""
    integration, listed = design.spec.integration, moments if isinstance(moments, Iterable) else [moments]
    surveys = dict.fromkeys(moment.survey for moment in listed if isinstance(moment, MicroMoment))
    found = [own_draws(design)]
    found += [_draws(_survey_crowd(design, survey)) for survey in surveys if survey.agents is not None]
    if found[0].crowd.quadrature and not any(draws.shock or draws.redrawn for draws in found):
        rule = f"Integration('{integration.kind}')" if design.population.drawn else "The agent table"
        raise ModelError(
            f"{rule} is a quadrature rule, whose error is a fixed bias and not simulation noise, so it has "
            "no variance to count. Leave out simulation=True and check that a larger rule gives the same "
            "estimates, or integrate with draws, such as Integration('sobol', 512)."
        )
    return found


def _survey_crowd(design: Design, survey: Survey) -> Crowd:
    table: Any = read_agents(survey.agents, design.spec)
    codes, whole = covered_markets(design, survey, table), design.products
    rows, markets, people = own_agents(design, survey, table, codes)
    products = whole._replace(markets=markets, market_ids=whole.market_ids[codes], shares=whole.shares[rows])
    compute = replace(design.compute, devices=len(design.layout.plan.devices))
    axis = None if people.markets is None else arrange(markets, people.markets, compute).agents
    integration = survey.integration or design.spec.integration
    return Crowd(agents_of(survey.name), table, products, design.heterogeneity, integration, people, axis)


def _draws(crowd: Crowd) -> Draws:
    people, dimensions = crowd.people, crowd.model.dimensions
    # Types are enumerated, not drawn.
    markets, demographics = (
        _market_codes(people),
        np.delete(people.traits, list(crowd.model.tastes.types), 1)[:, dimensions:],
    )
    if (given := crowd.model.pairwise.given) and crowd.table is not None:
        demographics = np.column_stack([demographics, fingerprints(crowd.table, given)[people.rows]])
    varied = bool((demographics != demographics[:1]).any())
    if crowd.quadrature and not people.drawn:
        return Draws(crowd, None, False)
    sampled = _row_units(people, demographics) if varied else None
    if dimensions and (not people.drawn or (crowd.integration.kind == "monte_carlo" and not varied)):
        units = _node_units(people, dimensions)
        if sampled is not None and _repeated(sampled, markets) and not _repeated(units, markets):
            units = sampled
        return Draws(crowd, _weight_shock(crowd, units), False)
    shock = None if sampled is None else _weight_shock(crowd, sampled)
    return Draws(crowd, shock, bool(dimensions) and not crowd.quadrature)


def _market_codes(people: Population) -> Codes:
    """(R,) each agent's market; zero if one set serves them all."""
    return np.zeros(len(people.weights), dtype=int) if people.markets is None else people.markets


def _is_quadrature(people: Population, dimensions: int) -> bool:
    """Whether unequal weights give the first market's nodes exactly the moments of a standard normal."""
    first = _market_codes(people) == 0
    weights, nodes = people.weights[first], people.traits[first, :dimensions]
    exact = np.abs(weights @ nodes).max() < 1e-6 and np.abs(weights @ nodes**2 - 1).max() < 1e-4
    return bool((weights < 0).any() or (exact and np.ptp(weights) > 0))


def _keys(values: Floats) -> Floats:
    """(R,) numbers that are equal where the rows of (R, C) are."""
    return sum((column * np.exp(k / 7) for k, column in enumerate(values.T)), np.zeros(len(values)))


def _node_units(people: Population, dimensions: int) -> Codes:
    """(R,) a code for each distinct node: a draw is the same draw wherever it appears."""
    markets = _market_codes(people)
    units = np.unique(_keys(people.traits[:, :dimensions]), return_inverse=True)[1]
    return units if _repeated(units, markets) else cross(markets, units)


def _row_units(people: Population, demographics: Floats) -> Codes | None:
    """(R,) a code for each sampled row of demographics; None for a list of types.

    Demographics are often discrete, so rows are the same draw only where a market's whole sample repeats.
    """
    assert people.rows is not None
    markets = _market_codes(people)
    _, first, copies = np.unique(cross(markets, people.rows), return_index=True, return_inverse=True)
    markets, keys = markets[first], _keys(demographics[first])
    sizes = np.bincount(markets)
    if sizes.max() < SMALLEST_SAMPLE:
        return None
    order, positions = np.lexsort((keys, markets)), np.empty(len(keys), dtype=int)
    positions[order] = ranks(markets[order])
    samples = np.unique(np.bincount(markets[order], np.cos(keys[order])), return_inverse=True)[1]
    if samples.any() and len(np.unique(keys)) < SMALLEST_SAMPLE:
        # Samples of a few values coincide by chance.
        samples = np.arange(len(sizes))
    return cross(samples[markets], positions)[copies]


def _repeated(units: Codes, markets: Codes) -> bool:
    """Whether markets share draws, beyond a few that rounding made equal."""
    return bool(units.max() + 1 < 0.99 * (cross(markets, units).max() + 1))


def _weight_shock(crowd: Crowd, units: Codes) -> Shock:
    """The sampling error of agents that are draws, with these codes (R,), as an error in their weights."""
    markets, weights = _market_codes(crowd.people), crowd.people.weights
    totals, sizes = np.bincount(markets, weights)[markets], np.bincount(markets)[markets]
    # Weights that sum to one would do so in any other sample; importance weights would not.
    masses = np.where(np.abs(totals - 1) < 1e-3, weights / totals, 1 / sizes)
    axis = crowd.axis or Axis(np.arange(len(units)), len(units))
    return Shock(crowd.name, axis, units, np.ones(len(units)), markets, masses)


def node_error(design: Design, least: float) -> float:
    """About how far the nodes of all markets miss a normal's first moments: 1/√R for R independent draws.

    It is zero if below `least`, which spares a large table from being sorted.
    """
    people, dimensions = design.population, design.heterogeneity.dimensions
    totals = np.bincount(_market_codes(people), people.weights)
    if not dimensions or np.abs(totals - 1).max() > 1e-3:
        return 0.0
    weights, nodes = people.weights / totals.sum(), people.traits[:, :dimensions]
    squares = nodes * nodes
    mean, second, third = weights @ nodes, weights @ squares, weights @ (squares * nodes)
    # The means of Hermite polynomials of variance one.
    miss = np.sqrt(np.mean(mean**2 + (second - 1) ** 2 / 2 + (third - 3 * mean) ** 2 / 6) / 3)
    if miss < least:
        return 0.0
    # Nodes that the user gave may not be meant as normal, so the miss is capped at that of plain draws.
    plain = np.linalg.norm(np.bincount(np.unique(_keys(nodes), return_inverse=True)[1], weights))
    return float(min(miss, plain))
