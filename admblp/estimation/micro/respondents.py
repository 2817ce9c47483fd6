"""The chances of each answer to a survey, a market at a time and in NumPy.

An answer is a first choice among J + 1 options, the outside good last, and a second among J + 1 or none.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from jax.tree_util import Partial

from admblp.analysis.baseline import Baseline
from admblp.design.pairs.wide import places_of
from admblp.design.people.agents import Population, read_agents
from admblp.errors import ModelError
from admblp.estimation.micro.columns import Columns, check_values
from admblp.estimation.micro.statistics import Survey
from admblp.estimation.micro.surveys import covered_markets, own_agents
from admblp.model.choice import second_choice_odds
from admblp.model.market import Market
from admblp.runtime.arrays.namespace import uncompiled, xp
from admblp.runtime.blocks import Blocks
from admblp.runtime.trees import Floats

# In a table of records: the columns of choices, and what they hold for the outside good.
CHOICES, OUTSIDE = ("choice", "second_choice"), "outside"


def _choices(market: Market, _: Blocks) -> Blocks:
    choice = market.choice()
    found = {
        "options": xp.concatenate([choice.inside, choice.outside[None]]),
        "weights": market.agents.weights,
    }
    across, layers = second_choice_odds(choice)
    buying = choice.inside.sum(axis=0)
    found["across"] = xp.concatenate([across, (choice.outside / xp.where(buying > 0, buying, 1.0))[None]])
    return Blocks(markets=found | {f"within {k}": within for k, (within, _) in enumerate(layers)})


class Answers:
    """One market of a baseline with any `people`, who come from the rows of the table `agents`."""

    def __init__(self, base: Baseline, code: int, agents: Any, people: Population) -> None:
        base, design = replace(base, market=code), base.design
        self.rows, alone = base.rows, np.zeros(len(base.rows), dtype=int)
        self.nests = None if design.nests is None else design.nests[self.rows]
        cells = design.cells_of(agents, people, self.rows, alone)
        products = design.product_arrays(
            base.table, design.products.shares[self.rows], self.nests, None, cells
        )
        self.layout, economy = design.assemble(products, alone, people)
        self.demand = base.demand(products, frame=(self.layout, economy.agents))

    def chances(self, values: Any, delta: Any, second: bool, group: int = 1) -> Any:
        """(J + 1, J + 1 or 1, I / group) weights times probabilities, summed over each `group` of people.

        The parameters (K,) and all markets' mean utilities (N,) may carry a derivative as an imaginary part.
        """
        with uncompiled():
            found = self.demand.map(
                Partial(_choices), values, self.layout.rows.pad(delta[self.rows]), passes=0
            )
        count, weights = len(self.rows), found.pop("weights")[0].reshape(-1, group)
        options, across = (
            found[name][0][[*range(count), -1]].reshape(count + 1, -1, group)
            for name in ("options", "across")
        )
        if not second:
            return np.sum(options * weights, axis=2)[:, None]

        def pairs(first: Any, then: Any) -> Any:
            return ((first * weights).transpose(1, 0, 2) @ then.transpose(1, 2, 0)).transpose(1, 2, 0)

        both = pairs(across, options)
        for level, codes in enumerate(() if self.nests is None else self.nests.reshape(count, -1).T):
            within = found[f"within {level}"][0][:count].reshape(count, -1, group)
            both[:count, :count] += (codes[:, None] == codes)[:, :, None] * pairs(within, options[:count])
        return both * ~np.eye(count + 1, dtype=bool)[:, :, None]


class Respondents:
    """Those whom a survey could reach: its own agents or the problem's, in the markets that it covers."""

    def __init__(self, base: Baseline, survey: Survey) -> None:
        if not isinstance(survey, Survey):
            raise ModelError(f"survey must be an admblp.Survey(...), not {type(survey).__name__}.")
        self.base, design = base, base.design
        if "product_ids" not in design.table:
            raise ModelError(
                "Records name choices by product_ids, which the products lack. Add that column, or name "
                "yours with columns={'product_ids': 'name'}."
            )
        self.agents = read_agents(survey.agents, design.spec)
        self.codes = covered_markets(design, survey, self.agents)
        rows: Any = slice(None)
        markets, self.people, self._all = (
            design.markets,
            design.population,
            np.arange(design.markets.max() + 1),
        )
        if self.agents is None:
            self.agents = design.agent_table
        else:
            (rows, markets, self.people), self._all = (
                own_agents(design, survey, self.agents, self.codes),
                self.codes,
            )
        places = places_of(design.table, design.markets)[rows]
        self._columns = Columns(design.table.iloc[rows], markets, self.agents, self.people, places)
        self._weights = self._columns.formula(
            survey.weights or "1", f"the weights of survey '{survey.name}'", selects=True
        )
        check_values(self._columns, np.isin(self._all, self.codes), self._weights, {}, survey.name)
        self.second = any(name.startswith("s") for name in self._columns.inputs)

    def by_market(self, second: bool) -> Iterator[tuple[int, Population, Floats]]:
        """Each market's code, its people, and the mass of each of them with each answer in the survey."""
        base, people = self.base, self.people
        for k, (code, (_, inputs)) in enumerate(
            zip(self._all.tolist(), self._columns.by_market(), strict=True)
        ):
            if code not in self.codes:
                continue
            own = (
                slice(None) if people.markets is None else slice(*np.searchsorted(people.markets, [k, k + 1]))
            )
            rows = None if people.rows is None else people.rows[own]
            here = Population(None, people.weights[own], people.traits[own], rows, people.drawn, [])
            mass = Answers(base, code, self.agents, here).chances(
                base.values, base.mean_utility, second or self.second
            )
            yield code, here, np.where(mass != 0, mass * self._weights.evaluate(inputs.__getitem__), 0.0)
