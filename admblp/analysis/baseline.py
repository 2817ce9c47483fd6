"""The observed markets at estimated parameters: where every question about them starts."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax.tree_util import Partial

from admblp.analysis.quantities import Outputs, Quantity, Shown
from admblp.analysis.unseen import Unseen
from admblp.design.conduct.reading import needs_firms
from admblp.design.design import Design
from admblp.design.layout import Axis, Layout
from admblp.design.ownership import Ownership
from admblp.display.cautions import Caution
from admblp.errors import DataError, ModelError, listing
from admblp.model.economy import Economy
from admblp.model.inversion import Inversion
from admblp.model.market import Agents, Params, Products
from admblp.runtime.arrays.namespace import xp
from admblp.runtime.blocks import Blocks, Plan
from admblp.runtime.kernels import ALWAYS
from admblp.runtime.trees import Codes, Floats


@dataclass(frozen=True)
class Demand:
    """An economy as a function of the vector of all parameters."""

    economy: Economy
    slots: Params  # the position of each entry among the parameters
    known: Floats  # coefficients that are taken as given, which end `alpha`

    @property
    def uses(self) -> Codes:
        return np.concatenate(jax.tree.leaves(self.slots))

    def params(self, values: Any) -> Params:
        found = jax.tree.map(lambda slots: values[slots], self.slots)
        return found._replace(alpha=xp.concatenate([found.alpha, self.known]))

    def map(
        self, function: Partial, values: Any, delta: Any, extra: Blocks = Blocks(), **options: Any
    ) -> Outputs:
        """Apply `function(market, extra)`, whose rows and markets are dicts, as `Economy.map` does."""
        rows, _, markets = self.economy.map(function, self.params(values), delta, extra, **options)
        return (rows or {}) | (markets or {})


def _inverted(demand: Demand, options: Inversion, hint: Any, values: Any) -> Outputs:
    return {"delta": demand.economy.invert(demand.params(values), hint, options).rows}


def _mapped(
    function: Partial, demand: Demand, extra: Blocks, twice: bool, values: Any, inverted: Outputs
) -> Outputs:
    # NumPy carries one derivative at a time.
    passes = ALWAYS if twice and np.iscomplexobj(values) else 3.0
    return demand.map(function, values, inverted["delta"], extra, passes=passes)


@dataclass(frozen=True, eq=False)
class Baseline:
    """N products in T markets: all of a design's, or one market's."""

    design: Design
    labels: Sequence[str]
    values: Floats  # (K,)
    mean_utility: Floats  # over all the design's rows
    cautions: Sequence[Caution] = ()  # what holds for every figure that follows from it
    market: int | None = None
    unseen: Unseen = field(default_factory=Unseen)

    def only(self, market: Any) -> "Baseline":
        """The market with this id, on its own."""
        return replace(self, market=self.design.market_code(market))

    @cached_property
    def rows(self) -> Any:
        """Which of the design's rows it has."""
        return slice(None) if self.market is None else np.flatnonzero(self.design.markets == self.market)

    @cached_property
    def table(self) -> pd.DataFrame:
        return self.design.table.iloc[self.rows]

    @cached_property
    def _frame(self) -> tuple[Layout, Agents]:
        whole, people = self.design.layout, self.design.population
        if self.market is None:
            return whole, self.design.economy.agents
        # Padded as in its size class, so that the markets of a class share a compilation.
        ends = np.cumsum([size.markets for size in whole.plan.classes])
        size = whole.plan.classes[np.searchsorted(ends, whole.markets.positions[self.market], side="right")]
        plan, agents = Plan((size._replace(markets=1, chunk=1),), whole.plan.local_devices[:1]), None
        arrays: Any = (people.weights, people.traits)
        if people.markets is not None:
            own = np.flatnonzero(people.markets == self.market)
            agents = Axis(np.arange(len(own)), size.agents)
            arrays = [agents.pad(part[own]) for part in arrays]
        rows = Axis(np.arange(len(self.table)), size.products)
        return Layout(plan, rows, agents, Axis(np.arange(1), 1)), Agents(*arrays)

    @property
    def layout(self) -> Layout:
        return self._frame[0]

    def slots(self, labels: Sequence[str]) -> Codes:
        """The positions of these parameters."""
        return np.array([self.labels.index(label) for label in labels], dtype=int)

    def ownership(self, given: Any = None, conduct: Any = None) -> Ownership:
        """Over the design's rows: as `given` and under this `conduct`, or else as the design has them."""
        if isinstance(given, Ownership):
            return given
        design = self.design
        conduct = design.conduct(conduct, given)
        if needs_firms(conduct) and "firm_ids" not in design.table:
            raise DataError(
                "Costs and markups need to know who owns each product, and the products have no "
                "'firm_ids'. Add that column, name yours with columns={'firm_ids': 'name'}, or give the "
                "ownership in this call."
            )
        return design.owners(conduct)

    def products(self, ownership: Ownership | None = None) -> Products:
        """Its products (N,), with this ownership of the design's rows."""
        design, rows = self.design, self.rows
        arrays = (design.products.shares, design.nests, ownership, design.cells)
        return design.product_arrays(self.table, *jax.tree.map(lambda leaf: leaf[rows], arrays))

    def demand(
        self,
        products: Products,
        terms: Sequence[str] | None = None,
        known: Mapping[str, float] | None = None,
        frame: tuple[Layout, Agents] | None = None,
    ) -> Demand:
        """Demand for `products` (N,), whose `priced` are these linear `terms` and then the `known` ones."""
        design, (layout, agents) = self.design, frame or self._frame
        tastes, shared = design.heterogeneity.tastes, layout.agents is None
        economy = Economy(pad(products, layout), agents, layout.plan, tastes, shared, firm_count(products))
        rho = design.rho_labels * (1 if design.spec.rho_by_nest else len(design.nest_ids))
        alpha = [f"beta[{name}]" for name in (design.priced.names if terms is None else terms)]
        conduct = () if products.game is None else products.game.labels
        if unknown := [label for label in conduct if label not in self.labels]:
            raise ModelError(
                f"This fit has no estimate of {listing(unknown)}. Give that weight as a number, or estimate "
                "it in Supply(conduct=...)."
            )
        slots: Any = map(
            self.slots, (design.heterogeneity.parameters, rho, alpha, *[conduct] * bool(conduct))
        )
        given: Any = np.array(list((known or {}).values()), dtype=float)
        return Demand(economy, Params(*slots), given)

    @cached_property
    def delta(self) -> Quantity:
        """Mean utilities, inverted again at any parameters but the estimates."""
        found = self.layout.rows.pad(self.mean_utility[self.rows])
        function = partial(_inverted, self.demand(self.products()), self.design.spec.inversion, found)
        shown, uses = {"delta": self.by_product("delta")}, self.slots(self.design.nonlinear_labels)
        return Quantity(function, shown=shown, uses=uses, latest=(self.values, {"delta": found}))

    def quantity(
        self,
        function: Partial,
        demand: Demand,
        shown: dict[Any, Shown],
        notes: Sequence[Caution] = (),
        extra: Blocks = Blocks(),
        differentiates: bool = False,
    ) -> Quantity:
        """What `function(market, extra)` gives in each market. Say if it `differentiates` anything itself."""
        mapped = partial(_mapped, function, demand, extra, differentiates)
        return Quantity(mapped, (self.delta,), shown, notes=list(notes), uses=demand.uses)

    def by_product(self, output: str) -> Shown:
        return Shown(output, self.layout.rows.positions, (self.table.index,))

    def by_market(self, output: str) -> Shown:
        return Shown(output, self.layout.markets.positions, (self.design.products.market_ids,))

    def square(self, output: str, names: tuple[str, str], outside: bool = False) -> Shown:
        """One market's matrix, labelled by product ids if there are any."""
        return square(output, product_ids(self.table), np.arange(len(self.table)), names, outside)

    def require_prices(self, what: str) -> None:
        if not self.design.has_prices:
            raise ModelError(
                f"{what} need demand to depend on prices. Use them in `linear` or `interactions`."
            )


def product_ids(table: pd.DataFrame) -> pd.Index:
    """What labels products: their ids, or else their rows'."""
    return pd.Index(table["product_ids"]) if "product_ids" in table else table.index.to_flat_index()


def square(output: str, ids: pd.Index, at: Codes, names: tuple[str, str], outside: bool) -> Shown:
    """The rows and columns `at` (n,) of one market's matrix, and then any last column for the `outside`."""
    columns = pd.Index([*ids, "outside"], tupleize_cols=False) if outside else ids
    where = (0, at[:, None], np.array([*at, *[-1] * outside]))
    return Shown(output, where, (ids.rename(names[0]), columns.rename(names[1])))


def pad(products: Products, layout: Layout) -> Products:
    """Products (N,) over the padded rows."""
    padded = jax.tree.map(lambda leaf: layout.rows.pad(leaf, None), products)
    return padded._replace(shares=layout.rows.pad(products.shares))


def firm_count(products: Products) -> int:
    """The most firms in any market, rounded up where it can be so that a merger shares a compilation."""
    if products.stakes is not None:
        return products.stakes.shape[1]
    return 0 if products.firms is None else -(-(int(products.firms.max()) + 1) // 16) * 16
