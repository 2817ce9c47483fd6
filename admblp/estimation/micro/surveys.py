"""A survey's micro moments as further moments of a demand model."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax

from admblp.design.design import Design
from admblp.design.formulas.expressions import Expression, parse
from admblp.design.pairs import review, wide
from admblp.design.people.agents import Population, populate, read_agents
from admblp.errors import DataError, ModelError, listing
from admblp.estimation.micro.columns import Columns, check_values
from admblp.estimation.micro.statistics import MicroMoment, ScoreMoment, Survey, definition
from admblp.estimation.micro.sums import Dense, Factored
from admblp.estimation.micro.terms import product, separate
from admblp.estimation.protocol import Added, Solved
from admblp.gmm.labels import ByLabel
from admblp.gmm.weights import singular
from admblp.model.economy import Economy
from admblp.model.market import Market, Params
from admblp.runtime.blocks import Blocks
from admblp.runtime.compiling import Traced, compiled, trace
from admblp.runtime.trees import Codes, Floats, PyTree, static

# The most numbers that a market's array over first choices, second choices and agents may hold.
MAX_DENSE = 200_000_000
ONE = parse("1", "a micro moment")


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Micro:
    """Target less fitted value for m statistics of one survey: functions of the means of P parts."""

    targets: Array  # (m,)
    observations: Array  # ()
    covariance: Array | None  # (m, m) if the user gave it
    functions: tuple[Traced | None, ...]  # (m,)
    columns: Blocks  # inputs by name; by market, whether it is covered and the outside good's inputs
    shared: dict[str, Array]  # (I,) the agents' inputs, if one set serves all markets
    economy: Economy | None  # with the survey's own agents
    source: Array | None  # (rows of that economy,) the problem's row for each
    title: str = static()
    names: tuple[str, ...] = static()
    parts: Dense | Factored = static()  # the first part is the constant
    ratios: tuple[tuple[tuple[int, int], ...], ...] = static()  # each moment's means, as pairs of parts

    has_rows = False

    @property
    def labels(self) -> list[str]:
        return [f"micro[{name}]" for name in self.names]

    @property
    def start(self) -> dict[str, float]:
        return {}

    @property
    def reverse(self) -> bool:
        return any(function is not None and function.reverse for function in self.functions)

    @property
    def inputs(self) -> Blocks:
        return self.columns if self.economy is None else Blocks()

    @property
    def lean(self) -> "Micro | None":
        return replace(self, columns=Blocks()) if self.economy is None else None

    def in_market(self, market: Market, inputs: Blocks) -> Blocks:
        return self._sums(market, inputs) if self.economy is None else Blocks()

    def _sums(self, market: Market, columns: Blocks) -> Blocks:
        covered, outside = columns.markets
        inputs = {name: values[None, None] for name, values in (columns.agents | self.shared).items()}
        for name, values in columns.rows.items():
            if name.startswith("b"):
                # By both choices, as in `ScoreMoment`.
                values = jnp.concatenate([values, outside[name][None]])[:, : len(values) + 1]
                inputs[name] = jnp.roll(values[:, :, : len(market.agents.weights)], -1, axis=1)
                continue
            values = jnp.concatenate([values, outside[name][None]]).reshape(len(values) + 1, -1)
            inputs[name] = jnp.expand_dims(values[:, : len(market.agents.weights)], name.startswith("f") + 0)
        if isinstance(self.parts, Factored) and not self.parts.second:
            return Blocks(markets=[jnp.where(covered, sums, 0.0) for sums in self.parts.sums(market, inputs)])
        # The costly sums are skipped in large markets, which are computed one at a time, outside the survey.
        size = 1 + int(np.max([pair for pairs in self.ratios for pair in pairs]))
        nothing = (np.zeros(size), np.zeros((size, size)))
        return Blocks(markets=lax.cond(covered, lambda: self.parts.sums(market, inputs), lambda: nothing))

    def _statistics(self, means: Array) -> Array:
        """(m,) from the parts' means (P,)."""
        above, below = np.array([pair for pairs in self.ratios for pair in pairs]).T
        ratios = means[above] / means[below]
        if not any(self.functions):
            return ratios
        pieces = jnp.split(ratios, np.cumsum([len(pairs) for pairs in self.ratios])[:-1])
        return jnp.stack([f(own) if f else own[0] for f, own in zip(self.functions, pieces, strict=True)])

    def finish(self, collected: Blocks, values: ByLabel, params: Params, solved: Solved) -> Added:
        if self.economy is not None:
            collected = self.economy.map(self._sums, params, solved.delta[self.source], self.columns)
        return self._added(*(sums.sum(axis=0) for sums in collected.markets))

    def linearised(self, collected: Blocks, slopes: Array) -> tuple[Added, Array]:
        """Its moments and their derivatives (m, D), from its sums and their totals' (markets, P, D)."""
        sums = [own.sum(axis=0) for own in (*collected.markets, slopes)]
        return jax.device_get(Micro._with_slopes(self.lean, *sums))

    @compiled
    def _with_slopes(self, totals: Array, products: Array, slopes: Array) -> tuple[Added, Array]:
        return self._added(totals, products), jax.jacfwd(lambda at: self._added(at, products).mean)(
            totals
        ) @ slopes

    def _added(self, totals: Array, products: Array) -> Added:
        means = totals / totals[0]
        fitted, variance = self._statistics(means), self.covariance
        if variance is None:
            slopes = jax.jacrev(self._statistics)(means)
            variance = (
                slopes @ (products / totals[0] - jnp.outer(means, means)) @ slopes.T / self.observations
            )
        return Added(None, self.targets - fitted, variance, (self.targets, fitted, jnp.diag(variance)))

    def tables(self, details: PyTree) -> dict[str, pd.DataFrame]:
        targets, fitted, variances = map(np.asarray, details)
        table = {"target": targets, "fitted": fitted, "se": np.sqrt(np.maximum(variances, 0.0))}
        return {f"Micro moments: {self.title}": pd.DataFrame(table, list(self.names))}


def covered_markets(design: Design, survey: Survey, agents: pd.DataFrame | None) -> Codes:
    """The codes of the survey's markets."""
    markets: Any = survey.markets
    if markets is None and agents is not None and "market_ids" in agents:
        markets = agents["market_ids"].dropna().unique()
    if markets is None:
        return np.arange(len(design.products.market_ids))
    try:
        codes = {design.market_code(market) for market in ([markets] if np.isscalar(markets) else markets)}
    except DataError as error:
        raise DataError(f"In survey '{survey.name}': {error}") from None
    if not codes:
        raise ModelError(f"Survey '{survey.name}' covers no markets. List their ids, or leave `markets` out.")
    return np.array(sorted(codes))


def own_agents(
    design: Design, survey: Survey, agents: pd.DataFrame, codes: Codes
) -> tuple[Codes, Codes, Population]:
    """The rows (n,) of the survey's markets, their new market codes (n,), and its agents."""
    rows = np.flatnonzero(np.isin(design.markets, codes))
    markets, whole = np.searchsorted(codes, design.markets[rows]), design.products
    products = whole._replace(markets=markets, market_ids=whole.market_ids[codes], shares=whole.shares[rows])
    model = design.heterogeneity.pairwise
    if missing := [name for name in model.given if 0 not in wide.columns(agents, name)]:
        raise DataError(
            f"The model uses {listing(missing)} for each agent and product, so the agents of survey "
            f"'{survey.name}' need their own, in the columns {missing[0]}0, {missing[0]}1, ..."
        )
    if wide.restricts(agents) and not (model.restricted or design.spec.names("availability0")):
        raise ModelError(
            f"The agents of survey '{survey.name}' have availability, but the problem's do not. Give it to "
            "both, or to neither."
        )
    try:
        people = populate(
            agents, products, design.heterogeneity, survey.integration or design.spec.integration
        )
    except DataError as error:
        raise DataError(f"In survey '{survey.name}': {error}") from None
    return rows, markets, people


def arrange_parts(second: bool, weights: Expression, parts: Sequence[Expression]) -> Dense | Factored:
    """The parts in factors, if they all separate."""
    chance, separated = separate(weights), [separate(part) for part in parts]
    if chance is None or len(chance) > 1 or None in separated:
        return Dense(second, weights, tuple(parts))
    agent: dict[tuple[str, ...], int] = {}
    choice: dict[tuple[str, ...], int] = {}
    terms: dict[tuple[int, int], Floats] = {}
    for row, own in enumerate(separated):
        for term in own or ():
            pair = agent.setdefault(term.agent, len(agent)), choice.setdefault(term.choice, len(choice))
            terms.setdefault(pair, np.zeros(len(parts)))[row] += term.scale
    return Factored(
        second,
        tuple(map(product, [(*chance[0].agent, repr(chance[0].scale)), *agent])),
        tuple(map(product, [chance[0].choice, *choice])),
        tuple(terms),
        tuple(map(tuple, np.transpose(list(terms.values())).tolist())),
    )


def _traced(function: Callable[..., Any], count: int, name: str) -> Traced:
    def statistic(means: Array) -> Array:
        value = function(*means)
        if getattr(value, "size", None) != 1:
            raise ModelError(
                f"The function of micro moment '{name}' must return one number that depends on its means."
            )
        return jnp.asarray(value, float).reshape(())

    try:
        return trace(statistic, np.ones(count), identity=function)[0]
    except TypeError as error:
        raise ModelError(
            f"The function of micro moment '{name}' must take its {count} means as arguments, and use "
            f"jax.numpy rather than NumPy, math or `if`: {str(error).splitlines()[0]}"
        ) from error


def _given_covariance(survey: Survey, names: list[str]) -> Floats | None:
    if (matrix := survey.covariance) is None:
        return None
    where, size = f"The covariance of survey '{survey.name}'", len(names)
    if isinstance(matrix, pd.DataFrame):
        if missing := [name for name in names if name not in matrix.index or name not in matrix.columns]:
            raise DataError(f"{where} has no row and column for {listing(missing)}. Label both by name.")
        matrix = matrix.loc[names, names]
    try:
        matrix = np.atleast_2d(np.asarray(matrix, dtype=float))
    except (TypeError, ValueError):
        matrix = np.empty(0)
    if matrix.shape != (size, size):
        raise DataError(f"{where} must be a {size} × {size} matrix, a row per moment, not {matrix.shape}.")
    scale = np.sqrt(np.abs(np.outer(np.diag(matrix), np.diag(matrix))))
    if singular(matrix) or (np.abs(matrix - matrix.T) > 1e-6 * scale).any():
        raise DataError(
            f"{where} must be symmetric and positive definite. Drop a moment that repeats others."
        )
    return (matrix + matrix.T) / 2


def attach_survey(design: Design, survey: Survey, moments: Sequence[MicroMoment]) -> Micro:
    """The moments of one survey, checked against the design."""
    agents = read_agents(survey.agents, design.spec)
    codes, economy, source = covered_markets(design, survey, agents), None, None
    places = wide.places_of(design.table, design.markets)
    if agents is None:
        layout, columns = (
            design.layout,
            Columns(design.table, design.markets, design.agent_table, design.population, places),
        )
        covered = np.isin(np.arange(len(design.products.market_ids)), codes)
    else:
        rows, markets, people = own_agents(design, survey, agents, codes)
        table, nests = design.table.iloc[rows], None if design.nests is None else design.nests[rows]
        # Both economies are in one program, so they have to be on the same devices.
        twin = copy.copy(design)
        twin.compute = replace(design.compute, devices=len(design.layout.plan.devices))
        given = design.cells_of(agents, people, rows, markets)
        products = design.product_arrays(table, design.products.shares[rows], nests, None, given)
        remedy = f"Fill it in among the agents of survey '{survey.name}'"
        review.check_values(
            design.heterogeneity.pairwise, products, given, table, markets, agents, people, remedy
        )
        layout, economy = twin.assemble(products, markets, people)
        source = layout.rows.pad(design.layout.rows.positions[rows], None)
        columns, covered = (
            Columns(table, markets, agents, people, places[rows]),
            np.ones(len(codes), dtype=bool),
        )

    weights = columns.formula(survey.weights or "1", f"the weights of survey '{survey.name}'", selects=True)
    parts, ratios = {ONE: 0}, list[tuple[tuple[int, int], ...]]()
    functions: list[Traced | None] = []
    means: dict[tuple[Expression, Expression], str] = {}
    tabulated: dict[str, Floats] = {}
    for moment in moments:
        if isinstance(moment, ScoreMoment):
            whose = (design.agent_table, np.arange(len(covered))) if agents is None else (agents, codes)
            width = max(size.products for size in layout.plan.classes)
            values = moment.cells(design, whose[0], columns.people, whose[1], width)
            tabulated[name := f"{'fp' if values.ndim == 2 else 'bp'}_score{len(tabulated)}"] = values
            ratios.append(((parts.setdefault(parse(name, "a score"), len(parts)), 0),))
            functions.append(None)
            continue
        (stated, function), where = definition(moment), f"micro moment '{moment.name}'"
        own = [
            (columns.formula(mean, where), columns.formula(given, where, selects=True))
            for mean, given in stated
        ]
        means |= dict.fromkeys(own, moment.name)
        pairs = [(product((mean.source, given.source)), given) for mean, given in own]
        ratios.append(
            tuple((parts.setdefault(a, len(parts)), parts.setdefault(b, len(parts))) for a, b in pairs)
        )
        functions.append(None if function is None else _traced(function, len(own), moment.name))
    arranged = arrange_parts(
        any(name[0] in "sb" for name in columns.inputs | tabulated), weights, list(parts)
    )
    cells = max((size.products + 1) ** 2 * size.agents for size in layout.plan.classes) * len(parts)
    if isinstance(arranged, Dense) and arranged.second and cells > MAX_DENSE:
        raise ModelError(
            f"Survey '{survey.name}' would need {cells:,} numbers for a market, because it has second "
            "choices and an expression that does not separate. Write each as sums of an agent's term times "
            "a product's, and its weights as one such term."
        )
    check_values(columns, covered, weights, means, survey.name)
    columns.inputs |= tabulated

    count, names = len(columns.markets), [moment.name for moment in moments]
    traits = {name: values for name, values in columns.inputs.items() if name.startswith("a")}
    options = {name: values for name, values in columns.inputs.items() if name not in traits}
    padded = Blocks(
        {name: layout.rows.pad(values[:count]) for name, values in options.items()},
        {name: layout.agents.pad(values) for name, values in traits.items() if layout.agents},
        jax.tree.map(
            layout.markets.pad, (covered, {name: values[count:] for name, values in options.items()})
        ),
    )
    arrays: Any = (
        np.array([moment.value for moment in moments], dtype=float),
        np.float64(survey.observations),
        _given_covariance(survey, names),
        tuple(functions),
        padded,
        {} if layout.agents else traits,
    )
    place = design.layout.plan.place
    fields: Any = (*place(arrays), economy, place(source), survey.name, tuple(names), arranged, tuple(ratios))
    return Micro(*fields)
