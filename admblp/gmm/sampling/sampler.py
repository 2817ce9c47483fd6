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
from admblp.errors import listing
from admblp.gmm import functions
from admblp.gmm.estimates import Estimates
from admblp.gmm.estimator import Outcome, Settings, Task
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
from admblp.gmm.sampling.mixing import diagnose, judge_mixing, load_arviz
from admblp.gmm.sampling.optimum import choose_weights, find_optimum, is_efficient, read_method
from admblp.gmm.sampling.priors import choose_priors, read_priors, within_support
from admblp.gmm.sampling.tails import Tails
from admblp.gmm.search.least_squares import Found
from admblp.gmm.search.space import read_bounds
from admblp.gmm.vcov import Vcov
from admblp.runtime.checkpoints import Checkpoint
from admblp.runtime.trees import PyTree

FAR = 4
# The p-value of J below which the moment conditions are plainly false.
REJECTED = 0.001
INEFFICIENT = Caution(
    "inefficient-weights",
    "The weights are not efficient, so the posterior's spread is not the estimator's and credible "
    "intervals are not valid. Use the sandwich intervals, or sample with method 'cue' or '2s' and all "
    "noise in the weights.",
)


def draw(
    task: Task,
    settings: Settings,
    schedule: Schedule,
    given: dict[str, Any],
    report: Callable[[Outcome], Estimates],
    devices: Sequence[Any],
    choose: bool,
) -> Draws:
    """Sample a task under the `given` priors. `report` labels the result at a point, with its variance.

    With `choose`, the CUE gives way to two-step weights where its plateau matters.
    """
    # If it fails, it should do so before there are draws to lose.
    load_arviz()
    outcome = find_optimum(
        task, replace(settings, method="2s" if choose else settings.method, checkpoint=None)
    )
    fit, choice = report(outcome), ""
    if choose:
        outcome, choice = choose_weights(task, outcome, fit, given)
        fit = report(outcome) if outcome.method == "cue" else fit
    space, surface, point = task.space, outcome.surface, outcome.found.point
    priors = choose_priors(space, given, point.x, outcome.found.converged)
    tails = Tails.of(fit.reference, point.value, space.free.sum())
    density, shape = approximate(surface, point, space, priors, tails)
    checkpoint = None
    if settings.checkpoint is not None:
        # The objective's value stands for what the arrays do not show. More draws may be added later.
        choices = (
            outcome.method,
            fit.vcov + fit.reference.words,
            settings.weights,
            vars(schedule) | {"draws": 0},
        )
        limits = (space.labels, space.free, space.lower, space.upper)
        job = (task.model, limits, choices, priors.words, priors.log, f"{point.value:.4f}")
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
    if not (efficient := is_efficient(task, outcome, fit)):
        notes.insert(0, INEFFICIENT)
    if fit.j_test.pvalue < REJECTED:
        notes.append(
            Caution(
                "model-rejected",
                f"The J test rejects the moment conditions ({fit.j_test}). Credible intervals assume that "
                "they hold, and can then be far too narrow: compare the sandwich intervals.",
            )
        )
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
        choice=choice,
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
    method: str = "auto",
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
    settings = Settings(
        read_method(method), read_weights(weights), "auto", starts, seed, progress, checkpoint
    )
    variance = read_variance(vcov, settings)
    labels = list(flatten(start)[0])
    given = read_priors(prior, labels, fixed)
    limits = within_support(read_bounds(bounds, labels), given)
    task, unravel = build_task(moments, start, data, fixed, limits, variance)
    check_start(task, settings.method)
    settings = settings_for(task, settings)
    labelled = partial(functions.report, task, settings, variance, unravel)
    return draw(
        task,
        settings,
        schedule,
        given,
        labelled,
        jax.local_devices(),
        method == "auto" and not variance.many_moments,
    )
