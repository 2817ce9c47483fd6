"""The GMM objective N·ḡ′Wḡ as a sum of squares, and its derivatives."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from admblp.gmm.moments import Model, Moments, Weighting, whiten
from admblp.runtime.compiling import compiled
from admblp.runtime.nesting import nestable
from admblp.runtime.trees import Floats


def residuals(model: Model, x: Array, weighting: Weighting, hint: Array) -> tuple[Array, Moments]:
    """Whitened moments (M,) at `x` (P,), whose sum of squares is the objective."""
    moments = model.moments(x, weighting, hint)
    return jnp.sqrt(model.sample.count) * whiten(weighting.at(moments.covariance), moments.mean), moments


def objective(model: Model, x: Array, weighting: Weighting, hint: Array) -> tuple[Array, Moments]:
    """N·ḡ′Wḡ at `x` (P,). It is infinite where an inner solver fails."""
    whitened, moments = residuals(model, x, weighting, hint)
    value = whitened @ whitened
    return jnp.where(moments.converged & ~jnp.isnan(value), value, jnp.inf), moments


class Slopes(NamedTuple):
    """Derivatives in the searched parameters, with the concentrated ones following along."""

    residuals: Any  # (M, P)
    mean: Any  # (M, P)
    linear: Any  # (L, P)
    solution: Any  # (n, P), or None in reverse mode; a whole program's stays on its device


@compiled
def _linearise(model: Model, x: Array, weighting: Weighting, hint: Array) -> tuple[Any, ...]:
    def outputs(x: Array) -> tuple[Slopes, Any]:
        whitened, moments = residuals(model, x, weighting, hint)
        solution = None if model.reverse else moments.solution
        kept = moments._replace(spread=moments.spread._replace(rows=None))
        return Slopes(whitened, moments.mean, moments.linear.values, solution), (whitened, kept)

    slopes, (whitened, moments) = (jax.jacrev if model.reverse else jax.jacfwd)(outputs, has_aux=True)(x)
    return whitened, slopes, moments, weighting.at(moments.covariance)


class _Linearised(NamedTuple):
    x: Floats  # (P,)
    residuals: Floats  # (M,)
    slopes: Slopes
    moments: Any  # Moments
    inverse: Floats  # (M, M) the W⁻¹ in force here


class Point(_Linearised):
    """The model linearised at one point, in NumPy arrays but for `slopes.solution`."""

    @cached_property
    def usable(self) -> bool:
        finite = np.isfinite(self.residuals @ self.residuals + np.sum(self.slopes.residuals**2))
        return bool(self.moments.converged and finite)

    @cached_property
    def value(self) -> float:
        """The objective; infinite at a point that has to be rejected."""
        return float(self.residuals @ self.residuals) if self.usable else np.inf

    @cached_property
    def gradient(self) -> Floats:
        """(P,) half the objective's gradient."""
        return self.residuals @ self.slopes.residuals

    @cached_property
    def unit(self) -> float:
        """The standard deviation of a typical residual: one under efficient weights."""
        scale = np.sqrt(np.diag(self.inverse))
        outer = np.outer(scale, scale)
        ratio = np.linalg.solve(self.inverse / outer, self.moments.covariance / outer)
        return float(np.sqrt(max(np.trace(ratio), 0.0) / len(ratio))) if len(ratio) else 1.0

    def hint(self, x: Any) -> Any:
        """(n,) the first-order prediction of the inner solution at `x` (P,)."""
        if self.slopes.solution is None:
            return self.moments.solution
        return self.moments.solution + np.asarray(self.slopes.solution @ (x - self.x))


def linearise(model: Model, x: Floats, weighting: Weighting, hint: Floats) -> Point:
    """Residuals, their Jacobian and all that standard errors need."""
    quick = getattr(model, "linearised", None)
    if quick is not None and (point := quick(x, weighting, hint)) is not None:
        return point
    whitened, slopes, *rest = _linearise(model, x, weighting, hint)
    point = Point(x, *jax.tree.map(np.asarray, (whitened, slopes._replace(solution=None), *rest)))
    return point._replace(slopes=point.slopes._replace(solution=slopes.solution))


def _without_rounding(point: Point, scale: Floats) -> Point:
    """Zero the derivatives that are only rounding error, which scaling up would pass off as information."""
    slopes = point.slopes
    real = np.linalg.norm(slopes.residuals, axis=0) >= 1e-10 * point.unit / (np.abs(point.x) + scale)
    if real.all():
        return point
    return point._replace(slopes=slopes._replace(residuals=slopes.residuals * real, mean=slopes.mean * real))


@dataclass
class Surface:
    """A model under one weighting, evaluated from Python with warm starts."""

    model: Model
    weighting: Weighting
    hint: Floats  # (n,) for a cold start
    report: Callable[[Point], None] = lambda point: None
    scale: Floats | None = None  # (P,) a plausible size of each parameter

    def __call__(self, x: Floats, near: Point | None = None) -> Point:
        return self.at(x, near.hint(x) if near is not None and near.usable else self.hint)

    def at(self, x: Floats, hint: Floats) -> Point:
        # Overflow makes a point unusable, which is all that need be said of it.
        with np.errstate(all="ignore"):
            point = linearise(self.model, x, self.weighting, hint)
            if point.usable and self.scale is not None:
                point = _without_rounding(point, self.scale)
        self.report(point)
        return point

    def largest(self, solution: Floats) -> float:
        """The largest absolute value in an inner solution (n,), or in a change of it."""
        return self.model.sample.peers.largest(float(np.abs(solution).max(initial=0.0)))


@nestable
def _free_objective(free: Array, model: Model, place: tuple[Array, ...], weighting: Weighting) -> Array:
    base, positions, hint = place
    return objective(model, base.at[positions].set(free), weighting, hint)[0]


class Objective:
    """N·ḡ′Wḡ as a pure function of a flat vector, for `jit`, `grad`, `vmap`, `pmap` and `hessian`.

    Attributes:
        start: (P,) a starting point.
        labels: The parameters, in the order of the vector.
    """

    def __init__(
        self, model: Model, weighting: Weighting, hint: Floats, x: Floats, free: NDArray, labels: list[str]
    ) -> None:
        self._model, self._weighting = model, weighting
        self._place = (x, np.flatnonzero(free), hint)
        self.start = jnp.asarray(x[free])
        self.labels = [label for label, chosen in zip(labels, free, strict=True) if chosen]

    def __call__(self, x: Array) -> Array:
        x = jnp.asarray(x, float)
        if x.shape != self.start.shape:
            raise ValueError(
                f"The objective takes a vector of {self.labels}, not an array of shape {x.shape}."
            )
        return _free_objective(x, self._model, self._place, self._weighting)
