"""Priors: wide, proper defaults, a user's NumPyro distributions, and whether they shape the posterior."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution
from scipy.special import ndtr, ndtri

from admblp.display.cautions import Caution
from admblp.errors import ModelError, listing
from admblp.gmm.labels import by_label
from admblp.gmm.search.space import Space
from admblp.runtime.trees import Floats, static

# A default prior's standard deviation is the larger of these multiples.
TIMES_SCALE = 10.0
TIMES_ESTIMATE = 3.0
LEVELS = np.array([0.025, 0.5, 0.975])
# A prior shapes a parameter if the posterior keeps this much of its width, or is pulled this many
# standard deviations by it.
KEPT_WIDTH = 0.5
PULL = 0.5
# A standard deviation this many times what the central interval implies comes from a few stray draws.
STRAY = 1.5


def read_priors(prior: Any, labels: Sequence[str], fixed: Any) -> dict[str, Distribution]:
    """A user's `{label: distribution}`, checked."""
    found, held = by_label(prior, labels, "prior"), by_label(fixed, labels, "fixed")
    for label, given in found.items():
        if not isinstance(given, Distribution) or given.shape() != () or given.support.is_discrete:
            raise ModelError(
                f"The prior of '{label}' must be a continuous NumPyro distribution of one number, such as "
                f"numpyro.distributions.Normal(0, 1), not {given!r}."
            )
        if label in held:
            raise ModelError(f"'{label}' is fixed and also has a prior. Leave one of the two out.")
    return found


def within_support(
    bounds: dict[str, tuple[float, float]], priors: dict[str, Distribution]
) -> dict[str, tuple[float, float]]:
    """The bounds, narrowed to where the priors are positive. Every label with a prior has an entry."""
    narrowed = dict(bounds)
    for label, prior in priors.items():
        low, high = bounds.get(label, (-np.inf, np.inf))
        least, most = _support(prior)
        narrowed[label] = (max(low, least), min(high, most))
        if not narrowed[label][0] < narrowed[label][1]:
            raise ModelError(
                f"The prior of '{label}' lies in [{least:g}, {most:g}], outside the parameter's range "
                f"[{low:g}, {high:g}]. Change the prior or `bounds`."
            )
    return narrowed


def _support(prior: Distribution) -> tuple[float, float]:
    support = prior.support
    return float(getattr(support, "lower_bound", -np.inf)), float(getattr(support, "upper_bound", np.inf))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LogPrior:
    """Independent priors of F free parameters, up to a constant."""

    precision: Any  # (F,) of a normal around zero; zero where the prior is uniform or the user's
    given: tuple[Distribution, ...]
    positions: tuple[int, ...] = static()

    def __call__(self, values: Array) -> Array:
        """(F,) each parameter's log density at `values` (F,), which are within the bounds."""
        terms = -self.precision * values**2 / 2
        for position, prior in zip(self.positions, self.given, strict=True):
            terms += jnp.where(np.arange(len(values)) == position, prior.log_prob(values[position]), 0.0)
        return terms


class Priors(NamedTuple):
    """The priors of the free parameters."""

    log: LogPrior
    words: dict[str, str]
    quantiles: Floats  # (3, F) at LEVELS, within the bounds
    cut: list[str]  # parameters whose optimum is held back by the edge of a user's prior

    @property
    def spread(self) -> Floats:
        """(F,) the standard deviation of a normal distribution as wide."""
        return (self.quantiles[2] - self.quantiles[0]) / 3.92

    def warnings(self, values: Floats, terms: Floats) -> list[Caution]:
        """What to say of draws (n, F) with these log prior densities (n, F)."""
        labels, spread = np.array(list(self.words)), values.std(axis=0)
        width = np.ptp(np.quantile(values, LEVELS, axis=0), axis=0)
        # Raising the prior to a power moves the mean at the rate Cov(θ, log prior).
        pull = np.mean((values - values.mean(axis=0)) * terms, axis=0)
        shaped = (width > KEPT_WIDTH * 3.92 * self.spread) | (np.abs(pull) > PULL * spread)
        shaped |= np.isin(labels, self.cut)
        notes = []
        if shaped.any():
            notes.append(
                Caution(
                    "prior-matters",
                    f"The prior, rather than the data, shapes {listing(labels[shaped], 15)}: another prior "
                    "would give other estimates and intervals. Report the prior with the results and try a "
                    "wider one. If it is wide already, the instruments are weak.",
                )
            )
        if (strays := spread > STRAY * width / 3.92).any():
            notes.append(
                Caution(
                    "stray-draws",
                    f"A few draws of {listing(labels[strays], 15)} lie far out, where the objective is flat "
                    "and only the prior holds them. They distort means and standard deviations: use "
                    "medians and credible intervals, or a tighter `prior`.",
                )
            )
        return notes


def choose_priors(space: Space, given: dict[str, Distribution], optimum: Floats, found: bool) -> Priors:
    """The priors, with defaults scaled to the space and, if it was `found`, to the `optimum` (P,)."""
    precision, quantiles, words, cut = [], [], {}, []
    for k in np.flatnonzero(space.free):
        label, low, high = space.labels[k], space.lower[k], space.upper[k]
        size = max(abs(optimum[k]) * found, abs(np.clip(0.0, low, high)))
        sd = float(f"{max(TIMES_SCALE * space.scale[k], TIMES_ESTIMATE * size):.2g}")
        flat = np.isfinite(high - low)
        ends = ndtr(np.array([low, high]) / sd)
        quantiles.append(low + LEVELS * (high - low) if flat else sd * ndtri(ends[0] + LEVELS * np.ptp(ends)))
        precision.append(0.0 if flat or label in given else sd**-2)
        if label in given:
            words[label] = _describe(given[label]) + _range(low, high) * (
                (low, high) != _support(given[label])
            )
            quantiles[-1] = _quantiles(given[label], low, high, quantiles[-1])
            cut += [label] * (optimum[k] != 0 and optimum[k] in _support(given[label]))
        elif flat:
            words[label] = f"Uniform({low:g}, {high:g})"
        else:
            words[label] = f"HalfNormal({sd:g})" if low == 0 else f"Normal(0, {sd:g}){_range(low, high)}"
    positions = tuple(k for k, label in enumerate(words) if label in given)
    log = LogPrior(np.array(precision), tuple(given[label] for label in words if label in given), positions)
    return Priors(log, words, np.array(quantiles).T, cut)


def _range(low: float, high: float) -> str:
    return f" on [{low:g}, {high:g}]" if np.isfinite([low, high]).any() else ""


def _describe(prior: Distribution) -> str:
    names = [name for name in prior.arg_constraints if np.shape(getattr(prior, name, ())) == ()]
    parts = [_describe(base)] if not names and (base := getattr(prior, "base_dist", None)) else []
    if "Truncated" in type(prior).__name__ and hasattr(prior, "base_dist"):
        parts = [_describe(prior.base_dist)]
    parts += [f"{name}={float(getattr(prior, name)):g}" for name in names]
    return f"{type(prior).__name__}({', '.join(parts)})"


def _quantiles(prior: Distribution, low: float, high: float, otherwise: Floats) -> Floats:
    """(3,) from draws, because few distributions have an inverse in closed form."""
    try:
        draws = np.asarray(prior.sample(jax.random.key(0), (4000,)))
    except NotImplementedError:
        return otherwise
    draws = draws[(draws >= low) & (draws <= high)]
    return np.quantile(draws, LEVELS) if len(draws) >= 20 else otherwise
