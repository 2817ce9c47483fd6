"""Statistics from surveys of consumers, as a user states them."""

import math
import numbers
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from admblp.design.formulas.expressions import parse
from admblp.design.integration.nodes import Integration
from admblp.errors import ModelError


@dataclass(frozen=True, eq=False)
class Survey:
    """A sample of consumers that is independent of the product data and of other surveys.

    Attributes:
        name: What results call it.
        observations: How many consumers it has in all, whether or not they meet a moment's `given`.
        markets: The ids of the markets it covers. Default: all, or those that its own `agents` are in.
        weights: An expression for the relative chance of being sampled, such as "inside" for a survey of
            buyers. By default everyone has the same, and markets count equally.
        agents: Its own table of agents, in place of the problem's. Mean utilities stay the problem's.
        integration: How nodes are drawn if its own `agents` have none. Default: as in the problem.
        covariance: The sampling covariance of its statistics: a matrix in the order of its moments, or a
            DataFrame labelled by their names. Default: what the model implies for this many observations.
    """

    name: str
    observations: float
    _: KW_ONLY
    markets: Sequence[Any] | None = None
    weights: str | None = None
    agents: Any = None
    integration: Integration | None = None
    covariance: Any = None

    def __post_init__(self) -> None:
        where = f"survey '{self.name}'"
        if not (_is_number(self.observations) and self.observations >= 1):
            raise ModelError(
                f"observations of {where} is how many consumers it has, not {self.observations!r}."
            )
        if self.weights is not None:
            _require_expression(self.weights, f"the weights of {where}")
        if self.integration is not None and (
            self.agents is None or not isinstance(self.integration, Integration)
        ):
            raise ModelError(
                f"integration of {where} must be an admblp.Integration(...), and needs the survey's own "
                "`agents`."
            )


@dataclass(frozen=True, eq=False)
class MicroMoment:
    """A statistic of a survey that the model has to match: by default E[mean·given] / E[given].

    Expressions use the agents' columns and those of the chosen product, which are 0 for the outside good;
    `inside`, which is 1 for any other; `second.x` for the second choice; and `market.x` for a product
    column that is constant within markets.

    Attributes:
        name: What results call it.
        value: The statistic as the survey found it.
        survey: Where it comes from.
        mean: The expression to average; with `function`, a list of them.
        given: Whom to average over; with `function`, one for all the means or a list with one for each.
        covariance: In place of `mean`, two expressions whose covariance is the statistic.
        correlation: Likewise for their correlation.
        function: A smooth JAX function that takes the means as its arguments and returns the statistic.
    """

    name: str
    value: float
    survey: Survey
    mean: str | Sequence[str] | None = None
    given: str | Sequence[str | None] | None = None
    _: KW_ONLY
    covariance: Sequence[str] | None = None
    correlation: Sequence[str] | None = None
    function: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        where = f"micro moment '{self.name}'"
        if not _is_number(self.value):
            raise ModelError(f"The value of {where} must be one finite number, not {self.value!r}.")
        if not isinstance(self.survey, Survey):
            raise ModelError(f"The survey of {where} must be an admblp.Survey(...), not {self.survey!r}.")
        definition(self)


@dataclass(frozen=True, eq=False, repr=False)
class ScoreMoment(MicroMoment):
    """The mean of a statistic that is tabulated for every agent and answer, rather than written down.

    `cells(design, agents, people, the codes of T markets, W)` gives it (N + T, D) by first choice, with the
    outside goods last; or (N + T, 1 + W, D), where the second choice has the outside good first.
    `scores` is a Series of the statistic for each record.
    """

    cells: Any = None
    scores: Any = None

    def __repr__(self) -> str:
        return f"MicroMoment({self.name!r}, {self.value:.6g})"


def _is_number(value: Any) -> bool:
    scalar = isinstance(value, numbers.Real) or getattr(value, "shape", None) == ()
    return scalar and math.isfinite(value)


def _require_expression(source: Any, where: str) -> str:
    if not isinstance(source, str):
        raise ModelError(f"Write {where} as text, such as 'income * inside', not as {source!r}.")
    parse(source, where)
    return source


def _covariance(x: Array, y: Array, xy: Array) -> Array:
    return xy - x * y


def _correlation(x: Array, y: Array, xy: Array, xx: Array, yy: Array) -> Array:
    return (xy - x * y) / jnp.sqrt((xx - x**2) * (yy - y**2))


def definition(moment: MicroMoment) -> tuple[list[tuple[str, str]], Callable[..., Any] | None]:
    """The conditional means behind a moment, as (mean, given), and the function of them, if there is one."""
    where, function = f"micro moment '{moment.name}'", moment.function
    stated = [kind for kind in (moment.mean, moment.covariance, moment.correlation) if kind is not None]
    if len(stated) != 1:
        raise ModelError(f"Give {where} exactly one of `mean`, `covariance` and `correlation`.")
    listed = stated[0] if isinstance(stated[0], list | tuple) else stated
    means = [_require_expression(source, where) for source in listed]
    givens: Any = moment.given if isinstance(moment.given, list | tuple) else None
    if moment.mean is None:
        if len(means) != 2 or function is not None or givens is not None:
            raise ModelError(
                f"The covariance or correlation of {where} takes two expressions, as in ('income', "
                "'prices'), one `given` and no `function`."
            )
        x, y = (f"({source})" for source in means)
        means, function = [*means, f"{x} * {y}"], _covariance
        if moment.correlation is not None:
            means, function = [*means, f"{x} * {x}", f"{y} * {y}"], _correlation
    elif not means or not (callable(function) or (function is None and len(means) == 1)):
        raise ModelError(f"Give {where} one `mean`, or a list of them and a `function` that combines them.")
    givens = [moment.given] * len(means) if givens is None else givens
    if len(givens) != len(means):
        raise ModelError(f"Give {where} one `given`, or one for each of its {len(means)} means.")
    givens = ["1" if source is None else _require_expression(source, where) for source in givens]
    return list(zip(means, givens, strict=True)), function
