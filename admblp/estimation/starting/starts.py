"""Starting values that need no input, and the natural size of each parameter."""

from typing import NamedTuple

import numpy as np

from admblp.design.checks import cross
from admblp.design.design import Design
from admblp.design.integration.rules import Chosen
from admblp.design.pairs.wide import fingerprints
from admblp.gmm.objectives import Point, Surface
from admblp.gmm.search.factor import Factor
from admblp.gmm.search.space import Space
from admblp.model.tastes import DISTRIBUTIONS
from admblp.runtime.trees import Codes, Floats

# ρ = 1 is a pole of the model, and below zero the model is not consistent with utility maximisation.
RHO_BOUNDS = (0.0, 0.99)


class Guess(NamedTuple):
    """For every label of a design, a start and a plausible size."""

    start: dict[str, float]
    scale: dict[str, float]


def _sizes(matrix: Floats) -> Floats:
    """(K,) each column's standard deviation, or its level if it is constant."""
    spread, level = matrix.std(axis=0), np.abs(matrix).max(axis=0, initial=0.0)
    return np.where(spread > 1e-10 * level, spread, np.where(level > 0, level, 1.0))


def _spreads(traits: Floats) -> Floats:
    """(C,) each column's root mean square, unless a few agents dominate it, as the poorest do 1/income."""
    spreads = np.sqrt(np.mean(traits**2, axis=0))
    for k in np.flatnonzero(np.abs(traits).max(axis=0, initial=0.0) > 10 * spreads):
        sizes = np.abs(traits[:, k])
        usual = np.sqrt(np.mean(np.minimum(sizes, np.quantile(sizes[sizes > 0], 0.95)) ** 2))
        spreads[k] = min(spreads[k], 2 * usual)
    return spreads


def _rises(design: Design, values: Floats) -> bool:
    """Whether a term's `values` (N,) rise with price."""
    return bool(np.cov(values, design.table["prices"].astype(float))[0, 1] > 0)


def _least_sensitivity(design: Design, values: Floats) -> float:
    """The taste for a term with these `values` (N,) at which most logit markups are half of price at most."""
    prices = design.table["prices"].to_numpy(dtype=float)
    slope = abs(np.cov(values, prices)[0, 1]) / (prices.var() or np.inf) or 1.0
    return 2 / slope / (np.quantile(np.abs(prices), 0.25) or np.inf)


def dependent_variable(
    shares: Floats, markets: Codes, nests: Codes | None = None, rho: float | Floats = 0.0
) -> Floats:
    """y (N,): mean utility in the logit or nested logit model (Berry 1994). It is linear in `rho`."""
    y = np.log(shares) - np.log1p(-np.bincount(markets, shares))[markets]
    if nests is None:
        return y
    groups = cross(markets, nests)
    return y - rho * np.log(shares / np.bincount(groups, shares)[groups])


def logit_delta(design: Design, rho: float = 0.0) -> Floats:
    """(N,) mean utilities without random coefficients, and with the same ρ at every level."""
    people, shares = design.population, design.products.shares
    totals = (
        people.weights.sum()
        if people.markets is None
        else np.bincount(people.markets, people.weights)[design.markets]
    )
    nests = design.nests[:, -1] if design.rho_levels else design.nests
    return design.spec.epsilon_scale * dependent_variable(shares / totals, design.markets, nests, rho)


def pairwise_level(design: Design, space: Space) -> Floats:
    """(N,) what the pairwise terms add to a product's utility on average, at the start."""
    psi = [space.start[list(space.labels).index(label)] for label in design.heterogeneity.pairwise.labels]
    return design.pair_sizes.means @ psi if any(psi) else np.zeros(len(design.table))


def _pairwise_guess(design: Design, delta: Floats) -> Guess:
    """Zeros, unless price enters nowhere else: demand must start sloping down, or there are no markups."""
    model, unit = design.heterogeneity, design.spec.epsilon_scale
    if not (labels := model.pairwise.labels):
        return Guess({}, {})
    means, spreads, slopes = design.pair_sizes
    scales = unit / np.where(
        spreads > 1e-10 * _sizes(means), np.maximum(spreads, _sizes(means)), _sizes(means)
    )
    start, scale = dict.fromkeys(labels, 0.0), dict(zip(labels, scales, strict=True))
    if slopes.any() and not (design.priced.names or model.terms.using(design.table, design.price_columns)):
        k, prices = np.flatnonzero(slopes)[0], design.table["prices"].to_numpy(dtype=float)
        least = unit * _least_sensitivity(design, prices) if design.supply else 0.0
        found = design.demand.two_stage(delta, prices[:, None])[-1]
        start[labels[k]] = -max(abs(found), unit / _sizes(prices[:, None])[0], least) / slopes[k]
        scale[labels[k]] = abs(start[labels[k]]) / 2
    return Guess(start, scale)


def plain_guess(design: Design) -> Guess:
    """Tastes that each move utility by about a half, around the logit's estimates."""
    model, traits = design.heterogeneity, design.population.traits
    x = model.terms.values(design.table)
    # A term far from zero, such as a year, moves utility against the outside good by its level.
    sizes, spreads = np.maximum(_sizes(x), np.abs(x.mean(axis=0)) / 10), _spreads(traits)
    sizes, delta = sizes / design.spec.epsilon_scale, logit_delta(design, 0.3 * bool(design.rho_labels))
    start, scale = _pairwise_guess(design, delta)
    for label, (term, trait) in zip(model.labels, model.tastes.entries, strict=True):
        located = DISTRIBUTIONS[model.tastes.distributions[term]].inverse is not None
        scale[label] = 1 / (1.0 if located else sizes[term]) / (spreads[trait] or 1.0)
        start[label] = 0.5 * scale[label] * (term == trait < model.dimensions)
    for label in design.rho_labels:
        start[label], scale[label] = 0.3, 0.3
    for level, label in enumerate(design.rho_levels, 1):
        start[label] = 0.6 * level / (len(design.rho_levels) + 1)
    for label, (value, (low, high)) in design.conduct_parameters.items():
        start[label], scale[label] = value, 0.4 * (high - low) if high < np.inf else max(abs(value), 0.5)
    for label in design.phi_labels:
        start[label], scale[label] = 0.5 * ("," not in label), 0.45

    # The mean effects of terms that are not linear too have to come from their tastes.
    alone = [k for k, name in enumerate(model.terms.names) if name not in design.demand.formula.names]
    priced = model.terms.using(design.table, design.price_columns)
    alone = [k for k in alone if model.terms.names[k] in priced or model.tastes.distributions[k] != "normal"]
    coefficients = design.demand.two_stage(delta, x[:, alone] if alone else None)
    width = len(design.demand.formula.names)
    for term, mean in zip(alone, coefficients[width:], strict=True):
        if model.terms.names[term] in priced:
            if design.priced.names and model.tastes.distributions[term] == "normal":
                continue
            # Demand must start sloping down, or there are no markups.
            rising = _rises(design, x[:, term])
            least = _least_sensitivity(design, x[:, term]) if design.supply else 0.0
            least *= design.spec.epsilon_scale
            mean = (-1 if rising else 1) * max(abs(mean), 1 / sizes[term], least)
        start |= _centred(design, term, mean)
    for label, (term, _) in zip(model.labels, model.tastes.entries, strict=True):
        if label.startswith("mu[") and term not in alone:
            start |= _centred(design, term, 0.5 / sizes[term])
    for label, (term, trait) in zip(model.labels, model.tastes.entries, strict=True):
        if trait in model.tastes.types:
            # Types must start apart for their weights to matter. Later ones mind price more.
            normal = model.tastes.distributions[term] == "normal"
            down = model.terms.names[term] in priced and normal and _rises(design, x[:, term])
            scale[label] = 1 / sizes[term] if normal else 1.0
            start[label] = (
                (-1 if down else 1) * scale[label] * (1 + model.tastes.types.index(trait)) / len(model.odds)
            )
    for label in model.odds:
        start[label], scale[label] = 0.0, 1.0

    linear = np.concatenate([_sizes(side.x) for side in (design.demand, design.supply) if side])
    values = np.pad(coefficients[:width], (0, len(linear) - width))
    for label, value, size in zip(design.linear_labels, values, linear, strict=True):
        start[label], scale[label] = value, max(1 / size, abs(value) / 2)
    if design.supply and "beta[prices]" in start:
        start["beta[prices]"] = -max(abs(start["beta[prices]"]), 0.1 * scale["beta[prices]"])
    return Guess(start, scale)


def _centred(design: Design, term: int, mean: float) -> dict[str, float]:
    """Loadings on demographics that put a term's taste near `mean` for every agent."""
    model, traits = design.heterogeneity, design.population.traits
    entries = zip(model.labels, model.tastes.entries, strict=True)
    own = {label: trait for label, (k, trait) in entries if k == term and trait >= model.dimensions}
    if not own:
        return {}
    columns = traits[:, list(own.values())]
    if (inverse := DISTRIBUTIONS[model.tastes.distributions[term]].inverse) is not None:
        mean = inverse(abs(mean) or 1e-3)
    # A few extreme agents must not decide the loadings of all.
    reach = 3 * _spreads(columns)
    loadings = np.linalg.lstsq(np.clip(columns, -reach, reach), np.ones(len(columns)), rcond=None)[0]
    reached = np.median(columns @ loadings)
    return dict(zip(own, loadings * mean / (reached if reached > 0.1 else 1.0), strict=True))


def factor_of(design: Design, mirrored: bool) -> Factor:
    """Where the σs are among the searched parameters. Unless `mirrored`, their signs are taken to matter."""
    model, people = design.heterogeneity, design.population
    places = [(k, *entry) for k, entry in enumerate(model.tastes.entries) if entry[1] < model.dimensions]
    markets = np.zeros(len(people.weights), dtype=int) if people.markets is None else people.markets

    def means(values: Floats) -> Floats:
        return np.bincount(markets, people.weights * values) / np.bincount(markets, people.weights)

    # A flip leaves the mean of an arbitrary function unchanged only if it leaves the agents unchanged.
    frequencies = np.cos(np.arange(people.traits.shape[1])) / _sizes(people.traits)
    phase, asymmetry = 1 + people.traits @ frequencies, np.zeros(model.dimensions)
    if model.pairwise.given and design.agent_table is not None:
        marks = fingerprints(design.agent_table, model.pairwise.given)[people.rows]
        phase = phase + marks / _sizes(marks[:, None])
    for k, nodes in enumerate(people.traits.T[: model.dimensions]):
        changes = means(np.sin(phase) - np.sin(phase - 2 * frequencies[k] * nodes))
        if (size := np.sqrt(np.mean(changes**2 + means(nodes) ** 2))) > 1e-10 or not mirrored:
            asymmetry[k] = max(size, 1e-6)
    entries, rows, columns = np.array(places, dtype=int).reshape(-1, 3).T
    return Factor(
        entries, rows, columns, asymmetry, people.drawn and isinstance(design.spec.integration, Chosen)
    )


def with_positive_costs(design: Design, space: Space, surface: Surface, point: Point) -> Point:
    """A point like this one, with demand made elastic enough for every marginal cost to have a logarithm."""
    model, prices = design.heterogeneity, design.net_prices
    priced = model.terms.using(design.table, design.price_columns)
    scaled, shifted = np.isin(space.labels, [f"beta[{name}]" for name in design.priced.names]), 0 * point.x
    for k, (term, _) in enumerate(model.tastes.entries):
        if model.terms.names[term] in priced:
            scaled[k], shifted[k] = (
                model.tastes.distributions[term] == "normal",
                model.labels[k].startswith("mu["),
            )
    pairwise = model.pairwise.of_products.using(design.table, design.price_columns)
    scaled |= np.isin(space.labels, [f"psi[{name}]" for name in pairwise])
    for _ in range(5):
        margin = np.max(design.layout.rows.unpad(point.moments.details.solved.markups) / prices)
        if not margin > 0.9:
            break
        ratio = min(margin / 0.8, 2.0)
        x = np.where(space.free, point.x * ratio**scaled + shifted * np.log(ratio), point.x)
        if not (moved := surface(np.clip(x, space.lower, space.upper), point)).usable:
            break
        point = moved
    return point
