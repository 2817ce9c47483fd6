"""Moments that a user writes as a JAX function of the model's state."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax

from admblp.design.checks import column, numeric
from admblp.design.design import Design
from admblp.design.layout import ranks
from admblp.design.linear.effects import Effects
from admblp.display.cautions import warn_unused
from admblp.errors import ModelError, listing
from admblp.estimation.protocol import Added, Solved
from admblp.gmm.estimator import Task
from admblp.gmm.labels import ByLabel, numbers_by_label
from admblp.model.market import Market, Params
from admblp.runtime.blocks import Blocks
from admblp.runtime.compiling import Traced, trace
from admblp.runtime.trees import Floats, PyTree, static

# A moment that keeps less than this fraction of its variance is met by the fixed effects alone.
WIPED_OUT = 1e-18


@dataclass(frozen=True, eq=False)
class Moment:
    """The restriction E[function(state)] = 0, over the N products.

    Attributes:
        function: A JAX function of a `State` that returns (N,), or (N, m) for m moments.
        name: What results call it. Default: the function's name.
        params: `{label: start}` for parameters of its own, which are estimated with the others.
    """

    function: Callable[["State"], Any]
    name: str | None = None
    params: Mapping[str, float] | None = None

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise ModelError(f"A Moment takes a function of the model's state first, not {self.function!r}.")
        if not isinstance(self.params, Mapping | None) or not all(
            isinstance(k, str) for k in self.params or ()
        ):
            raise ModelError("The params of a Moment must map labels to starting values, as in {'phi': 0.5}.")
        numbers_by_label(self.params, list(self.params or ()), "the params of a Moment")


class _NeedsAgents(BaseException):
    """Ends a trace that turns out to need choice probabilities, past any `except` of the user's."""


class State:
    """The model at one point, for N products in the order of the user's table and I agents in a market.

    Attributes:
        params: Every parameter, by label.
        delta: (N,) mean utilities.
        xi: (N,) unobserved quality, net of absorbed effects.
    """

    def __init__(self, design: Design, params: ByLabel, solved: Solved, choices: tuple[Array, ...]) -> None:
        self.params, self.delta, self.xi = params, solved.delta, solved.xi
        self._design, self._solved, self._choices = design, solved, choices

    def _supplied(self, name: str) -> Array:
        if (values := getattr(self._solved, name)) is None:
            raise ModelError(
                f"A moment uses {name}, which needs a supply side. Pass supply=admblp.Supply(...)."
            )
        return values

    def _chosen(self, position: int) -> Array:
        if not self._choices:
            raise _NeedsAgents
        return self._choices[position]

    @property
    def omega(self) -> Array:
        """(N,) unobserved cost, net of absorbed effects."""
        return self._supplied("omega")

    @property
    def markups(self) -> Array:
        """(N,) price less marginal cost."""
        return self._supplied("markups")

    @property
    def costs(self) -> Array:
        """(N,) marginal costs, before any floor."""
        return self._supplied("costs")

    @property
    def probabilities(self) -> Array:
        """(N, I) the chance that each agent of a product's market buys it. Computed only if used."""
        return self._chosen(0)

    @property
    def weights(self) -> Array:
        """(N, I) those agents' weights. Zeros fill up a market that has fewer than I."""
        return self._chosen(1)

    @property
    def products(self) -> pd.DataFrame:
        """The table of products, for ids, lags and anything else that no parameter changes."""
        return self._design.table.copy()

    def __getitem__(self, name: str) -> Floats:
        """(N,) a numeric column of the products."""
        return np.array(numeric(self._design.table, name))

    def agents(self, name: str) -> Floats:
        """(N, I) a numeric column of the agents, laid out as `probabilities` is."""
        design, people = self._design, self._design.population
        if design.agent_table is None or people.rows is None:
            raise ModelError(f"A moment uses the agents' '{name}', but the model has no table of agents.")
        column(design.agent_table, name, "agents")
        values = numeric(design.agent_table.iloc[people.rows], name, "agents")
        if people.markets is None:
            return np.tile(values, (len(design.markets), 1))
        table = np.full((len(design.products.market_ids), _depth(design)), values[0])
        table[people.markets, ranks(people.markets)] = values
        return table[design.markets]


def _depth(design: Design) -> int:
    return max(size.agents for size in design.layout.plan.classes)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Custom:
    """A user's rows of moments."""

    function: Traced
    positions: Array  # (N,) the padded row of each product
    starts: Array  # of its `own` parameters
    effects: dict[str, Effects]  # those that are absorbed from "xi" and "omega"
    labels: tuple[str, ...] = static()
    own: tuple[str, ...] = static()
    parameters: tuple[str, ...] = static()
    depth: int = static()  # I, or zero if it uses no probabilities

    has_rows = True
    lean = None
    inputs = Blocks()

    @property
    def start(self) -> dict[str, float]:
        return dict(zip(self.own, np.asarray(self.starts).tolist(), strict=True))

    @property
    def reverse(self) -> bool:
        return self.function.reverse

    def in_market(self, market: Market, inputs: Blocks) -> Blocks:
        if not self.depth:
            return Blocks(rows=())
        inside = market.choice().inside
        spare = ((0, 0), (0, self.depth - inside.shape[1]))
        weights = jnp.broadcast_to(market.agents.weights[None], inside.shape)
        return Blocks(rows=(jnp.pad(inside, spare, mode="edge"), jnp.pad(weights, spare)))

    def finish(self, collected: Blocks, values: ByLabel, params: Params, solved: Solved) -> Added:
        point = jnp.stack([values[label] for label in self.parameters])

        def at(errors: dict[str, Array]) -> Array:
            arrays = (solved._replace(**errors), collected.rows)
            return self.function(point, *jax.tree.map(lambda rows: rows[self.positions], arrays))

        rows = at({})
        scores = padded = jnp.zeros((len(solved.delta), rows.shape[1])).at[self.positions].set(rows)
        # The effects are estimated too, so a row also moves the moment through its groups' other errors.
        errors = {name: getattr(solved, name) for name in self.effects}
        for name, slopes in jax.jacrev(lambda own: at(own).sum(axis=0))(errors).items() if errors else ():
            through = slopes - jax.vmap(self.effects[name].demean)(slopes)
            through = lax.stop_gradient(through) if self.reverse else through
            scores -= through.T * errors[name][:, None]
        wiped = jnp.sum(scores**2, axis=0) < WIPED_OUT * jnp.sum(padded**2, axis=0)
        details = (~jnp.isfinite(rows).all(axis=1), wiped)
        return Added(rows=padded, details=details, scores=jnp.where(wiped[None], padded, scores))

    def tables(self, details: PyTree) -> dict[str, pd.DataFrame]:
        return {}


def attach_custom(design: Design, moments: Sequence[Moment]) -> list[Custom]:
    """Trace the moments, which may all use one another's parameters."""
    own: dict[str, float] = {}
    for moment in moments:
        for label, value in (moment.params or {}).items():
            if label in ByLabel(design.labels, None):
                raise ModelError(f"'{label}' is a parameter of the model already. Leave it out of `params`.")
            if own.setdefault(label, value) != value:
                raise ModelError(
                    f"Two moments share '{label}' but start it at different values. Give it one."
                )
    seen: Counter[str] = Counter()
    parts = []
    for moment in moments:
        name = moment.name or getattr(moment.function, "__name__", "moment").replace("<lambda>", "moment")
        seen[name] += 1
        parts.append(
            _attach(design, moment, name + f" {seen[name]}" * (seen[name] > 1), [*design.labels, *own])
        )
    return parts


def _attach(design: Design, moment: Moment, name: str, labels: list[str]) -> Custom:
    count = len(design.table)

    def rows(values: Array, solved: Solved, choices: tuple[Array, ...]) -> Array:
        result = moment.function(State(design, ByLabel(labels, values), solved, choices))
        shape = getattr(result, "shape", None)
        if shape is None or len(shape) not in (1, 2) or shape[0] != count or 0 in shape or count in shape[1:]:
            found = f"a {type(result).__name__}" if shape is None else f"shape {shape}"
            raise ModelError(
                f"Moment '{name}' returned {found}. It must return one array of shape ({count},) or "
                f"({count}, m): a row for each product, not their mean. Join several with jnp.column_stack."
            )
        return jnp.asarray(result, float).reshape(count, -1)

    def traced(depth: int) -> tuple[Traced, Any]:
        vector: Any = jax.ShapeDtypeStruct((count,), float)
        solved = Solved(vector, vector, *[vector if design.supply else None] * 3)
        choices = (jax.ShapeDtypeStruct((count, depth), float),) * 2 if depth else ()
        try:
            return trace(rows, np.zeros(len(labels)), solved, choices, identity=moment.function)
        except jax.errors.JAXTypeError as error:
            raise ModelError(
                f"Moment '{name}' cannot be differentiated. On parameters, xi and the like, use jax.numpy in "
                "place of NumPy and pandas, and jnp.where in place of `if`. Take a column as state['name'], "
                f"or with .to_numpy(). {str(error).splitlines()[0]}"
            ) from error

    depth = 0
    try:
        function, shape = traced(depth)
    except _NeedsAgents:
        function, shape = traced(depth := _depth(design))
    size, own = shape.shape[1], dict(moment.params or {})
    names = (name,) if size == 1 else tuple(f"{name}[{k}]" for k in range(size))
    arrays: Any = (function, design.layout.rows.positions, np.array(list(own.values()), dtype=float))
    function, positions, starts = design.layout.plan.place(arrays)
    sides = zip(("xi", "omega"), design.equations, strict=False)
    effects = {error: side.effects for error, side in sides if side.effects.groups}
    return Custom(function, positions, starts, effects, names, tuple(own), tuple(labels), depth)


def check_start(task: Task, method: str) -> None:
    """Raise an error if a user's moments are undefined at the start, or ignore a parameter of their own."""
    system: Any = task.model
    space, surface = task.space, task.first_surface(method)
    point, labels = surface(space.start), np.array(space.labels)
    details = point.moments.details
    if not point.moments.converged or not all(np.isfinite(a).all() for a in jax.tree.leaves(details.solved)):
        return
    parts = [part for part in system.further if isinstance(part, Custom)]
    for part, (undefined, wiped) in zip(parts, details.further, strict=False):
        name = part.labels[0].removesuffix("[0]")
        if wiped.any():
            cause = "the fixed effects meet it at any parameters; J counts it all the same"
            warn_unused(f"Moment '{listing(np.array(part.labels)[wiped])}'", cause)
        if undefined.any():
            raise ModelError(
                f"At the start, moment '{name}' is NaN or infinite for the products at positions "
                f"{listing(np.flatnonzero(undefined))}. Look for missing data there, or pass another `start`."
            )
        slopes = point.slopes.mean[[task.moment_labels.index(label) for label in part.labels]]
        if not np.isfinite(slopes).all():
            raise ModelError(
                f"At the start, the derivative of moment '{name}' is NaN or infinite. Pass another `start`, "
                "and look for a root or logarithm of zero, also inside `jnp.where`."
            )
    idle = space.free & np.isin(labels, [label for part in parts for label in part.own])
    idle &= ~point.slopes.mean.any(axis=0)
    # A derivative may vanish at the start alone, as that of a·b does at zero.
    elsewhere = space.only(~np.isin(labels, labels[: system.structure.tastes]))
    if idle.any() and (other := surface(elsewhere.dispersed(space.start, np.random.default_rng(0)))).usable:
        idle &= ~other.slopes.mean.any(axis=0)
    if idle.any():
        raise ModelError(
            f"No moment identifies {listing(labels[idle])}: the moments' derivative in it is zero. Use it "
            "in a moment that is smooth in it, fix it, or leave it out of `params`."
        )
