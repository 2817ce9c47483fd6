"""A specification applied to tables: every array that estimation and its results need, checked."""

import copy
import re
from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

from admblp.design.checks import column, numeric
from admblp.design.conduct.models import Conduct, settled
from admblp.design.conduct.reading import read_conduct
from admblp.design.formulas.formula import Formula
from admblp.design.integration.nodes import Integration
from admblp.design.integration.rules import UNCHOSEN, first_rule
from admblp.design.layout import Layout
from admblp.design.linear.equations import Equation, PaddedEquation
from admblp.design.linear.panels import read_side
from admblp.design.nests import read_nests
from admblp.design.ownership import Ownership, column_rows, matrix_columns
from admblp.design.padding import pad_markets
from admblp.design.pairs import wide
from admblp.design.pairs.long import widen
from admblp.design.pairs.review import Sizes, check_reach, check_values, sizes
from admblp.design.people.agents import Population, most_rows, populate, read_agents, read_pairs
from admblp.design.people.heterogeneity import read_heterogeneity
from admblp.design.products import JOINER, ProductTable, numbered, read_products
from admblp.design.sales import log_price_notes, read_taxes, require_revenue, tax_notes, units_per_share
from admblp.design.specification import Specification
from admblp.display.cautions import Caution
from admblp.errors import DataError, ModelError, listing, suggestion
from admblp.files.names import id_key, id_keys
from admblp.gmm.labels import squeeze
from admblp.model.economy import Economy
from admblp.model.market import Params, Products
from admblp.runtime.devices import Compute
from admblp.runtime.trees import Codes


class Design:
    """N products in T markets, in the user's row order. Building it compiles nothing."""

    def __init__(
        self,
        spec: Specification,
        products: Any,
        agents: Any = None,
        compute: Compute = Compute(),
        population: Population | None = None,
        pairs: Any = None,
    ) -> None:
        """With a saved `population`, both tables were read before: `products` is a `ProductTable`."""
        self.spec, self.compute = spec, compute
        self.products: ProductTable = read_products(products, spec) if population is None else products
        self.table, self.markets = self.products.table, self.products.markets
        self.agent_table = read_agents(agents, spec) if population is None else agents
        notes = [] if pairs is None else self._take_pairs(pairs)
        self.heterogeneity = read_heterogeneity(spec, self.table, self.agent_table)
        if spec.integration is UNCHOSEN:
            self.spec = replace(spec, integration=self._first_rule())
        self.population = population or populate(
            self.agent_table, self.products, self.heterogeneity, self.spec.integration
        )
        self.nests, self.nest_ids = read_nests(self.table, spec.levels)
        self.demand = read_side(self.table, spec, "demand", self.endogenous_columns())
        self.price_columns = self.spellings("prices")
        self.priced = self.demand.formula.only(self.demand.formula.using(self.table, self.price_columns))
        self.has_prices = bool(
            self.priced.names or self.heterogeneity.every_term.using(self.table, self.price_columns)
        )
        if (spec.expenditure or spec.taxed) and not self.has_prices:
            raise ModelError(
                "Taxes and demand='expenditure' need utility to depend on prices. Use them in `linear`."
            )
        if population is None:
            self._name_quantity()
        self.supply = self._supply()
        ownership = self.owners() if spec.supply else None
        self.arrays = self.product_arrays(self.table, self.products.shares, self.nests, ownership)
        self.notes = self.products.notes + self.population.notes + notes
        if population is None:
            people = (self.agent_table, self.population)
            check_values(
                self.heterogeneity.pairwise, self.arrays, self.cells, self.table, self.markets, *people
            )

    def _take_pairs(self, pairs: Any) -> list[Caution]:
        """Put the columns of a table of pairs among the agents'."""
        if self.agent_table is None:
            raise ModelError("pairs need people. Pass a table of them as `agents`, with agent_ids.")
        table, ids = read_pairs(pairs, self.spec), self.products.market_ids
        self.agent_table, notes = widen(table, self.table, self.markets, ids, self.agent_table)
        return notes

    @cached_property
    def cells(self) -> wide.Cells:
        """The pair columns (N, D) that the model reads."""
        return self.cells_of(self.agent_table, self.population, slice(None), self.markets)

    def cells_of(self, agents: Any, people: Population, rows: Any, markets: Codes) -> wide.Cells:
        """The same (n, D) for any agents, and these `rows` of the products in their `markets` (n,)."""
        if not (names := self.heterogeneity.pairwise.given):
            return {}
        assert people.rows is not None
        seated = wide.seats(people.rows, people.markets, int(markets.max()) + 1)[0]
        places = wide.places_of(self.table, self.markets)[rows]
        return {name: wide.read_cells(agents, name, seated, markets, places) for name in names}

    @cached_property
    def pair_sizes(self) -> Sizes:
        return sizes(self.arrays, self.markets, self.population)

    def require_reach(self, sales: bool = True, prices: bool = True) -> None:
        """Raise an error for products that cannot be traded at known `prices`, and impossible `sales`."""
        products = self.arrays
        if prices:
            require_revenue(products, self.table)
        if products.pairs and not prices:
            products = products._replace(pairs=replace(products.pairs, formulas=()))
        check_reach(products, self.table, self.markets, self.population, sales)

    @property
    def net_prices(self) -> Any:
        """(N,) what sellers get of the observed prices."""
        return self.arrays.net_prices

    def form_notes(self) -> list[Caution]:
        """Warnings about the form of demand, and the taxes in its prices."""
        return log_price_notes(self.arrays) + tax_notes(self.arrays.kept)

    def _first_rule(self) -> Integration:
        dimensions, table = self.heterogeneity.dimensions, self.agent_table
        if not dimensions or (table is not None and numbered(table, "nodes")):
            return Integration()
        return first_rule(dimensions, most_rows(table))

    @property
    def crowding(self) -> tuple[int, int]:
        """The most rows of the agent table, and the most agents, in any market."""
        people = self.population
        agents = len(people.weights) if people.markets is None else np.bincount(people.markets).max()
        return most_rows(self.agent_table), int(agents)

    def with_rule(self, rule: Integration) -> "Design":
        """The same design with other nodes."""
        other = copy.copy(self)
        other.spec = replace(self.spec, integration=rule)
        other.population = populate(self.agent_table, self.products, self.heterogeneity, rule)
        for name in ("_assembled", "equations", "cells"):
            vars(other).pop(name, None)
        pairs = self.heterogeneity.pairwise.arrays(self.table, self.price_columns, other.cells)
        other.arrays = self.arrays._replace(pairs=pairs)
        return other

    @cached_property
    def ownership(self) -> Any:
        """As observed: `Supply`'s, or else the rows (N, J) in `ownership0`, ...; None for `firm_ids`."""
        if self.spec.supply and self.spec.supply.ownership is not None:
            return self.spec.supply.ownership
        names = matrix_columns(self.table)
        return column_rows(self.table, self.markets) if names and not self.spec.names(names[0]) else None

    def conduct(self, given: Any = None, ownership: Any = None) -> Conduct:
        """As `given`, or else the supply side's or Bertrand's; with this or the usual `ownership`."""
        return settled(
            given, ownership, self.spec.supply.conduct if self.spec.supply else None, self.ownership
        )

    def owners(self, conduct: Conduct | None = None) -> Ownership:
        """The arrays (N,) of a conduct, by default the model's."""
        taxes = read_taxes(self.spec, self.table)
        return read_conduct(conduct or self.conduct(), self.table, self.markets, None, taxes and taxes.kept)

    def spellings(self, name: str) -> set[str]:
        """The table's columns that hold this variable: a default column is there under two names."""
        found = str(column(self.table, name).name) if name != "prices" or name in self.table else name
        pairs = [{default, source} for default, source in self.products.sources.items()]
        return {found}.union(*(pair for pair in pairs if found in pair))

    def listed_endogenous(self) -> list[str]:
        """The columns that the user named as endogenous."""
        if (given := self.spec.endogenous) is None:
            return []
        return list(filter(None, re.split(r"\s*[+,]\s*", given.strip())) if isinstance(given, str) else given)

    def endogenous_columns(self) -> set[str]:
        names = ["prices"] if self.spec.endogenous is None else self.listed_endogenous()
        return set().union(*map(self.spellings, names))

    @property
    def instrumented_terms(self) -> list[str]:
        """The terms of utility, linear or random, that use an endogenous column."""
        random = self.heterogeneity.every_term.using(self.table, self.endogenous_columns())
        return list(dict.fromkeys(self.demand.endogenous + random))

    def instrumented(self, fixed: Collection[str]) -> list[str]:
        """For demand, and then any supply, what is instrumented and by how many instruments, in words."""
        count = sum(label not in fixed for label in self.nonlinear_labels + self.phi_labels)
        others = [f"{count} nonlinear parameter{'s' * (count > 1)}"] * bool(count)
        conduct = [label for label in self.conduct_parameters if label not in fixed]
        sides = [("demand", self.demand, self.instrumented_terms, others)]
        sides += [("costs", self.supply, self.supply.endogenous, conduct)] if self.supply else []
        return [
            f"Instrumented in {name}: {' and '.join([listing(terms, 8)] * bool(terms) + more) or 'nothing'}; "
            f"{len(side.excluded)} excluded instrument{'s' * (len(side.excluded) != 1)}"
            for name, side, terms, more in sides
        ]

    def _name_quantity(self) -> None:
        """Take `quantities` in costs as output. It goes into the specification, so a saved file says so."""
        if (supply := self.spec.supply) is None or "quantities" not in self.table:
            return
        names, costs = (
            self.spellings("quantities"),
            Formula.read(supply.costs, self.table, constant=True, where="costs"),
        )
        if not costs.using(self.table, names):
            return
        if supply.quantity is None:
            self.spec = replace(
                self.spec, supply=replace(supply, quantity=self.products.sources["quantities"])
            )
        elif not names & self.spellings(supply.quantity):
            raise ModelError(
                f"The costs use `quantities`, but Supply's quantity is '{supply.quantity}'. Only one column "
                "can follow the shares: write the costs in terms of that one."
            )

    def _output_columns(self) -> set[str]:
        quantity = self.spec.supply and self.spec.supply.quantity
        return self.spellings("shares") | (self.spellings(quantity) if quantity else set())

    @property
    def output_terms(self) -> list[str]:
        """The terms of cost that follow the shares."""
        return self.supply.formula.using(self.table, self._output_columns()) if self.supply else []

    def _supply(self) -> Equation | None:
        if (supply := self.spec.supply) is None:
            return None
        if not self.has_prices:
            raise ModelError(
                "Supply needs demand to depend on prices. Use them in `linear` or `interactions`."
            )
        endogenous = self._output_columns().union(*map(self.spellings, supply.endogenous))
        side = read_side(self.table, self.spec, "supply", endogenous)
        for name in supply.endogenous:
            if not side.formula.using(self.table, self.spellings(name)):
                raise ModelError(
                    f"Supply's endogenous names '{name}', which no cost term uses. Leave it out."
                )
        if self.spec.expenditure and (output := side.formula.using(self.table, self._output_columns())):
            raise ModelError(
                f"Costs that depend on output, as through {listing(output)}, do not work with "
                "demand='expenditure', where output is not proportional to shares. Leave those terms out."
            )
        return side

    @property
    def rho_labels(self) -> list[str]:
        if self.spec.rho_by_nest:
            return [f"rho[{squeeze(key)}]" for key in id_keys(self.nest_ids.to_series())]
        return self.rho_levels or ["rho"] * (self.nests is not None)

    @property
    def rho_levels(self) -> list[str]:
        """With several levels of nests, their labels from the outside in."""
        return [f"rho[{squeeze(name)}]" for name in self.spec.levels if len(self.spec.levels) > 1]

    @property
    def nonlinear_labels(self) -> list[str]:
        return self.heterogeneity.parameters + self.rho_labels

    @property
    def phi_labels(self) -> list[str]:
        """The errors' persistence, which is searched for but has no bearing on demand."""
        return list(self.spec.timing.entries) if self.spec.timing else []

    @property
    def conduct_parameters(self) -> dict[str, tuple[float, tuple[float, float]]]:
        """By label, the start and the default bounds of each parameter of conduct."""
        supply = self.spec.supply
        return supply.conduct.parameters if supply and supply.conduct else {}

    @property
    def searched_labels(self) -> list[str]:
        """The parameters that can never be concentrated out."""
        return self.nonlinear_labels + self.phi_labels + list(self.conduct_parameters)

    @property
    def linear_labels(self) -> list[str]:
        costs = self.supply.formula.names if self.supply else []
        return [f"beta[{name}]" for name in self.demand.formula.names] + [f"gamma[{name}]" for name in costs]

    @property
    def labels(self) -> list[str]:
        return self.searched_labels + self.linear_labels

    @property
    def extent(self) -> str:
        """The size of the data, in words."""
        count = len(self.products.market_ids)
        return f"{len(self.table):,} observations in {count:,} market{'s' * (count != 1)}"

    def params(self, values: Mapping[str, Any]) -> Params:
        """The model's parameters from values by label, which may be traced."""
        rho = self.rho_labels * (1 if self.spec.rho_by_nest else len(self.nest_ids))
        groups = (self.heterogeneity.parameters, rho, [f"beta[{name}]" for name in self.priced.names])
        every = [*groups, *[list(self.conduct_parameters)] * bool(self.conduct_parameters)]
        return Params(*(jnp.array([values[label] for label in labels], dtype=float) for labels in every))

    def market_code(self, market: Any) -> int:
        """The code of the market with this id, or with this tuple of ids."""
        key = JOINER.join(map(id_key, market)) if isinstance(market, tuple | list) else id_key(market)
        keys = id_keys(self.products.market_ids.to_series()).tolist()
        if key not in keys:
            raise DataError(f"There is no market {market!r}. {suggestion(key, keys)}")
        return keys.index(key)

    def product_arrays(
        self, table: pd.DataFrame, shares: Any, nests: Any, ownership: Ownership | None, cells: Any = None
    ) -> Products:
        """The model's view of any table of products with this design's columns, before padding.

        With other rows or agents than the design's, it takes their `cells`.
        """
        prices: Any = numeric(table, "prices") if self.has_prices else np.ones(len(table))
        random, priced = (
            terms.terms(table, self.price_columns) for terms in (self.heterogeneity.terms, self.priced)
        )
        owners: Any = ownership or (None,) * 3
        cells = self.cells if cells is None else cells
        pairs = self.heterogeneity.pairwise.arrays(table, self.price_columns, cells)
        units, taxes = units_per_share(self.spec, table, self.price_columns), read_taxes(self.spec, table)
        products = Products(shares, prices, random, priced, nests, owners[0], owners[1], game=owners[2])
        return products._replace(pairs=pairs, units=units, taxes=taxes)

    def assemble(self, products: Products, markets: Codes, people: Population) -> tuple[Layout, Economy]:
        """Pad products (N,) in these `markets` (N,), and their agents, and put them on the devices."""
        layout, economy = pad_markets(products, markets, people, self.heterogeneity.tastes, self.compute)
        return layout, layout.plan.place(economy)

    @cached_property
    def _assembled(self) -> tuple[Layout, Economy]:
        return self.assemble(self.arrays, self.markets, self.population)

    @property
    def layout(self) -> Layout:
        return self._assembled[0]

    @property
    def economy(self) -> Economy:
        """All markets. It has ownership only if the model has a supply side."""
        return self._assembled[1]

    @cached_property
    def equations(self) -> tuple[PaddedEquation, ...]:
        """Demand's equation, and then supply's if there is one, on the devices."""
        sides = [side.padded(self.layout.rows) for side in (self.demand, self.supply) if side]
        return self.layout.plan.place(tuple(sides))
