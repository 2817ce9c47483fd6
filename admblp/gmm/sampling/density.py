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
from admblp.gmm.sampling.tails import Tails
from admblp.gmm.search.space import Space
from admblp.runtime.nesting import nestable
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
        slopes = None if point.slopes.solution is None else np.asarray(point.slopes.solution)[:, space.free]
        embedding = np.eye(len(point.x))[:, space.free]
        model = surface.model.for_gradients()
        return cls(model, surface.weighting, point.x, embedding, point.moments.solution, slopes)

    def at(self, values: Array) -> tuple[Array, Moments]:
        """Half the objective at `values` (F,), infinite where an inner solver fails."""
        x = self.anchor * (1 - self.embedding.sum(axis=1)) + self.embedding @ values
        hint = self.solution
        if self.slopes is not None:
            hint = hint + self.slopes @ lax.stop_gradient(values - self.anchor @ self.embedding)
        whitened, moments = residuals(self.model, x, self.weighting, hint)
        half = whitened @ whitened / 2
        return jnp.where(moments.converged & ~jnp.isnan(half), half, jnp.inf), moments


@nestable
def _log_likelihood(values: Array, likelihood: Likelihood) -> Array:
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
        return _log_likelihood(values, self._likelihood)


class Chart(NamedTuple):
    """A map from free coordinates into the bounds that is the identity except within `softness` of one.

    A logarithm would bend a posterior that is nearly normal, however far it is from the bound.
    """

    lower: Any  # (F,)
    upper: Any  # (F,)
    softness: Any  # (F,)
    shear: Any  # (F, F) unbounded parameters follow the bounded ones that they are correlated with
    order: Any = ()  # pairs of bounded entries: the first one's value is a lower bound of the second

    def __call__(self, position: Array) -> tuple[Array, Array]:
        """Parameter values (F,) at `position` (F,), and the log Jacobian up to a constant."""
        lower, narrowing = jnp.asarray(self.lower), 0.0
        for low, high in self.order:
            lower = lower.at[high].max(self._within(position, lower)[0][low])
            # The part of the Jacobian that is constant between fixed bounds.
            room = (jnp.asarray(self.upper) - lower)[high] / jnp.asarray(self.softness)[high]
            narrowing += jnp.log(-jnp.expm1(-room))  # type: ignore[assignment]
        values, volume = self._within(position, lower)
        return values, volume + narrowing

    def _within(self, position: Array, lower: Array) -> tuple[Array, Array]:
        shift, volume = jnp.zeros_like(position), jnp.zeros(())
        for edge, inward in ((lower, 1.0), (self.upper, -1.0)):
            finite = jnp.isfinite(edge)
            depth = inward * (position - jnp.where(finite, edge, 0.0)) / self.softness
            excess = jnp.where(finite, jax.nn.softplus(-depth), 0.0)
            shift, volume = shift + inward * self.softness * excess, volume - excess.sum()
        return jnp.clip(position + self.shear @ shift, lower, self.upper), volume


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
    tails: Tails
    blank: Any  # (M, L) zeros

    def potential(self, position: Array) -> tuple[Array, Array, Site]:
        """Minus the log density that trajectories follow, at `position` (F,), and its gradient (F,).

        Near the optimum that is an approximation, and the site is yet to be made `exact`.
        """

        def own(position: Array) -> tuple[tuple[Array, Array], Array]:
            values, volume = self.chart(position)
            prior = self.prior(values)
            return (values, -prior.sum() - volume), prior

        traced: Any = jax.vjp(own, position, has_aux=True)
        (values, rest), back, prior = traced
        slope, site = lax.cond(self.nearby.covers(values), self._near, self._far, values)
        force = back((self.tails.rate(site.objective) * slope, jnp.ones(())))[0]
        return self.tails.half(site.objective) + rest, force, site._replace(prior=prior)

    def exact(self, site: Site) -> Site:
        """A site of `potential`, with the model in place of any approximation."""

        def solved() -> Site:
            return self._site(site.values)[1]._replace(prior=site.prior)

        return lax.cond(self.nearby.covers(site.values), solved, lambda: site)

    def error(self, site: Site) -> Array:
        """() how far `potential` is below the truth at an exact site."""
        gap = self.tails.half(site.objective) - self.tails.half(self.nearby.objective(site.values))
        return jnp.where(self.nearby.covers(site.values), gap, 0.0)

    def _site(self, values: Array) -> tuple[Array, Site]:
        half, moments = self.likelihood.at(values)
        root = moments.linear.slope
        if root.size:
            inverse = self.likelihood.weighting.at(moments.covariance)
            root = jnp.sqrt(self.likelihood.model.sample.count) * whiten(inverse, root)
        return half, Site(values, values, 2 * half, moments.linear.values, root, ~moments.converged)

    def _near(self, values: Array) -> tuple[Array, Site]:
        objective, slope = jax.value_and_grad(self.nearby.objective)(values)
        return slope / 2, Site(values, values, objective, self.blank[0], self.blank, jnp.array(False))

    def _far(self, values: Array) -> tuple[Array, Site]:
        forward = len(values) <= FORWARD_SIZE and not self.likelihood.model.reverse
        return (jax.jacfwd if forward else jax.grad)(self._site, has_aux=True)(values)


def conditional_draw(site: Site, tails: Tails, key: Array) -> Array:
    """(L,) the concentrated parameters, from N(β̂, (N·G′WG)⁻¹) or its t. β̂ alone has too little spread."""
    if not site.linear.size:
        return site.linear
    noise = jax.random.normal(key, (len(site.linear), 1))
    noise *= tails.stretch(site.objective, jax.random.fold_in(key, 1))
    triangle = jnp.linalg.qr(site.root, mode="r")
    return site.linear + lax.linalg.triangular_solve(triangle, noise, left_side=True)[:, 0]


class Shape(NamedTuple):
    """A normal approximation to the density, in its free coordinates."""

    centre: Floats  # (F,)
    covariance: Floats  # (F, F)


def curvature(surface: Surface, point: Point, space: Space, priors: Priors, tails: Tails) -> Floats:
    """(F, F) the covariance that the curvature of the objective and the priors suggests at an optimum."""
    jacobian, inflation = point.slopes.residuals[:, space.free], tails.inflation
    precision = jacobian.T @ jacobian / inflation + np.diag(priors.spread**-2)
    for k, entry in enumerate(np.flatnonzero(space.free)):
        precision[k, k] = _measured(surface, point, space, int(entry), precision[k, k], 4 * inflation)
    units = np.outer(*[np.diag(precision) ** -0.5] * 2)
    return np.linalg.inv(precision * units + 1e-12 * np.eye(len(units))) * units


def approximate(
    surface: Surface, point: Point, space: Space, priors: Priors, tails: Tails
) -> tuple[Density, Shape]:
    """The density around an optimum, and its shape there."""
    lower, upper, optimum = space.lower[space.free], space.upper[space.free], point.x[space.free]
    covariance, tightness = curvature(surface, point, space, priors, tails), priors.spread**-2
    bounded = np.isfinite(lower) | np.isfinite(upper)
    shear = np.zeros_like(covariance)
    shear[:, bounded] = np.linalg.solve(covariance[np.ix_(bounded, bounded)], covariance[bounded]).T
    shear[bounded] = np.eye(len(shear))[bounded]
    softness = np.minimum(np.sqrt(np.diag(covariance)) / 2, (upper - lower) / 8)
    centre = optimum + covariance @ (tightness * (priors.quantiles[1] - optimum))
    centre += shear @ (np.clip(centre, lower + softness, upper - softness) - centre)
    chart = Chart(
        lower, upper, softness, shear, tuple(np.cumsum(space.free)[list(pair)] - 1 for pair in space.order)
    )
    nearby = fit_nearby(surface, point, space, covariance, tails)
    blank = np.zeros(point.moments.linear.slope.shape)
    density = Density(Likelihood.around(surface, point, space), priors.log, chart, nearby, tails, blank)
    return density, Shape(centre, covariance)


def _measured(surface: Surface, point: Point, space: Space, entry: int, bend: float, rise: float) -> float:
    """The curvature along one parameter, raised until a standard deviation's step adds less than `rise`.

    J′J misses it where the Jacobian vanishes, as at σ = 0, and where a bound holds the optimum back.
    """
    above, below = space.upper[entry] - point.x[entry], point.x[entry] - space.lower[entry]
    direction = (np.arange(len(point.x)) == entry) * (1.0 if above >= below else -1.0)
    for _ in range(12):
        step = min(bend**-0.5, max(above, below))
        if surface(point.x + step * direction, point).value < point.value + rise:
            break
        bend *= 4
    return bend
