"""Ready-made further moments. They use only what `Moment` offers to anyone."""

from collections.abc import Sequence
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from admblp.design.timing import previous_rows
from admblp.estimation.custom.moment import Moment, State

__all__ = ["ar1_innovations", "covariance_restriction"]


def covariance_restriction(instruments: str | Sequence[str] = (), value: float = 0.0) -> Moment:
    """E[ξω] = `value`, which can identify the price coefficient without an excluded instrument.

    With `instruments`, columns z of the products, the moments are E[z·(ξω − value)] = 0 instead.
    """
    return Moment(_Covariance(_names(instruments), value), "covariance")


def ar1_innovations(
    period: str,
    unit: str | Sequence[str] = "product_ids",
    instruments: str | Sequence[str] = (),
    start: float = 0.5,
) -> Moment:
    """ξ follows an AR(1) with coefficient `phi`, and its innovations are news.

    The innovation ξ − phi·ξ₋₁ is uncorrelated with ξ₋₁ and with the `instruments`. A product that was
    absent in the period before contributes zeros.

    Args:
        period: The column of numbers or dates. Its distinct values are taken to be consecutive periods.
        unit: The column or columns that follow a product through time, such as a product and a city.
        instruments: Columns that were decided before the innovation was known.
        start: The starting value of `phi`.
    """
    return Moment(_Innovations(period, _names(unit), _names(instruments)), "innovation", {"phi": start})


def _names(given: str | Sequence[str]) -> tuple[str, ...]:
    return (given,) if isinstance(given, str) else tuple(given)


# Classes rather than closures: equal arguments then make equal functions, which share a compilation.
@dataclass(frozen=True)
class _Covariance:
    instruments: tuple[str, ...]
    value: float

    def __call__(self, state: State) -> Array:
        gap = state.xi * state.omega - self.value
        return jnp.column_stack([gap * state[name] for name in self.instruments] or [gap])


@dataclass(frozen=True)
class _Innovations:
    period: str
    unit: tuple[str, ...]
    instruments: tuple[str, ...]

    def __call__(self, state: State) -> Array:
        before = previous_rows(state.products, self.period, list(self.unit))
        lagged = state.xi[before]
        innovation = jnp.where(before >= 0, state.xi - state.params["phi"] * lagged, 0.0)
        return innovation[:, None] * jnp.column_stack([lagged, *(state[name] for name in self.instruments)])
