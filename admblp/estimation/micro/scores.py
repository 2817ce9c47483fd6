"""Optimal micro moments: the means of the scores of consumers' records (Conlon and Gortmaker 2025).

A score is the derivative of the log chance of an answer given what is observed of the consumer, with mean
utilities following the parameters. At a first estimate it is one more statistic to match.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from admblp.analysis.baseline import Baseline
from admblp.design.checks import column, dependent_columns, id_codes, places
from admblp.design.design import Design
from admblp.design.integration.nodes import Integration, draw_nodes
from admblp.design.layout import ranks
from admblp.design.pairs import review, wide
from admblp.design.people.agents import Population, populate, read_agents
from admblp.display.cautions import Caution, warn
from admblp.errors import DataError, ModelError, listing
from admblp.estimation.micro.respondents import CHOICES, OUTSIDE, Answers, Respondents
from admblp.estimation.micro.statistics import MicroMoment, ScoreMoment, Survey
from admblp.estimation.starting.starts import plain_guess
from admblp.files.names import find_column, id_keys
from admblp.runtime.arrays.in_numpy import STEP
from admblp.runtime.memory import available, require
from admblp.runtime.trees import Codes, Floats

# Any rule gives valid moments, because records and agents get the same. A finer one only adds efficiency.
RULES = {1: Integration("product", 9), 2: Integration("product", 5)}
MANY_DIMENSIONS = Integration("sobol", 64)
BATCH_CELLS = 1_000_000
# A sample in which the model expects this many non-buyers is sure to have one.
SURE = 15


class _Scorer:
    """Scores in the P parameters with these labels."""

    def __init__(self, base: Baseline, labels: list[str], second: bool) -> None:
        self.base, self.second, dimensions = base, second, base.design.heterogeneity.dimensions
        nodes, self.masses = draw_nodes(RULES.get(dimensions, MANY_DIMENSIONS), dimensions)
        self.nodes, self.directions = nodes[0], np.eye(len(base.values))[base.slots(labels)]
        self.moves = [
            base.delta.view(base.delta.slope(base.values, own, {}))["delta"] for own in self.directions
        ]

    def batches(self, code: int, count: int) -> list[Codes]:
        """The positions of `count` people, in parts that are small enough for one market's arrays."""
        options = np.sum(self.base.design.markets == code) + 1
        cells = count * options * max(len(self.masses), options * self.second)
        return np.array_split(np.arange(count), min(count, -(-cells // BATCH_CELLS)))

    def __call__(self, code: int, table: pd.DataFrame) -> Floats:
        """(J + 1, J + 1 or 1, U, P) for the U rows of a table in one market; NaN for an impossible answer."""
        base, design, size = self.base, self.base.design, len(self.masses)
        if len(table) > 1 and not design.heterogeneity.varies:
            return np.repeat(self(code, table[:1]), len(table), axis=2)
        copies = table.drop(columns="market_ids", errors="ignore").iloc[
            np.repeat(np.arange(len(table)), size)
        ]
        nodes = {f"nodes{k}": np.tile(own, len(table)) for k, own in enumerate(self.nodes.T)}
        copies = copies.assign(weights=np.tile(self.masses, len(table)) / len(table), **nodes)
        people = populate(copies, design.products, design.heterogeneity, Integration())
        rows = np.zeros(1, dtype=int) if people.rows is None else people.rows
        order = np.argsort(rows, kind="stable")
        people = people._replace(weights=people.weights[order], traits=people.traits[order], rows=rows[order])
        answers, scores = Answers(base, code, copies, people), []
        for direction, move in zip(self.directions, self.moves, strict=True):
            at = (base.values + STEP * 1j * direction, base.mean_utility + STEP * 1j * move)
            found = answers.chances(*at, self.second, len(order) // len(table))
            scores.append(found.imag / STEP / np.where(found.real > 1e-250, found.real, np.nan))
        return np.stack(scores, axis=-1)


@dataclass(frozen=True, eq=False)
class _Table:
    """The scores of every row of an agent table, with every answer."""

    design: Design
    agents: pd.DataFrame | None
    markets: dict[int, tuple[Codes, Floats]]  # the rows (U,) in each, sorted, and their scores

    def cells(
        self, k: int, design: Design, agents: Any, people: Population, codes: Codes, width: int
    ) -> Floats:
        """As `ScoreMoment.cells`, for the k-th parameter."""
        same = np.array_equal(design.products.shares, self.design.products.shares)
        if not (same and (agents is self.agents or (agents is not None and agents.equals(self.agents)))):
            raise ModelError(
                "These optimal micro moments were built for other products or agents. Build them again with "
                "this problem's optimal_micro_moments."
            )
        markets = np.searchsorted(codes, design.markets[np.isin(design.markets, codes)])
        rows = np.zeros(len(people.weights), dtype=int) if people.rows is None else people.rows
        seated, second = (
            wide.seats(rows, people.markets, len(codes))[0],
            next(iter(self.markets.values()))[1].shape[1] > 1,
        )
        shape = (len(markets) + len(codes), 1 + width * second, seated.shape[1])
        require(
            24.0 * np.prod(shape) * (k + 1),
            available(),
            "Scores for every agent and answer",
            "Use fewer agents or markets, or leave out second choices.",
        )
        cells = np.zeros(shape)
        for position, code in enumerate(codes.tolist()):
            if code in self.markets:
                known, scores = self.markets[code]
                own = scores[:, :, np.searchsorted(known, seated[position]).clip(max=len(known) - 1), k]
                cells[
                    np.append(np.flatnonzero(markets == position), len(markets) + position), : own.shape[1]
                ] = np.roll(own, 1, axis=1)
        return cells if second else cells[:, 0]


def _read(
    design: Design, survey: Survey, source: Any, codes: Codes
) -> tuple[pd.DataFrame, Codes, list[Codes]]:
    """The records, their markets (n,), and the place in its market of each of their choices (n,)."""
    table = read_agents(source, design.spec, CHOICES, "records")
    if table is None or len(table) != survey.observations:
        raise DataError(
            f"Survey '{survey.name}' has {survey.observations:,} observations, so it needs that many "
            f"records, not {0 if table is None else len(table):,}. Give observations=len(records)."
        )
    if "weights" in table and table["weights"].nunique() > 1:
        raise DataError(
            "Records count equally, but these have `weights`. Drop them, and state the chance of being "
            "sampled in the survey's own `weights`."
        )
    own, ids = id_codes(table, "market_ids", "records")
    markets = pd.Index(id_keys(design.products.market_ids.to_series())).get_indexer(id_keys(ids.to_series()))[
        own
    ]
    if (foreign := ~np.isin(markets, codes)).any():
        raise DataError(
            f"The records in {places(table, foreign)} are not in the markets of survey '{survey.name}'."
        )
    if OUTSIDE in (keys := id_keys(design.table["product_ids"])):
        raise DataError(
            f"In records '{OUTSIDE}' is the outside good. Give the product of that name another id."
        )
    known, seats, chosen = pd.MultiIndex.from_arrays([design.markets, keys]), ranks(design.markets), []
    for name in CHOICES if find_column(table.columns, CHOICES[1]) else CHOICES[:1]:
        given = id_keys(column(table, name, "records"))
        rows = known.get_indexer(pd.MultiIndex.from_arrays([markets, given]))
        if (unknown := (rows < 0) & (given != OUTSIDE)).any():
            raise DataError(
                f"'{name}' is missing, or is no product of the market, in the records' "
                f"{places(table, unknown)}. Give a product id, or '{OUTSIDE}'."
            )
        chosen.append(np.where(rows < 0, -1, seats[rows]))
    _check_traits(design, table, markets)
    return table, markets, chosen


def _check_traits(design: Design, table: pd.DataFrame, markets: Codes) -> None:
    """Raise an error unless the records have all that the model reads of agents."""
    model = design.heterogeneity
    try:
        values = model.demographics.values(table)
        if missing := [name for name in model.pairwise.given if 0 not in wide.columns(table, name)]:
            raise DataError(
                f"The agents have no columns {missing[0]}0, {missing[0]}1, ..., one for each product."
            )
        if not model.pairwise:
            return
        order, (codes, own) = np.argsort(markets, kind="stable"), np.unique(markets, return_inverse=True)
        traits = np.column_stack([np.zeros((len(table), model.dimensions)), values])
        people = Population(own[order], np.ones(len(table)), traits[order], order, False, [])
        rows = np.flatnonzero(np.isin(design.markets, codes))
        products, local = design.table.iloc[rows], np.searchsorted(codes, design.markets[rows])
        cells = design.cells_of(table, people, rows, local)
        arrays = design.product_arrays(products, design.products.shares[rows], None, None, cells)
        review.check_values(model.pairwise, arrays, cells, products, local, table, people)
    except DataError as error:
        raise DataError(f"The records need the same columns as the agents. {error}") from None


def _check_buyers(survey: Survey, outside: float, total: float, chosen: Codes) -> None:
    """The commonest mismatch between records and a survey's weights is whether non-buyers are sampled."""
    expected, found = len(chosen) * outside / total, int(np.sum(chosen < 0))
    if (expected > SURE and not found) or (found and not expected):
        raise DataError(
            f"{found:,} of the records choose '{OUTSIDE}', but survey '{survey.name}' would have about "
            f"{expected:,.0f}. Give it weights='inside' if, and only if, it samples buyers alone."
        )


def optimal_moments(base: Baseline, fixed: Any, survey: Survey, records: Any) -> list[MicroMoment]:
    """See `Problem.optimal_micro_moments`."""
    design, respondents = base.design, Respondents(base, survey)
    table, markets, chosen = _read(design, survey, records, respondents.codes)
    labels, second = [label for label in design.nonlinear_labels if label not in fixed], len(chosen) > 1
    if not labels:
        raise ModelError("Records say nothing of a model without nonlinear parameters that are free.")
    score, observed = _Scorer(base, labels, second), np.empty((len(table), len(labels)))
    for code in np.unique(markets).tolist():
        members = np.flatnonzero(markets == code)
        for batch in score.batches(code, len(members)):
            own = members[batch]
            answer = (chosen[0][own], chosen[1][own] if second else 0, np.arange(len(own)))
            observed[own] = score(code, table.iloc[own])[answer]
    if (impossible := np.isnan(observed).any(axis=1)).any():
        raise DataError(
            f"The model gives no chance to the answers in the records' {places(table, impossible)}: a "
            "product is unavailable to that consumer, or is both choices. Correct or remove those records."
        )

    found, outside, total, varied = {}, 0.0, 0.0, second
    agents = pd.DataFrame(index=[0]) if respondents.people.rows is None else respondents.agents
    assert agents is not None
    for code, people, mass in respondents.by_market(False):
        rows = np.zeros(1, dtype=int) if people.rows is None else np.unique(people.rows)
        parts = [score(code, agents.iloc[rows[batch]]) for batch in score.batches(code, len(rows))]
        found[code] = (rows, scores := np.nan_to_num(np.concatenate(parts, axis=2)))
        outside, total = outside + mass[-1].sum(), total + mass.sum()
        varied |= bool((np.ptp(scores, axis=2) > 1e-9 * np.abs(scores).max()).any())
    _check_buyers(survey, outside, total, chosen[0])
    if not varied:
        raise ModelError(
            "First choices alone say no more than market shares do. The model needs demographics or pairwise "
            f"terms that differ within markets, or the records a column '{CHOICES[1]}'."
        )
    cells = _Table(design, respondents.agents, found).cells
    return [
        ScoreMoment(
            f"{survey.name}: score of {labels[k]}",
            float(observed[:, k].mean()),
            survey,
            "1",
            cells=partial(cells, k),
            scores=pd.Series(observed[:, k], table.index, name=labels[k]),
        )
        for k in _informative(design, labels, observed)
    ]


def _informative(design: Design, labels: list[str], observed: Floats) -> list[int]:
    """The scores (n, P) that vary, and are not combinations of those before them."""
    centred, scale = observed - observed.mean(axis=0), plain_guess(design).scale
    centred *= centred.std(axis=0) * [scale[label] for label in labels] > 1e-8
    if idle := dependent_columns(centred):
        text = (
            f"The scores of {listing(labels[k] for k in idle)} are constant, or combinations of the others, "
            "so they give no moment. The records do not identify those parameters at this fit."
        )
        warn([Caution("scores-dropped", text)])
    return [k for k in range(len(labels)) if k not in idle]
