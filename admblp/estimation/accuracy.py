"""How far a finer rule of integration would move the estimates, and fitting again until that is little."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
import pandas as pd

from admblp.design.design import Design
from admblp.design.integration.nodes import Integration
from admblp.design.integration.rules import FIRST_DRAWS, Chosen, finer_rule
from admblp.design.portions import Portion, portion_of
from admblp.display.cautions import Caution
from admblp.errors import DataError, ModelError, listing
from admblp.estimation.further import attach
from admblp.estimation.moments.system import System
from admblp.estimation.reporting import report
from admblp.estimation.starting.screening import sample_of_markets, very_large
from admblp.estimation.tasks import Options, Prepared, prepare
from admblp.gmm.estimator import Settings, estimate
from admblp.gmm.moments import Weighting
from admblp.gmm.objectives import Point
from admblp.results.fit import Fit
from admblp.runtime.arrays.namespace import uncompiled
from admblp.runtime.compiling import compiled
from admblp.runtime.trees import Floats

# In standard errors.
TOLERANCE = 0.25
# No rule is refined beyond this many agents in a market, or pairs of a product and an agent.
MOST_AGENTS, MOST_PAIRS = 5_000, 2e8


def design_for(design: Design, vcov: Any, earlier: Any = None) -> Design:
    """Where the rule is ours to choose: that of an `earlier` fit, and draws if `vcov` counts their noise."""
    if not isinstance(rule := design.spec.integration, Chosen):
        return design
    if isinstance(earlier, Fit):
        theirs = earlier.design
        alike = (theirs.heterogeneity.dimensions, theirs.crowding[0])
        if theirs.population.drawn and alike == (design.heterogeneity.dimensions, design.crowding[0]):
            rule = theirs.spec.integration if isinstance(theirs.spec.integration, Chosen) else rule
    if getattr(vcov, "simulation", False) and rule.quadrature:
        rule = Chosen("sobol", FIRST_DRAWS)
    return design if rule == design.spec.integration else design.with_rule(rule)


def accurate_fit(design: Design, options: Options, prepared: Prepared, settings: Settings) -> Fit:
    """Estimate, measure the error of integration, and refine a rule that the user did not name."""
    first: Fit | None = None
    spent = 0
    while True:
        outcome = estimate(prepared.task, settings)
        fit = report(design, prepared, settings, outcome)
        fit.evaluations = spent = spent + fit.evaluations
        if first is not None and first.optima is not None:
            fit.optima = first.optima
            fit.warnings += [own for own in first.warnings if own.code == "single-start-optimum"]
        dimensions, point = design.heterogeneity.dimensions, outcome.found.point
        if not (dimensions and design.population.drawn and point.usable) or fit.interrupted:
            return fit
        (rows, agents), types = design.crowding, 1 + len(design.heterogeneity.odds)
        rule = finer_rule(design.spec.integration, dimensions, rows, agents // types)
        try:
            shift = _shift(design, rule, options, prepared, point, fit)
        except (DataError, ModelError, KeyboardInterrupt) as error:
            return _unmeasured(fit, str(error) or "The check was interrupted.")
        if shift is None:
            return _unmeasured(fit, "Under a finer rule the moments cannot be computed at these parameters.")
        errors = fit.integration_error = (np.abs(shift) / fit.se.where(fit.se > 0)).rename("error")
        # Noise that the standard errors count has its own warning.
        if not errors.max() > TOLERANCE or (
            prepared.vcov.simulation and not design.spec.integration.quadrature
        ):
            return fit
        # A coarse rule may be why a search stalls, but one more try is enough to tell.
        hopeful = fit.converged or fit.given or first is None
        if not (isinstance(design.spec.integration, Chosen) and hopeful and _affordable(design, rule)):
            fit.warnings.append(_too_coarse(design, errors, rule))
            return fit
        design, first = design.with_rule(rule), first or fit
        options = replace(options, start=fit) if settings.search else options
        settings = replace(settings, starts=1, explore=False, checkpoint=None)
        prepared = prepare(design, options, not settings.search)


def _affordable(design: Design, rule: Integration) -> bool:
    agents = design.crowding[0] * rule.size**design.heterogeneity.dimensions if rule.quadrature else rule.size
    return (
        agents <= MOST_AGENTS
        and agents * (1 + len(design.heterogeneity.odds)) * len(design.table) <= MOST_PAIRS
    )


def _unmeasured(fit: Fit, reason: str) -> Fit:
    text = f"The error of integration was not measured. {reason} Compare a fit with more nodes."
    fit.warnings.append(Caution("integration-unchecked", text))
    return fit


def _too_coarse(design: Design, errors: pd.Series, finer: Integration) -> Caution:
    large = errors[errors > TOLERANCE].sort_values(ascending=False)
    named = not isinstance(design.spec.integration, Chosen)
    return Caution(
        "integration-error",
        f"More nodes would matter: a finer rule would move {large.index[0]} by about {large.iloc[0]:.2f} "
        "standard errors"
        + f", and {listing(large.index[1:])} by over {TOLERANCE}" * (len(large) > 1)
        + ". The standard errors leave that out. "
        + ("Leave out `integration`, or name" if named else "Refinement stopped here. To go on, name")
        + f" a finer rule, such as Integration('{finer.kind}', {finer.size}).",
    )


def _shift(
    design: Design, rule: Integration, options: Options, prepared: Prepared, point: Point, fit: Fit
) -> Floats | None:
    """(K,) the first-order change in the estimates under `rule`; None if the moments fail there."""
    delta, system = fit.rows["delta"], prepared.system
    if not system.further and very_large(design) and (small := sample_of_markets(design)):
        sides = [(small.demand, design.demand), (small.supply, design.supply)]
        if all(own is None or own.instruments == whole.instruments for own, whole in sides if whole):
            sampled = design.products.market_ids.isin(small.products.market_ids)
            design, delta = small, delta[sampled[design.markets]]
    # A sample of the markets is too small to divide.
    divided = design is fit.design and prepared.portion.peers.divided
    after = _moments(portion_of(design.with_rule(rule), divided), system, options, point, delta)
    before = (point.moments.mean, point.moments.linear.values)
    if design is not fit.design or options.method == "cue":
        before = _moments(portion_of(design, divided), system, options, point, delta)
    if before is None or after is None:
        return None
    # The linear parameters have answered already; the influence gives the rest of everyone's answer.
    linear = dict(zip(prepared.task.linear_labels, after[1] - before[1], strict=True))
    return fit.influence @ (after[0] - before[0]) + np.array([linear.get(label, 0.0) for label in fit.labels])


def _moments(portion: Portion, system: System, options: Options, point: Point, delta: Floats) -> Any:
    """ḡ (M,) and the concentrated parameters (L,) of `system` on another design, or None if they fail."""
    further = attach(portion.design, options.moments)
    system = System(portion.economy, portion.equations, portion.sample(), further, system.structure)
    matrices: Any = (point.inverse, np.zeros_like(point.inverse))
    weighting = Weighting(*matrices)
    if further:
        found = _compiled_summary(system, point.x, weighting, portion.pad(delta))
    else:
        with uncompiled(), np.errstate(all="ignore"):
            system = jax.tree.map(np.asarray, system)
            at: Any = (point.x, np.zeros(system.structure.linear), portion.pad(delta))
            params = system.structure.params(*at[:2])
            solved, _, inverted = system.economy.invert(params, at[2], system.structure.inversion)
            if not portion.peers.all(inverted.all()):
                return None
            known: Any = None
            system = replace(system, structure=replace(system.structure, inversion=known))
            found = _summary(system, point.x, weighting, solved)
    mean, linear, converged = map(np.asarray, found)
    return (mean, linear) if converged and np.isfinite(mean).all() else None


def _summary(system: System, x: Any, weighting: Weighting, hint: Any) -> tuple[Any, Any, Any]:
    moments = system.moments(x, weighting, hint)
    return moments.mean, moments.linear.values, moments.converged


_compiled_summary = compiled(_summary)
