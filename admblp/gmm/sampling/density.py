"""The quasi-posterior prior × exp(−½·N·ḡ′Wḡ), in coordinates that have no bounds.

P searched parameters, of which F are free; L concentrated ones; M moments.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax

from admblp.errors import ModelError, listing
from admblp.gmm.labels import by_label, label_index
from admblp.gmm.moments import Model, Moments, Weighting, whiten
from admblp.gmm.objectives import Point, Surface, residuals
from admblp.gmm.sampling.nearby import Nearby, fit_nearby
from admblp.gmm.sampling.priors import LogPrior, Priors
from admblp.gmm.search.space import Space
from admblp.runtime.trees import Floats

# Up to this many parameters, forward mode gives a gradient sooner, because it recomputes nothing.
FORWARD_SIZE = 1


class Likelihood(NamedTuple):
    """exp(−½·N·ḡ′Wḡ) in the free parameters.

    Inner solvers start from a first-order prediction around one point, so no value depends on what was
    evaluated before it.
    """

    model: Model
    weighting: Weighting
    anchor: Any  # (P,)
    embedding: Any  # (P, F) ones and zeros
    solution: Any  # (n,) at the anchor
    slopes: Any  # (n, F), or None

    @classmethod
    def around(cls, surface: Surface, point: Point, space: Space) -> "Likelihood":
        slopes = None if point.slopes.solution is None else point.slopes.solution[:, space.free]
        embedding = np.eye(len(point.x))[:, space.free]
        model = surface.model.for_gradients()
        return cls(model, surface.weighting, point.x, embedding, point.moments.solution, slopes)

    def at(self, values: Array) -> tuple[Array, Array, Moments]:
        """Half the objective at `values` (F,), infinite where an inner solver fails; residuals (M,)."""
        x = self.anchor * (1 - self.embedding.sum(axis=1)) + self.embedding @ values
        hint = self.solution
        if self.slopes is not None:
            hint = hint + self.slopes @ lax.stop_gradient(values - self.anchor @ self.embedding)
        whitened, moments = residuals(self.model, x, self.weighting, hint)
        half = whitened @ whitened / 2
        return jnp.where(moments.converged & ~jnp.isnan(half), half, jnp.inf), whitened, moments


@jax.jit
def _log_likelihood(likelihood: Likelihood, values: Array) -> Array:
    return -likelihood.at(values)[0]


class QuasiLikelihood:
    """−½·N·ḡ′Wḡ as a JAX function of `{label: value}` or of a vector, for `numpyro.factor`.

    Attributes:
        labels: The parameters that it takes, in the order of the vector.
        start: Their values at the optimum.
    """

    def __init__(self, surface: Surface, point: Point, space: Space) -> None:
        self._likelihood = Likelihood.around(surface, point, space)
        self.labels = [label for label, free in zip(space.labels, space.free, strict=True) if free]
        self.start = pd.Series(point.x[space.free], label_index(self.labels), name="start")

    def __call__(self, values: Any) -> Array:
        if isinstance(values, Mapping | pd.Series):
            given = by_label(values, self.labels, "the quasi-likelihood's values")
            if missing := [label for label in self.labels if label not in given]:
                raise ModelError(f"The quasi-likelihood needs a value for {listing(missing, 10)}, or fix it.")
            values = [given[label] for label in self.labels]
        values = jnp.asarray(values, float)
        if values.shape != (len(self.labels),):
            raise ModelError(
                f"The quasi-likelihood takes one number for each of {self.labels}, not shape {values.shape}."
            )
        return _log_likelihood(self._likelihood, values)


class Chart(NamedTuple):
    """A map from free coordinates into the bounds that is the identity except within `softness` of one.

    A logarithm would bend a posterior that is nearly normal, however far it is from the bound.
    """

    lower: Any  # (F,)
    upper: Any  # (F,)
    softness: Any  # (F,)
    shear: Any  # (F, F) unbounded parameters follow the bounded ones that they are correlated with

    def __call__(self, position: Array) -> tuple[Array, Array]:
        """Parameter values (F,) at `position` (F,), and the log Jacobian up to a constant."""
        shift, volume = jnp.zeros_like(position), jnp.zeros(())
        for edge, inward in ((self.lower, 1.0), (self.upper, -1.0)):
            finite = jnp.isfinite(edge)
            depth = inward * (position - jnp.where(finite, edge, 0.0)) / self.softness
            excess = jnp.where(finite, jax.nn.softplus(-depth), 0.0)
            shift, volume = shift + inward * self.softness * excess, volume - excess.sum()
        return jnp.clip(position + self.shear @ shift, self.lower, self.upper), volume


class Site(NamedTuple):
    """What one evaluation of the density finds besides its value."""

    values: Array  # (F,)
    prior: Array  # (F,) log densities
    objective: Array  # ()
    linear: Array  # (L,) β̂ at these values
    root: Array  # (M, L) its cross product is the objective's curvature in β
    failed: Array  # () bool: an inner solver did not converge


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Density:
    """The sampler's target. Data sets of one shape share its compilation."""

    likelihood: Likelihood
    prior: LogPrior
    chart: Chart
    nearby: Nearby

    def potential(self, position: Array) -> tuple[Array, Array, Site]:
        """Minus the log density at `position` (F,), and the gradient (F,) that the leapfrog is to follow."""

        def own(position: Array) -> tuple[tuple[Array, Array], Array]:
            values, volume = self.chart(position)
            prior = self.prior(values)
            return (values, -prior.sum() - volume), prior

        traced: Any = jax.vjp(own, position, has_aux=True)
        (values, rest), back, prior = traced
        slope, site = lax.cond(self.nearby.covers(values), self._near, self._far, values)
        return site.objective / 2 + rest, back((slope, jnp.ones(())))[0], site._replace(prior=prior)

    def _site(self, values: Array) -> tuple[Array, tuple[Array, Site]]:
        half, whitened, moments = self.likelihood.at(values)
        root = moments.linear.slope
        if root.size:
            inverse = self.likelihood.weighting.at(moments.covariance)
            root = jnp.sqrt(self.likelihood.model.sample.count) * whiten(inverse, root)
        return half, (
            whitened,
            Site(values, values, 2 * half, moments.linear.values, root, ~moments.converged),
        )

    def _near(self, values: Array) -> tuple[Array, Site]:
        whitened, site = self._site(values)[1]
        return whitened @ self.nearby.jacobian(values), site

    def _far(self, values: Array) -> tuple[Array, Site]:
        forward = len(values) <= FORWARD_SIZE and not self.likelihood.model.reverse
        slope, (_, site) = (jax.jacfwd if forward else jax.grad)(self._site, has_aux=True)(values)
        return slope, site


def conditional_draw(site: Site, key: Array) -> Array:
    """(L,) the concentrated parameters, from N(β̂, (N·G′WG)⁻¹). β̂ alone would leave that spread out."""
    if not site.linear.size:
        return site.linear
    noise = jax.random.normal(key, (len(site.linear), 1))
    triangle = jnp.linalg.qr(site.root, mode="r")
    return site.linear + lax.linalg.triangular_solve(triangle, noise, left_side=True)[:, 0]


class Shape(NamedTuple):
    """A normal approximation to the density, in its free coordinates."""

    centre: Floats  # (F,)
    covariance: Floats  # (F, F)


def approximate(surface: Surface, point: Point, space: Space, priors: Priors) -> tuple[Density, Shape]:
    """The density around an optimum, and its shape there by the curvature of the objective and priors."""
    lower, upper, optimum = space.lower[space.free], space.upper[space.free], point.x[space.free]
    jacobian, tightness = point.slopes.residuals[:, space.free], priors.spread**-2
    precision = jacobian.T @ jacobian + np.diag(tightness)
    for k, entry in enumerate(np.flatnonzero(space.free)):
        precision[k, k] = _measured(surface, point, space, int(entry), precision[k, k])
    units = np.outer(*[np.diag(precision) ** -0.5] * 2)
    covariance = np.linalg.inv(precision * units + 1e-12 * np.eye(len(units))) * units

    bounded = np.isfinite(lower) | np.isfinite(upper)
    shear = np.zeros_like(covariance)
    shear[:, bounded] = np.linalg.solve(covariance[np.ix_(bounded, bounded)], covariance[bounded]).T
    shear[bounded] = np.eye(len(shear))[bounded]
    softness = np.minimum(np.sqrt(np.diag(covariance)) / 2, (upper - lower) / 8)
    centre = optimum + covariance @ (tightness * (priors.quantiles[1] - optimum))
    centre += shear @ (np.clip(centre, lower + softness, upper - softness) - centre)
    chart, nearby = Chart(lower, upper, softness, shear), fit_nearby(surface, point, space, covariance)
    return Density(Likelihood.around(surface, point, space), priors.log, chart, nearby), Shape(
        centre, covariance
    )


def _measured(surface: Surface, point: Point, space: Space, entry: int, curvature: float) -> float:
    """The curvature along one parameter, raised until a standard deviation's step is a moderate one.

    J′J misses it where the Jacobian vanishes, as at σ = 0, and where a bound holds the optimum back.
    """
    above, below = space.upper[entry] - point.x[entry], point.x[entry] - space.lower[entry]
    direction = (np.arange(len(point.x)) == entry) * (1.0 if above >= below else -1.0)
    for _ in range(12):
        step = min(curvature**-0.5, max(above, below))
        if surface(point.x + step * direction, point).value < point.value + 4:
            break
        curvature *= 4
    return curvature
