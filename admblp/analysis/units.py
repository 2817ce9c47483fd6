"""What surplus is measured in: money, utils, or any other column of utility, such as distance."""

import ast
import copy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from jax.tree_util import Partial

from admblp.analysis.baseline import Baseline, Demand
from admblp.analysis.quantities import Outputs, Quantity
from admblp.analysis.substitution import in_terms_of
from admblp.design.design import Design
from admblp.design.formulas.expressions import Expression
from admblp.design.formulas.formula import Formula
from admblp.design.layout import Axis, Layout
from admblp.design.pairs.terms import PairFunction
from admblp.display.cautions import Caution
from admblp.errors import DataError, ModelError, suggestion
from admblp.files.names import find_column
from admblp.gmm.labels import squeeze
from admblp.model import welfare
from admblp.model.market import Market
from admblp.runtime.arrays.namespace import xp
from admblp.runtime.blocks import Blocks

UTILS = "utils"


def agent_axis(design: Design, layout: Layout) -> Axis:
    """The padded position of every agent of every market, even where one set serves all markets."""
    if layout.agents is not None:
        return layout.agents
    count = len(design.population.weights)
    return Axis((count * layout.markets.positions[:, None] + np.arange(count)).ravel(), layout.plan.totals[1])


def _in_utils(market: Market, _: Blocks) -> Blocks:
    weights = market.agents.weights
    return Blocks(None, (xp.ones_like(weights) / market.scale, weights), xp.array(False))


def _in_variable(market: Market, _: Blocks) -> Blocks:
    money = welfare.money(market)
    return Blocks(None, (money.utility, market.agents.weights), money.uneven)


def _worth(
    function: Partial, demand: Demand, base: Baseline, sign: float, values: Any, inverted: Outputs
) -> Outputs:
    _, (worth, weights), uneven = demand.economy.map(
        function, demand.params(values), inverted["delta"], passes=3
    )
    axis = agent_axis(base.design, base.layout)
    return {"worth": sign * axis.unpad(worth), "weights": axis.unpad(weights), "uneven": uneven.astype(float)}


class Units:
    """A unit of surplus.

    Attributes:
        money: Whether it is the price.
        worth: Gives each agent's utility of one unit as "worth" (n,), in the order of `agent_axis`.
    """

    def __init__(self, base: Baseline, name: str | None) -> None:
        design = base.design
        if not isinstance(name, str | None):
            raise ModelError(f"units is '{UTILS}' or the name of a column in utility, not {name!r}.")
        self.name = name or ("prices" if design.has_prices else UTILS)
        self.money, self._design = is_money(design, name), design
        if self.name == UTILS:
            function, demand = Partial(_in_utils), base.demand(base.products())
        else:
            function, demand = Partial(_in_variable), _demand_in(base, self.name)

        def signed(sign: float) -> Quantity:
            return Quantity(partial(_worth, function, demand, base, sign), (base.delta,), uses=demand.uses)

        self.worth = signed(1.0)
        if self.name == UTILS or self.money:
            return
        found = self.worth.at(base.values)
        if not found["worth"].any():
            raise ModelError(
                f"Utility does not change with '{self.name}' here, so it cannot measure surplus."
            )
        # A gain is less of a bad, such as distance, or more of a good.
        if np.sign(found["worth"]) @ found["weights"] < 0:
            self.worth = signed(-1.0)

    def review(self, worth: Outputs, dropped: bool | None) -> list[Caution]:
        """Warnings about the outputs of `worth`. `dropped` is None where no sum is taken over agents."""
        notes, name = [], self.name
        if (contrary := (worth["worth"] <= 0) & (worth["weights"] != 0)).any():
            effect = {
                None: "",
                True: " They are counted with no surplus.",
                False: " They enter the sum with the wrong sign; drop_upward=True leaves them out.",
            }[dropped]
            notes.append(
                Caution(
                    "agents-like-higher-prices",
                    f"{contrary.sum():,} of {len(contrary):,} agents ignore '{name}' or value it with the "
                    f"opposite sign, so their surplus in its units is undefined.{effect} units='{UTILS}' "
                    "holds for everyone.",
                )
            )
        if worth["uneven"].any():
            notes.append(
                Caution(
                    "approximate-surplus",
                    f"The marginal utility of '{name}' is not the same everywhere, so surplus in its units "
                    "is an approximation: it divides each agent's expected utility by their average marginal "
                    "utility in the observed markets.",
                )
            )
        return notes


def is_money(design: Design, name: Any) -> bool:
    """Whether these units are those of the price."""
    if not design.has_prices or not isinstance(name, str | None):
        return False
    return name is None or find_column(design.table.columns, name) in design.price_columns


def _demand_in(base: Baseline, name: str) -> Demand:
    """Demand with a column of the products or of the pairs, or a pairwise term, in the place of prices."""
    design, model = base.design, base.design.heterogeneity.pairwise
    pair, term = find_column(model.columns, name), _term(design, name)
    if pair is None and term is None:
        if not find_column(design.table.columns, name):
            known = [UTILS, *model.columns, *model.terms, *design.demand.formula.names]
            raise DataError(
                f"units is '{UTILS}', a column of the products or of the pairs, or a pairwise term; there is "
                f"no '{name}'. {suggestion(name, known)}"
            )
        demand, hidden = in_terms_of(base, name, None)
        if hidden:
            raise ModelError(
                f"Fixed effects absorb the mean taste for '{name}', so it cannot measure surplus."
            )
        return demand
    pairs = model.arrays(design.table, (), design.cells)
    assert pairs is not None
    target: Any = (
        ast.Name(f"c{model.columns.index(pair)}") if pair else pairs.formulas[term or 0].expression.tree
    )
    while isinstance(target, ast.Call) and ast.unparse(target.func) == "I":
        target = target.args[0]

    class Shift(ast.NodeTransformer):
        def visit(self, node: Any) -> Any:
            same = isinstance(node, ast.expr) and ast.dump(node) == ast.dump(target)
            return ast.BinOp(node, ast.Add(), ast.Name("_")) if same else self.generic_visit(node)

    trees = (Shift().visit(copy.deepcopy(own.expression.tree)) for own in pairs.formulas)
    nothing: Any = np.zeros(len(design.table))
    products = base.products()._replace(
        prices=nothing,
        units=None,
        random=design.heterogeneity.terms.terms(design.table, ()),
        priced=Formula({}).terms(design.table, ()),
        pairs=replace(pairs, formulas=tuple(PairFunction(Expression.of(tree)) for tree in trees)),
    )
    return base.demand(products, [])


def _term(design: Design, name: str) -> int | None:
    """The position of the pairwise term with this label."""
    labels = list(design.heterogeneity.pairwise.terms)
    return next(
        (k for k, label in enumerate(labels) if label in (squeeze(name), f"I({squeeze(name)})")), None
    )
