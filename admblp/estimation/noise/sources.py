"""Noise in the moments from integration draws and from sampled shares.

Noise that is independent across markets is in the residuals too, so the observations' covariance holds some
of it: each row's own under robust errors, a whole market's under clusters of markets. That overlap is taken
out of the part named "data", and each source is then counted once, in full.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from admblp.design.checks import cross, numeric, places
from admblp.design.design import Design
from admblp.display.cautions import Caution
from admblp.errors import DataError, ModelError, listing
from admblp.estimation.noise.crowds import SMALLEST_SAMPLE, Crowd, Draws, node_error, own_draws, read_draws
from admblp.estimation.noise.perturbations import (
    AGENTS,
    Held,
    Shock,
    evaluate,
    hold,
    loadings,
    own_surveys,
    probes,
    share_tilts,
)
from admblp.gmm.clustering import nested, smaller, ways
from admblp.gmm.estimates import Estimates
from admblp.gmm.objectives import Point, Surface
from admblp.gmm.vcov import Variance
from admblp.runtime.trees import Floats

LEAST_REPLICATES, REPLICATES_PER_MOMENT = 128, 4
# The share of a variance from which simulation noise is worth a warning.
NOTABLE = 0.2


class Part(NamedTuple):
    """One source's N·Var(ḡ), and how much of that the observations' covariance already holds."""

    total: Floats  # (M, M)
    overlap: Floats  # (M, M)


def noise_of(
    design: Design, vcov: Variance, moments: Any = None
) -> Callable[[Surface, Point], dict[str, Floats]] | None:
    """The parts (M, M) of N·Var(ḡ) that `vcov` asks for, as a function of a point; None if there are none."""
    if not vcov.further_noise:
        return None
    draws = read_draws(design, moments) if vcov.simulation else None
    counted = None if vcov.share_samples is None else _share_shock(design, vcov.share_samples)
    tilts = share_tilts(design) if counted else (None,) * len(design.equations)
    shocks = [shock for shock in (counted, *(own.shock for own in draws or ())) if shock]

    def noise(surface: Surface, point: Point) -> dict[str, Floats]:
        held = hold(surface, point, tilts, shocks)
        sources = {"simulation": _simulation(design, held, draws)} if draws else {}
        if counted:
            sources["share sampling"] = [_linear(design, [held], counted)]
        zero = np.zeros_like(point.inverse)
        found = {name: sum((part.total for part in parts), zero) for name, parts in sources.items()}
        overlap = sum((part.overlap for parts in sources.values() for part in parts), zero)
        if overlap.any():
            # The residuals cannot hold more noise than they have variance.
            found["data"] = -smaller(overlap, point.moments.spread.centred)
        return found

    return noise


def _share_shock(design: Design, samples: float | str) -> Shock:
    """The multinomial error of shares that were counted from `samples` consumers in each market."""
    table, markets, shares = design.table, design.markets, design.products.shares
    sizes = numeric(table, samples) if isinstance(samples, str) else np.full(len(table), float(samples))
    first = sizes[np.unique(markets, return_index=True)[1]][markets]
    if (bad := ~(sizes > 1) | ~np.isclose(sizes, first, rtol=1e-9, atol=0)).any():
        raise DataError(
            f"'{samples}' must be above 1 and the same within a market, and is not in {places(table, bad)}. "
            "Give share_samples the number of consumers counted in each market, with those who bought none."
        )
    # In this order the result does not depend on that of the user's rows.
    units = np.argsort(np.lexsort((*design.demand.z.T[:1], shares, markets)))
    # These masses make a square root of diag(S) − SS′.
    masses = shares / (1 + np.sqrt(1 - np.bincount(markets, shares)))[markets]
    return Shock("shares", design.layout.rows, units, 1 / np.sqrt(sizes * shares), markets, masses)


def _simulation(design: Design, held: Held, draws: list[Draws]) -> list[Part]:
    if len(draws) != 1 + len(own_surveys(held.system)):
        raise ModelError("To count the simulation noise of a survey's own agents, pass `moments` as a list.")
    redrawn = [own.crowd for own in draws if own.redrawn]
    parts = [_replicated(design, held, redrawn)] if redrawn else []
    for crowd, shock, twice in draws:
        if shock is not None:
            # The nodes' noise is counted above. What two sets of them have in common is the demographics'.
            other = [held.with_traits({crowd.name: crowd.redraw(0)})] if twice else []
            parts.append(_linear(design, [held, *other], shock))
    return parts


def _linear(design: Design, versions: Sequence[Held], shock: Shock) -> Part:
    """The noise of a shock, to first order: for shared draws, Σ_h of Hong, Li and Li (2019)."""
    count = len(design.table)
    total = count * _common([[loadings(held, shock) for held in versions]])
    reach = np.bincount(shock.units[np.unique(cross(shock.units, shock.markets), return_index=True)[1]]).max()
    if shock.target != "shares" and (shock.target != AGENTS or reach == shock.markets.max() + 1):
        return Part(total, 0 * total)
    if reach == 1 and _clusters_hold_markets(design, versions[0]):
        return _part(total, None, versions[0])
    seen = _common(zip(*(probes(held, shock) for held in versions), strict=True))
    return _part(total, seen / count, versions[0])


def _replicated(design: Design, held: Held, crowds: list[Crowd]) -> Part:
    """The noise of the nodes, from the spread of the moments over other randomisations of them."""
    count, first = len(design.table), crowds[0]
    separate = first.name == AGENTS and not first.integration.shared and design.markets.any()
    replicates = max(LEAST_REPLICATES, REPLICATES_PER_MOMENT * len(held.weighting.inverse))
    seen: Any = 0.0
    means, last = [], None
    for replicate in range(replicates):
        mean, rows = evaluate(held.with_traits({one.name: one.redraw(replicate) for one in crowds}), {})
        means.append(mean)
        if separate and last is not None:
            seen += (rows - last).T @ (rows - last) / (2 * (replicates - 1) * count)
        last = rows
    total = count * np.atleast_2d(np.cov(means, rowvar=False))
    if not separate:
        return Part(total, 0 * total)
    return _part(total, None if _clusters_hold_markets(design, held) else seen, held)


def _clusters_hold_markets(design: Design, held: Held) -> bool:
    """Whether each market lies in one cluster. Lags and a user's rows mix markets, so not with them."""
    system = held.system
    if system.sample.clusters is None or design.spec.timing or any(part.has_rows for part in system.further):
        return False
    return any(nested(design.markets, own) for own in ways(design.layout.rows.unpad(system.sample.clusters)))


def _part(total: Floats, seen: Any, held: Held) -> Part:
    """A source, of which the covariance of the moments with rows holds `seen` (≤ M, ≤ M); None for all.

    The overlap is at most the source, so that counting noise never shrinks a variance.
    """
    size = sum(side.z.shape[1] for side in held.system.equations) if seen is None else len(seen)
    overlap = total[:size, :size] if seen is None else smaller(seen, total[:size, :size])
    return Part(total, np.pad(overlap, (0, len(total) - size)))


def _common(blocks: Iterable[Sequence[Floats]]) -> Floats:
    """(M, M) the sum over blocks of A′A; for blocks that hold two versions (n, M), of A′B, kept positive."""
    both: Any = 0.0
    apart: Any = 0.0
    for first, *others in blocks:
        gap = (first - others[0]) / 2 if others else first[:0]
        middle = first - gap if others else first
        both, apart = both + middle.T @ middle, apart + gap.T @ gap
    return both - smaller(both, apart) if np.any(apart) else both


def draw_count(design: Design) -> float:
    """How many independent draws, or randomisations, estimate the simulation noise."""
    shock = own_draws(design).shock
    return LEAST_REPLICATES if shock is None else shock.errors


def advice(design: Design, estimates: Estimates) -> list[Caution]:
    """Warnings that more draws would matter. It compiles nothing."""
    if "simulation" not in estimates.noise:
        # The error of nodes that were drawn here is measured against a finer rule instead.
        return [] if design.population.drawn else _suspicion(design, estimates)
    shares = estimates.variance_shares()["simulation"].dropna().sort_values(ascending=False)
    if not len(noisy := shares[shares > NOTABLE]):
        return []
    text = (
        f"More draws would matter: simulation noise is {noisy.iloc[0]:.0%} of the variance of "
        + noisy.index[0]
        + f", and over {NOTABLE:.0%} of that of {listing(noisy.index[1:])}" * (len(noisy) > 1)
        + ". The standard errors count it. It falls at least in proportion to the number of draws; Sobol "
        "nodes, or draws for each market, lower it further."
    )
    people = design.population
    if people.rows is not None and (not people.drawn or people.rows.max() + 1 >= SMALLEST_SAMPLE):
        text += " The rows of the agent table were taken to be independent draws."
    return [Caution("simulation-noise-large", text)]


def _suspicion(design: Design, estimates: Estimates) -> list[Caution]:
    """A rough check: nodes that miss their mean by e move a taste's mean by σ·e, and σ by σ·e/√2."""
    model, params, se = design.heterogeneity, estimates.params, estimates.se
    limits = {}
    for term, distribution in zip(model.terms.names, model.tastes.distributions, strict=True):
        location = f"{'beta' if distribution == 'normal' else 'mu'}[{term}]"
        sigma = abs(params.get(f"sigma[{term}]", 0.0))
        for label, effect in ((location, sigma), (f"sigma[{term}]", sigma / np.sqrt(2))):
            if effect and label in se and se[label] > 0:
                limits[label] = np.sqrt(NOTABLE / (1 - NOTABLE)) * se[label] / effect
    error = node_error(design, min(limits.values())) if limits and estimates.converged else 0.0
    if not (suspects := [label for label, limit in limits.items() if error > limit]):
        return []
    return [
        Caution(
            "simulation-noise-suspected",
            "More draws may matter: the error of the nodes is not small beside the standard errors of "
            f"{listing(suspects)}, which leave it out. Use more draws, or count it with "
            "vcov=admblp.Vcov(simulation=True).",
        )
    ]
