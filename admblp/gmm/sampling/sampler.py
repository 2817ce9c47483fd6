"""Laplace-type estimation (Chernozhukov and Hong 2003): sampling from any GMM objective."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from admblp.display.cautions import Caution
from admblp.errors import ModelError, listing
from admblp.gmm import functions
from admblp.gmm.estimates import Estimates
from admblp.gmm.estimator import Outcome, Settings, Task, estimate
from admblp.gmm.functions import (
    build_task,
    check_start,
    flatten,
    read_variance,
    read_weights,
    settings_for,
)
from admblp.gmm.sampling.chains import Schedule, run_chains
from admblp.gmm.sampling.density import approximate
from admblp.gmm.sampling.draws import Draws
from admblp.gmm.sampling.mixing import diagnose, judge_mixing
from admblp.gmm.sampling.priors import choose_priors, read_priors, within_support
from admblp.gmm.search.least_squares import Found, least_squares
from admblp.gmm.search.space import read_bounds
from admblp.gmm.vcov import Vcov
from admblp.runtime.checkpoints import Checkpoint
from admblp.runtime.trees import PyTree

# Weights count as efficient if they misjudge no combination of moments' variance by more than this factor.
NEARLY_EFFICIENT = 1.25
NOISE_UPDATES = 3
FAR = 4
INEFFICIENT = Caution(
    "inefficient-weights",
    "The weights are not efficient, so the posterior's spread is not the estimator's and credible "
    "intervals are not valid. Use the sandwich intervals, or sample with method 'cue' or '2s' and all "
    "noise in the weights.",
)


def find_optimum(task: Task, settings: Settings) -> Outcome:
    """Estimate, for the weights and for a point to start from."""
    if not task.space.free.any():
        raise ModelError("Every parameter is fixed, so there is nothing to sample. Free at least one.")
    outcome = estimate(task, settings)
    if outcome.interrupted:
        raise KeyboardInterrupt
    if outcome.method != settings.method:
        raise ModelError(" ".join(outcome.faults))
    if not outcome.found.point.usable:
        raise ModelError(
            "The moments cannot be computed at the starting values. Give others in `start`, or, for a demand "
            "model, raise max_iterations in admblp.Inversion."
        )
    if settings.method == "cue" and task.noise is not None and task.noise_in_weights:
        # The posterior's spread comes from the weights, so their noise should not be the first step's.
        for _ in range(NOISE_UPDATES):
            surface, point = outcome.surface, outcome.found.point
            noise: Any = sum(task.noise(surface, point).values())
            surface = replace(surface, weighting=surface.weighting._replace(noise=noise))
            if (found := least_squares(surface, surface(point.x, point), task.space)).converged:
                outcome = replace(outcome, surface=surface, found=found)
    return outcome


def _efficient(task: Task, outcome: Outcome, fit: Estimates) -> bool:
    if outcome.method != "1s" and (task.noise is None or task.noise_in_weights):
        return True
    root = np.linalg.cholesky(outcome.found.point.inverse)
    variance: Any = fit.observations * sum(fit.noise.values())
    ratios = np.linalg.eigvalsh(np.linalg.solve(root, np.linalg.solve(root, variance).T))
    return bool(ratios[0] > 1 / NEARLY_EFFICIENT and ratios[-1] < NEARLY_EFFICIENT)


def draw(
    task: Task,
    settings: Settings,
    schedule: Schedule,
    given: dict[str, Any],
    report: Callable[[Outcome], Estimates],
    devices: Sequence[Any],
) -> Draws:
    """Sample a task under the `given` priors. `report` labels the result at a point, with its variance."""
    outcome = find_optimum(task, replace(settings, checkpoint=None))
    space, surface, point, fit = task.space, outcome.surface, outcome.found.point, report(outcome)
    priors = choose_priors(space, given, point.x, outcome.found.converged)
    density, shape = approximate(surface, point, space, priors)
    checkpoint = None
    if settings.checkpoint is not None:
        # The objective's value stands for what the arrays do not show. More draws may be added later.
        choices = (settings.method, fit.vcov, settings.weights, vars(schedule) | {"draws": 0})
        job = (task.model, vars(space), choices, priors.words, priors.log, f"{point.value:.4f}")
        checkpoint = Checkpoint(settings.checkpoint, job)
    linear = point.moments.linear.slope.shape
    records = run_chains(density, shape, linear, schedule, devices, settings.progress, checkpoint)

    searched = np.tile(point.x, (*records.lp.shape, 1))
    searched[:, :, space.free] = records.values
    order = [[*space.labels, *task.linear_labels].index(label) for label in fit.labels]
    values = np.concatenate([searched, records.linear], axis=2)[:, :, order]
    stats = dict(list(records._asdict().items())[4:])
    diagnostics = diagnose(values, fit.labels, fit.fixed)
    faults, notes = judge_mixing(diagnostics[~np.isin(fit.labels, fit.fixed)], stats)
    if interrupted := values.shape[1] < schedule.draws:
        faults.insert(
            0,
            Caution(
                "interrupted",
                f"Sampling was interrupted after {values.shape[1]:,} of {schedule.draws:,} draws.",
            ),
        )
    if not (efficient := _efficient(task, outcome, fit)):
        notes.insert(0, INEFFICIENT)
    notes += priors.warnings(*(rows.reshape(records.lp.size, -1) for rows in (records.values, records.prior)))
    if (far := np.abs(np.median(values, axis=(0, 1)) - fit.values) > FAR * fit.se.to_numpy()).any():
        notes.append(
            Caution(
                "posterior-far-from-optimum",
                f"The posterior of {listing(np.array(fit.labels)[far], 15)} lies over {FAR} standard errors "
                "from the optimum, `.fit`. Either the prior holds it there, or the objective is nearly "
                "flat over a region so wide that it outweighs the optimum: compare with method '2s'.",
            )
        )
    # A bound spoils the optimum's standard errors, but not the posterior.
    notes += [
        Caution(own.code, f"At the optimum: {own}")
        for own in fit.warnings
        if own.code not in ("at-bound", "taste-at-zero")
    ]

    middle = surface(np.where(space.free, searched.mean(axis=(0, 1)), point.x), point)
    if not middle.usable:
        notes.append(
            Caution(
                "no-sandwich",
                "The moments cannot be computed at the posterior mean, so there are no sandwich intervals.",
            )
        )
    words = priors.words | dict.fromkeys(task.linear_labels, "flat; drawn given the other parameters")
    return Draws(
        labels=fit.labels,
        values=values,
        stats=stats,
        diagnostics=diagnostics,
        priors={label: words[label] for label in fit.labels if label in words},
        fixed=fit.fixed,
        method=outcome.method,
        vcov=fit.vcov,
        warmup=int(schedule.warmup),
        efficient=efficient,
        converged=not faults,
        interrupted=interrupted,
        warnings=faults + notes,
        sandwich_cov=report(replace(outcome, found=Found(middle, 0.0))).cov.to_numpy(),
        fit=fit,
    )


def sample(
    moments: Callable[[PyTree, Any], Array],
    start: PyTree,
    data: Any = None,
    method: str = "cue",
    *,
    chains: int = 4,
    draws: int = 1000,
    warmup: int = 300,
    seed: int = 0,
    prior: Mapping[str, Any] | None = None,
    fixed: Mapping[str, float] | None = None,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    weights: Any = "identity",
    vcov: str | Vcov = "robust",
    starts: int = 1,
    target_accept: float = 0.8,
    max_tree_depth: int = 8,
    progress: bool | None = None,
    checkpoint: str | os.PathLike | None = None,
) -> Draws:
    """Sample `params` from prior × exp(−½·N·ḡ′Wḡ), where ḡ is the mean of `moments(params, data)`.

    The model is given as to `gmm.fit`; the other arguments are those of `Problem.sample`.
    """
    schedule = Schedule(chains, draws, warmup, seed, target_accept, max_tree_depth)
    settings = Settings(method, read_weights(weights), "auto", starts, seed, progress, checkpoint)
    variance = read_variance(vcov, settings)
    labels = list(flatten(start)[0])
    given = read_priors(prior, labels, fixed)
    limits = within_support(read_bounds(bounds, labels), given)
    task, unravel = build_task(moments, start, data, fixed, limits, variance)
    check_start(task, method)
    settings = settings_for(task, settings)
    labelled = partial(functions.report, task, settings, variance, unravel)
    return draw(task, settings, schedule, given, labelled, jax.local_devices())
