"""One-step, two-step, iterated and continuously updated GMM: which weights, and which searches."""

import numbers
import os
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from admblp.display.cautions import Caution
from admblp.errors import ModelError, require_choice
from admblp.gmm.ballast import ballast, like_baseline
from admblp.gmm.moments import Model, Weighting
from admblp.gmm.objectives import Objective, Point, Surface
from admblp.gmm.search.curvature import Curvature
from admblp.gmm.search.exploration import explore
from admblp.gmm.search.least_squares import TARGET, Descent, Found, distance, judge, least_squares
from admblp.gmm.search.optima import Optimum, distinct, nearly_upright, reachable, upright
from admblp.gmm.search.order import in_order
from admblp.gmm.search.space import Space
from admblp.gmm.weights import drift, given_inverse, singular
from admblp.runtime.checkpoints import Checkpoint
from admblp.runtime.devices import one_blas_thread
from admblp.runtime.kernels import repeated
from admblp.runtime.processes import interrupted_together
from admblp.runtime.progress import Progress
from admblp.runtime.trees import Floats

METHODS = {"1s": "one-step", "2s": "two-step", "iterated": "iterated", "cue": "continuously updated"}
MAX_UPDATES = 200
CHECKPOINT_SECONDS = 2.0
# The relative change in the weights at which "iterated" stops, and the distance that its searches aim for.
SETTLED, ITERATED_TARGET = 1e-8, 1e-6


@dataclass(frozen=True)
class Task:
    """A model made ready to estimate."""

    model: Model
    space: Space
    hint: Floats  # (n,) the inner solvers' cold start
    baseline: Floats  # (M, M) the W⁻¹ that needs no estimates
    moment_labels: list[str]
    linear_labels: list[str] = field(default_factory=list)
    # (P,) parameters whose start is a guess, to be improved with the others held still.
    settle: NDArray[np.bool_] | None = None
    # Fixed entries of x that displace a concentrated parameter, which other moments then depend on.
    nudges: dict[int, int] = field(default_factory=dict)
    # Further parts (M, M) of N·Var(ḡ) at a point, by name; "data" corrects the observations' own.
    noise: Callable[[Surface, Point], dict[str, Floats]] | None = None
    noise_in_weights: bool = True
    threads: int = 1  # how many searches from dispersed starts may run side by side
    convex: bool = False  # whether the objective is known to have one minimum
    # (M,) moments to fit roughly, on their own, before weights are taken at a start that is only a guess.
    stage: NDArray[np.bool_] | None = None
    mend: Callable[[Surface, Point], Point] | None = None  # makes the other moments computable after that
    sketch: Callable[[], "Task | None"] | None = None  # the same on a sample of very large data
    weigher: Model | None = None  # the same moments, with the covariance that weights are to come from
    weigher_efficient: bool = True  # whether that covariance has the limit of the model's own

    def first_surface(self, method: str) -> Surface:
        """The model under the baseline weights, sharing the program that `method` will compile."""
        arguments: Any = (self.baseline, 0 * self.baseline, np.array(False) if method == "cue" else None)
        return Surface(self.model, Weighting(*arguments), self.hint)


@dataclass(frozen=True)
class Settings:
    """How to estimate. `weights` is the first step's: None for the task's baseline, "start" or W."""

    method: str = "2s"
    weights: Any = None
    optimizer: Any = "auto"
    starts: Any = 1  # a number; "auto" becomes 1 and `explore`
    seed: int = 0
    progress: bool | None = None
    checkpoint: str | os.PathLike | None = None
    search: bool = True  # False evaluates the start
    explore: bool = False  # whether to try further starts within a budget

    def __post_init__(self) -> None:
        require_choice("method", self.method, METHODS)
        if isinstance(self.optimizer, str):
            require_choice("optimizer", self.optimizer, ["auto", "adabelief", "lbfgs"])
        if isinstance(self.starts, str) and self.starts == "auto":
            object.__setattr__(self, "starts", 1)
            object.__setattr__(self, "explore", True)
        if not isinstance(self.starts, numbers.Integral) or self.starts < 1:
            raise ModelError(
                f"starts is 'auto' or how many starting points to try, at least 1, not {self.starts!r}."
            )


def read_starts(starts: int | str | None, start: Any) -> Any:
    """A user's `starts`. By default a `start` that was given is the only one."""
    return starts if starts is not None else "auto" if start is None else 1


@dataclass
class Outcome:
    """Where estimation ended. `faults` says why that is not an estimate, if it is not."""

    found: Found
    surface: Surface
    method: str
    evaluations: int = 0
    faults: list[Caution] = field(default_factory=list)
    optima: list[Optimum] = field(default_factory=list)
    interrupted: bool = False


class _SingularWeights(Exception):
    pass


class _Run:
    """One estimation in progress."""

    def __init__(self, task: Task, settings: Settings, progress: Progress) -> None:
        self.task, self.settings, self.progress = task, settings, progress
        self.step, self.evaluations, self.written = 1, 0, -np.inf
        self.lock, self.stopping = threading.Lock(), False
        self.interrupted: Callable[[], bool] = lambda: False  # in any of several processes
        self.best: Point | None = None
        self.faults: list[Caution] = []
        self.optima: list[Optimum] = []
        self.checkpoint: Checkpoint | None = None
        self.curvature: Curvature | None = None  # of the last step's search
        self.first = task.baseline
        if not isinstance(settings.weights, str | None):
            self.first = given_inverse(settings.weights, len(task.baseline))
        self.weigh(self.first)

    def weigh(self, inverse: Floats, noise: Floats | None = None, continuous: bool = False) -> None:
        # The steps of "cue" differ only in a flag that is data, so they share one compilation.
        flag: Any = np.array(continuous) if self.settings.method == "cue" else None
        matrices: Any = (inverse, np.zeros_like(inverse) if noise is None else noise, flag)
        scale = np.where(self.task.space.free, self.task.space.scale, np.inf)
        self.surface = Surface(self.task.model, Weighting(*matrices), self.task.hint, self.report, scale)
        self.best = None

    def report(self, point: Point) -> None:
        with self.lock:
            self.evaluations += 1
            if self.best is None or point.value < self.best.value:
                self.best = point
                if time.monotonic() > self.written + CHECKPOINT_SECONDS:
                    self.save()
            self.progress.update(
                f"GMM step {self.step}, evaluation {self.evaluations}: {self.best.value:.7g}"
            )
            if self.stopping or self.interrupted():
                raise KeyboardInterrupt

    def save(self) -> None:
        if self.checkpoint is not None and self.best is not None:
            inverse, noise, _ = self.surface.weighting
            faults, codes = np.array([self.faults, [fault.code for fault in self.faults]], dtype=str)
            self.checkpoint.write(
                step=self.step, x=self.best.x, inverse=inverse, noise=noise, faults=faults, codes=codes
            )
            self.written = time.monotonic()

    def descend(self, point: Point, space: Space) -> Found:
        if self.settings.optimizer == "auto":
            target = ITERATED_TARGET if self.settings.method == "iterated" else TARGET
            curvature, self.curvature = self.curvature, None
            return least_squares(self.surface, point, space, curvature, target)
        from admblp.gmm.search.first_order import descend

        return descend(self.surface, point, space, self.settings.optimizer)

    def minimise(self, point: Point, space: Space) -> Found:
        found = self.descend(point, space)
        end = found.point
        if end.usable and (idle := space.free & ~end.slopes.residuals.any(axis=0)).any():
            # A point where a derivative vanishes by symmetry is stationary, whether or not it is a minimum.
            nearby = self.surface(np.clip(end.x + 0.1 * space.scale * idle, space.lower, space.upper), end)
            if nearby.usable and nearby.slopes.residuals[:, idle].any():
                other = self.descend(nearby, space)
                found = other if other.point.value < end.value - 1e-8 * end.unit**2 else found
        return upright(self.surface, found, space)

    def settled(self, point: Point) -> Found:
        if self.task.settle is None or not point.usable:
            return Found(point, 0.0 if point.usable else np.inf)
        return least_squares(self.surface, point, self.task.space.only(self.task.settle))

    def staged(self, point: Point, used: NDArray[np.bool_]) -> Point:
        """A rough fit of the moments that are `used` (M,), with next to no weight on the others."""
        covariance = point.moments.covariance
        inverse = np.where(np.outer(used, used), covariance, np.diag(1e12 * np.diag(covariance)))
        if singular(inverse):
            return point
        self.weigh(inverse)
        descent = Descent(self.surface, self.surface(point.x, point), self.task.space)
        end = descent.run(
            enough=lambda at, step: step.whole and step.fall < 0.05 * at.value + at.unit**2
        ).point
        self.weigh(self.first)
        end = self.surface(end.x, end)
        return end if self.task.mend is None else self.task.mend(self.surface, end)

    def search(self, point: Point) -> Found:
        task, space, count = self.task, self.task.space, self.settings.starts
        if not self.settings.search:
            return self.settled(point)
        if self.step == 1 and self.settings.explore and not task.convex and space.free.any():
            found, sketch = self.minimise(point, space), None
            if task.sketch is not None and self.settings.weights is None and (small := task.sketch()):
                sketch = small.first_surface("1s")
            # Three times what a single search costs, of which any later step is two evaluations at least.
            # A start that was already an optimum says nothing of that cost.
            budget = 3 * (
                (self.evaluations if self.evaluations > 1 else 10) + 2 * (self.settings.method != "1s")
            )
            found, self.optima = explore(
                self.surface, space, point, found, budget, self.settings.seed, sketch
            )
            return found
        if self.step > 1 or count == 1:
            return self.minimise(point, space)
        rng = np.random.default_rng(self.settings.seed)
        starts = [point.x, *(space.dispersed(point.x, rng) for _ in range(count - 1))]

        def run(x: Floats) -> Found:
            with repeated(count):
                return self.minimise(reachable(self.surface, point, x), space)

        with ThreadPoolExecutor(self.task.threads) as pool:
            # Processes must exchange sums in one order, so a lone search runs on this thread.
            ends = pool.map(run, starts) if self.task.threads > 1 else map(run, starts)
            try:
                found, self.optima = distinct(self.surface, space, ends)
            except BaseException:
                self.stopping = True
                raise
        return found

    def weighed(self, point: Point) -> Point:
        """The point, with the moments' covariance that weights come from."""
        if self.task.weigher is None:
            return point
        other = Surface(self.task.weigher, self.surface.weighting, self.task.hint)(point.x, point)
        return point._replace(moments=point.moments._replace(spread=other.moments.spread))

    def update(self, point: Point, continuous: bool = False) -> Point:
        """Move to weights that are efficient at `point`, and evaluate it under them."""
        noise = np.zeros_like(point.inverse)
        if self.task.noise is not None and self.task.noise_in_weights:
            noise = sum(self.task.noise(self.surface, point).values(), noise)
        point = self.weighed(point)
        noise = noise + ballast(point, noise, self.task.baseline, self.task.space.free)
        if singular(covariance := point.moments.covariance + noise) and not like_baseline(
            covariance, self.task.baseline
        ):
            raise _SingularWeights
        self.weigh(self.task.baseline if continuous else covariance, noise, continuous)
        return self.surface(point.x, point)

    def begin(self) -> Point:
        task, settings, checkpoint = self.task, self.settings, None
        point = self.surface(task.space.start)
        if settings.checkpoint is not None:
            space, moments = task.space, point.moments
            choices = (settings.method, isinstance(settings.weights, str), settings.starts, settings.seed)
            job = (space.labels, space.free, space.lower, space.upper, choices, task.noise is None)
            # The moments at the start tell whether data and model are the same, on any machine.
            marks = [point.x, moments.mean, np.diag(moments.covariance), np.diag(self.first)]
            marks += [np.diag(self.weighed(point).moments.covariance)] if task.weigher else []
            checkpoint = Checkpoint(settings.checkpoint, job, np.concatenate(marks))
            # Dispersed starts are all made again, because the file holds only the best point.
            if (saved := checkpoint.read()) and (saved["step"] > 1 or settings.starts == 1):
                self.step, texts = int(saved["step"]), saved["faults"].tolist()
                codes = saved.get("codes", np.full(len(texts), "first-step-not-converged")).tolist()
                self.faults = list(map(Caution, codes, texts))
                self.weigh(saved["inverse"], saved["noise"], settings.method == "cue" and self.step > 1)
                self.checkpoint = checkpoint
                return self.surface(saved["x"])
        point = self.settled(point).point
        if isinstance(settings.weights, str) and point.usable:
            point = self.update(point if task.stage is None else self.staged(point, task.stage))
        self.checkpoint = checkpoint
        self.save()
        return point

    def steps(self, last_search: bool) -> Found:
        method, point = self.settings.method, self.begin()
        final = 1 if method == "1s" else 2
        while point.usable:
            if self.step == final and not last_search and method != "iterated":
                break
            found = self.search(point)
            if self.settings.search and method != "iterated":
                found = nearly_upright(self.surface, found, self.task.space)
            if self.settings.search:
                found = in_order(self.surface, found, self.task.space, self.optima)
            if method != "iterated" and self.step == final:
                return found
            if method == "iterated" and self.step > 1:
                if not found.converged or drift(self.weighed(found.point), self.surface.weighting) < SETTLED:
                    return found
                if self.step > MAX_UPDATES:
                    self.faults.append(
                        Caution(
                            "weights-not-settled",
                            f"The weights were still moving after {MAX_UPDATES} updates. Use '2s' or 'cue'.",
                        )
                    )
                    return found
            if method == "2s" and not found.converged:
                self.faults.append(
                    Caution(
                        "first-step-not-converged",
                        "The first step did not converge, so the second step's weights are not the two-step "
                        "estimator's. Fit again with this result as `start`.",
                    )
                )
            self.step += 1
            point = self.update(found.point, method == "cue")
            if found.curvature is not None and point.usable and method != "cue" and not self.task.nudges:
                self.curvature = found.curvature
                self.curvature.reweigh(found.point, point)
        return Found(point, 0.0 if point.usable else np.inf)


def estimate(task: Task, settings: Settings, *, last_search: bool = True) -> Outcome:
    """Run the steps of `settings.method`. Without `last_search`, stop once the last weights are known."""
    method, interrupted = settings.method, False
    with (
        Progress(settings.progress) as progress,
        one_blas_thread(),
        np.errstate(all="ignore"),
        interrupted_together() as anywhere,
    ):
        run = _Run(task, settings, progress)
        run.interrupted = anywhere
        try:
            found = run.steps(last_search)
            if not settings.search and found.point.usable:
                end = found.point
                found = Found(end, distance(end, task.space.off_zero(end.x), max(end.unit, 1e-100)))
        except _SingularWeights:
            assert run.best is not None
            found, method = judge(run.surface, run.best, task.space, max(run.best.unit, 1e-100)), "1s"
            run.faults.append(
                Caution(
                    "singular-weights",
                    "The moments' covariance matrix is singular, so efficient weights do not exist and "
                    "estimation stopped at the weights before them. There may be fewer clusters than "
                    "moments, or a moment that repeats others: drop some, or use method '1s' with the "
                    "default weights.",
                )
            )
        except KeyboardInterrupt:
            if run.best is None:
                raise
            found, interrupted = Found(run.best, np.inf), True
        run.save()
    surface = Surface(task.model, run.surface.weighting, task.hint)
    optima = [own for own in run.optima if task.space.ordered(own.x)]
    return Outcome(found, surface, method, run.evaluations, run.faults, optima, interrupted)


def objective_of(task: Task, settings: Settings) -> Objective:
    """The objective that the last step of `settings.method` minimises. Earlier steps are run now."""
    space = task.space
    known = task.noise is None if settings.method == "cue" else not isinstance(settings.weights, str)
    if settings.method in ("1s", "cue") and known and task.settle is None:
        run = _Run(task, settings, Progress(False))
        if settings.method == "cue":
            run.weigh(task.baseline, continuous=True)
        return Objective(task.model, run.surface.weighting, task.hint, space.start, space.free, space.labels)
    outcome = estimate(task, settings, last_search=False)
    if outcome.interrupted:
        raise KeyboardInterrupt
    point = outcome.found.point
    if outcome.faults or not point.usable:
        reason = " ".join(outcome.faults) or "The moments cannot be computed at the start."
        raise ModelError(f"The objective's weights could not be estimated. {reason}")
    return Objective(
        task.model, outcome.surface.weighting, point.moments.solution, point.x, space.free, space.labels
    )
