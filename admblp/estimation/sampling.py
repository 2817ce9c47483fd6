"""Laplace-type estimation of a demand model: what is sampled, within which bounds, and on which devices."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from admblp.design.design import Design
from admblp.estimation.reporting import report
from admblp.estimation.tasks import Options, Prepared, prepare
from admblp.gmm.estimator import Settings
from admblp.gmm.functions import settings_for
from admblp.gmm.sampling.chains import Schedule
from admblp.gmm.sampling.density import QuasiLikelihood
from admblp.gmm.sampling.optimum import find_optimum
from admblp.gmm.sampling.priors import read_priors, within_support
from admblp.gmm.sampling.sampler import draw
from admblp.gmm.search.space import read_bounds
from admblp.results.posterior import Posterior


def _natural_bounds(design: Design) -> dict[str, tuple[float, float]]:
    bounds = dict.fromkeys(design.heterogeneity.deviations, (0.0, np.inf))
    common = not design.heterogeneity.every_term.using(design.table, design.price_columns)
    if design.supply and common and list(design.priced.names) == ["prices"]:
        # Markups have a pole at zero, and beyond it they are negative.
        bounds["beta[prices]"] = (-np.inf, 0.0)
    return bounds


def _prepare(design: Design, options: Options, prior: Any) -> tuple[Prepared, dict[str, Any]]:
    """The task to sample, and the user's priors by label."""
    plain = prepare(design, options)
    given, space = read_priors(prior, plain.labels, options.fixed), plain.task.space
    free = [k for k, label in enumerate(space.labels) if space.free[k]]
    kept = [k for k, label in enumerate(space.labels) if k in free or label in design.rho_labels]
    bounds = {space.labels[k]: (space.lower[k], space.upper[k]) for k in kept}
    natural = _natural_bounds(design)
    bounds |= {label: pair for label, pair in natural.items() if label in bounds}
    bounds |= {
        label: pair
        for label, pair in read_bounds(options.bounds, plain.labels, natural).items()
        if label not in design.rho_labels
    }
    start = {label: space.start[k] for k, label in enumerate(space.labels) if label in plain.given}
    for label in design.heterogeneity.deviations:
        if label in start and bounds.get(label, (-np.inf,))[0] >= 0:
            start[label] = abs(start[label])
    # A bound makes a linear parameter a searched one, which a prior needs. So does having no other.
    changes: Any = {"bounds": within_support(bounds, given), "exact": options.exact or not (free or given)}
    return prepare(design, replace(options, start=start, **changes)), given


def _chain_devices(design: Design) -> Sequence[Any]:
    """Where chains may run side by side: nowhere if markets are already spread over the devices."""
    devices = design.layout.plan.devices
    if len(devices) > 1 or design.compute.devices is not None:
        return ()
    return jax.local_devices(backend=devices[0].platform)


def sample(design: Design, options: Options, settings: Settings, schedule: Schedule, prior: Any) -> Posterior:
    """Find the optimum, and run the chains around it. Only `options.method` can be "auto"."""
    if design.phi_labels:
        # How well the linear parameters are known depends on φ, which concentrating them out would miss.
        options = replace(options, exact=True)
    prepared, given = _prepare(design, replace(options, method=settings.method), prior)
    settings = settings_for(prepared.task, settings)
    result = draw(
        prepared.task,
        settings,
        schedule,
        given,
        lambda outcome: report(design, prepared, settings, outcome),
        _chain_devices(design),
        # The many-moment variance is the CUE's alone.
        options.method == "auto" and not prepared.vcov.many_moments,
    )
    return Posterior(**vars(result), design=design)


def quasi_likelihood(design: Design, options: Options, settings: Settings) -> QuasiLikelihood:
    """The log density under the weights of the optimum, which is found now."""
    task = _prepare(design, options, None)[0].task
    outcome = find_optimum(task, settings_for(task, settings))
    return QuasiLikelihood(outcome.surface, outcome.found.point, task.space)
