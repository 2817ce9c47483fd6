"""The optimum that the chains start around, and the weights that they sample under."""

from dataclasses import replace
from typing import Any

import numpy as np

from admblp.errors import ModelError, require_choice
from admblp.gmm.ballast import ballast
from admblp.gmm.estimates import Estimates
from admblp.gmm.estimator import METHODS, Outcome, Settings, Task, estimate
from admblp.gmm.moments import Weighting
from admblp.gmm.sampling.density import curvature
from admblp.gmm.sampling.plateau import has_plateau, peak_height
from admblp.gmm.sampling.priors import choose_priors
from admblp.gmm.sampling.tails import Tails
from admblp.gmm.search.least_squares import least_squares
from admblp.gmm.search.order import in_order
from admblp.gmm.weights import singular
from admblp.runtime.trees import Floats

# Weights count as efficient if they misjudge no combination of moments' variance by more than this factor.
NEARLY_EFFICIENT = 1.25
# Weights with noise in them are estimated again until they change by less than this factor.
SETTLED, MOST_UPDATES = 1.02, 12
KEPT = "continuously updated, as the objective's plateau holds no mass to speak of"
PLATEAU = "fixed and efficient, as the CUE's objective has a plateau that would draw the chains away"
ASTRAY = "fixed and efficient, as the CUE has no optimum near theirs"


def read_method(method: str) -> str:
    """The estimator that a user's `method` aims for."""
    require_choice("method", method, ["auto", *METHODS])
    return "cue" if method == "auto" else method


def _mismatch(inverse: Floats, variance: Floats) -> float:
    """The largest factor between two covariances (M, M) of the moments, over their combinations."""
    root = np.linalg.cholesky(inverse)
    ratios = np.linalg.eigvalsh(np.linalg.solve(root, np.linalg.solve(root, variance).T))
    return float(max(ratios[-1], 1 / max(ratios[0], 1e-300)))


def _searched(task: Task, outcome: Outcome, weighting: Weighting) -> Outcome:
    surface, point = replace(outcome.surface, weighting=weighting), outcome.found.point
    found = in_order(surface, least_squares(surface, surface(point.x, point), task.space), task.space)
    return replace(outcome, surface=surface, found=found)


def _with_own_noise(task: Task, outcome: Outcome) -> Outcome:
    """The optimum under weights that count the noise there, which can be many times the first step's.

    Under the CUE they also replace two-stage least squares in the first step for the linear parameters. That
    step ignores the noise, and leaves them less precise than their draws would claim.
    """
    if task.noise is None or not task.noise_in_weights or outcome.method not in ("2s", "cue"):
        return outcome
    before = np.inf
    for _ in range(MOST_UPDATES):
        point, weighting = outcome.found.point, outcome.surface.weighting
        noise: Any = sum(task.noise(outcome.surface, point).values())
        noise = noise + ballast(point, noise, task.baseline, task.space.free)
        total: Any = point.moments.covariance + noise
        if singular(total) or (gap := _mismatch(np.asarray(weighting.inverse), total)) < SETTLED:
            break
        if gap**3 > before:
            # Whole steps that gain this little are overshooting in turn.
            total, noise = (total + weighting.inverse) / 2, (noise + weighting.noise) / 2
        before = gap
        following = _searched(task, outcome, weighting._replace(inverse=total, noise=noise))
        if not following.found.converged:
            break
        outcome = following
    return outcome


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
    return _with_own_noise(task, outcome)


def choose_weights(task: Task, fixed: Outcome, fit: Estimates, given: dict[str, Any]) -> tuple[Outcome, str]:
    """The CUE's optimum if it is fit to sample around, and otherwise the two-step one; and why."""
    space, surface, point = task.space, fixed.surface, fixed.found.point
    priors = choose_priors(space, given, point.x, fixed.found.converged)
    tails = Tails.of(fit.reference, point.value, space.free.sum())
    if has_plateau(surface, point, space, priors, curvature(surface, point, space, priors, tails), tails):
        return fixed, PLATEAU
    noisy = task.noise is not None and task.noise_in_weights
    first: Any = (point.inverse if noisy else task.baseline, surface.weighting.noise, np.array(True))
    updated = _searched(task, replace(fixed, method="cue"), Weighting(*first))
    if not updated.found.converged or surface(updated.found.point.x, point).value > peak_height(tails):
        return fixed, ASTRAY
    return _with_own_noise(task, updated), KEPT


def is_efficient(task: Task, outcome: Outcome, fit: Estimates) -> bool:
    """Whether the weights invert the moments' variance, so that the posterior's spread is the estimator's."""
    if fit.reference.efficient and task.noise is None:
        return True
    variance: Any = fit.observations * sum(fit.noise.values())
    return _mismatch(outcome.found.point.inverse, variance) < NEARLY_EFFICIENT
