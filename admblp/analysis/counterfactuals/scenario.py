"""From the arguments of `counterfactual` to checked arrays."""

import ast
import copy
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api.types import is_list_like

from admblp.analysis.arguments import Rows, renamings, unused
from admblp.analysis.baseline import Baseline, pad
from admblp.analysis.characteristics import absorbed_terms, hidden_tastes
from admblp.analysis.counterfactuals.behaviour import review_conduct
from admblp.analysis.counterfactuals.changes.assortment import (
    Extended,
    change,
    extend,
    fixed_columns,
    own_column,
)
from admblp.analysis.counterfactuals.changes.pairs import changed_cells, check_pairs
from admblp.analysis.counterfactuals.changes.shifts import beyond_effects, differences, read_shift
from admblp.analysis.counterfactuals.changes.unused import (
    repeated_products,
    slips,
    unused_changes,
    unused_columns,
)
from admblp.analysis.counterfactuals.experiment import Costing, Experiment, Pricing
from admblp.analysis.pricing import margins, profit_notes
from admblp.analysis.quantities import Quantity
from admblp.analysis.welfare import read_consumers
from admblp.design.checks import numeric, places
from admblp.design.conduct.reading import needs_firms
from admblp.design.design import Design
from admblp.design.formulas.expressions import Expression
from admblp.design.formulas.formula import Formula
from admblp.design.layout import Layout
from admblp.design.ownership import Ownership
from admblp.design.sales import kept_of, observed_tax, positive_prices
from admblp.display.cautions import Caution
from admblp.errors import DataError, ModelError
from admblp.files.names import find_column, id_key, id_keys
from admblp.model.market import Agents, Terms
from admblp.runtime.trees import Floats

# The changes that act through prices alone.
ON_PRICES = (
    *("firm_ids", "ownership", "observed_ownership", "costs", "cost_factor", "cost_change"),
    *("unit_tax", "ad_valorem_tax", "prices", "conduct", "observed_conduct"),
)
OF_OUTPUT = ("markets", "by", "drop_upward", "units", "max_iterations")


@dataclass(frozen=True, eq=False)
class Changes:
    """The arguments of `counterfactual`, which describes them."""

    firm_ids: Any
    ownership: Any
    costs: Any
    cost_factor: Any
    cost_change: Any
    unit_tax: Any
    ad_valorem_tax: Any
    characteristics: Any
    xi_change: Any
    remove: Any
    add: Any
    pairs: Any
    prices: Any
    fixed_prices: Any
    absorbed: Any
    observed_ownership: Any
    conduct: Any
    observed_conduct: Any
    markets: Any
    by: str | None
    drop_upward: bool
    units: str | None
    max_iterations: int

    @classmethod
    def of(cls, **given: Any) -> "Changes":
        """These changes and no others."""
        blank: dict[str, Any] = dict.fromkeys(own.name for own in fields(cls))
        blank |= {"drop_upward": False, "max_iterations": 1000}
        return cls(**blank | given)


class Scenario(NamedTuple):
    """An experiment on N observed and A added products, with what it takes to label its outcome."""

    experiment: Experiment
    margins: Quantity | None  # None if costs are not needed and not known
    layout: Layout
    products: Extended
    firms: NDArray | None  # (N + A,) ids before; an added product's is its owner's
    new_firms: NDArray | None
    groups: pd.Index | None
    notes: list[Caution]
    table: pd.DataFrame  # the products with their new characteristics
    chosen: NDArray[np.bool_]  # (T,) the markets that are asked about
    given: list[str]  # the arguments that state the change


def read_scenario(base: Baseline, changes: Changes) -> Scenario:
    """Check the changes, and lay them out for the devices."""
    for name in ON_PRICES:
        if getattr(changes, name) is not None:
            base.require_prices(f"Counterfactuals with `{name}`")
    if not isinstance(changes.max_iterations, int | np.integer) or changes.max_iterations < 1:
        raise ModelError(
            f"max_iterations must be a whole number of at least 1, not {changes.max_iterations!r}."
        )
    design, products = base.design, extend(base.design, changes.add)
    rows, (terms, known) = Rows(design, products.table), absorbed_terms(design, changes.absorbed, base.unseen)
    if priced := terms.using(design.table, design.price_columns):
        raise ModelError(
            f"absorbed has the price term {priced[0]}, which firms' pricing would miss. Put it in `linear`."
        )
    after, changed = change(rows, changes.characteristics, terms)
    added, present = np.arange(len(after)) >= rows.observed, ~rows.chosen(changes.remove, "remove")
    given = rows.numbers(changes.prices, "prices", np.nan)
    free = present & np.isnan(given) & ~rows.chosen(changes.fixed_prices, "fixed_prices") & design.has_prices
    chosen = chosen_markets(design, changes.markets)
    if (astray := added & ~chosen[products.markets]).any():
        raise DataError(f"`markets` leaves out the added products in {places(after, astray)}. Drop them.")
    free &= chosen[products.markets]
    start = np.where(np.isnan(given), numeric(after, "prices") if design.has_prices else 1.0, given)
    if design.spec.expenditure:
        positive_prices(start, after)

    earlier, cells = changed_cells(design, products, changes.pairs)
    before = design.product_arrays(products.table, products.shares * ~added, products.nests, None, earlier)
    layout, agents = _frame(base, products, before)
    level = np.where(added, own_column(products, "marginal_cost"), np.nan)
    level = np.where(np.isnan(costs := rows.numbers(changes.costs, "costs", np.nan)), level, costs)
    firms, new_firms, owners = _owners(rows, products, changes, bool(free.any()))
    unknown = added & np.isnan(level) & (design.supply is None)
    if unknown.any() and free.any():
        raise DataError(
            f"The added products in {places(after, unknown)} have no cost, and no supply side predicts one. "
            "Give them a column 'marginal_cost', or hold every price with fixed_prices=True."
        )
    costed = design.has_prices and owners is not None and not unknown.any()
    found = margins(base, "cost", changes.observed_ownership, changes.observed_conduct) if costed else None

    stated = own_column(products, "mean_utility")
    used = np.isnan(stated)
    offset = np.where(used, np.nan_to_num(own_column(products, "xi")), stated)
    offset += rows.numbers(changes.xi_change, "xi_change", 0.0)
    moved = differences(terms, design.table, after, ~added) + beyond_effects(design, terms, after, used)
    offset += moved @ np.array(list(known.values()))
    consumers, codes, groups = read_consumers(design, layout, changes.by, changes.drop_upward)
    flags: Any = map(layout.rows.pad, (present, free))
    amounts: Any = (layout.rows.pad(part, None) for part in (start, *_taxes(rows, changes, after)))
    source: Any = layout.rows.pad(np.pad(design.layout.rows.positions, (0, added.sum())))
    arrays = design.product_arrays(after, products.shares, products.nests, owners, cells)
    if after is not design.table or changes.pairs is not None:
        check_pairs(design, arrays, cells, after, products.markets, present)
    experiment = Experiment(
        demand=base.demand(arrays, frame=(layout, agents)),
        before=pad(before, layout),
        source=source,
        utility=read_shift(base, "demand", after, used, offset, layout.rows),
        costing=None
        if found is None
        else _costing(base, found, rows, products, after, level, changes, layout),
        pricing=Pricing(*flags, *amounts),
        consumers=consumers,
        groups=codes,
        max_iterations=int(changes.max_iterations),
    )
    notes = hidden_tastes(design, changed, terms) + (profit_notes(design) if found else [])
    notes += _hidden_in_added(design, after, used, terms) + repeated_products(products, present)
    notes += unused_changes(rows, vars(changes), after, changed, present, found is not None)
    notes += renamings(changes.firm_ids, firms) + slips(rows, vars(changes)) + rows.notes
    notes += review_conduct(design, vars(changes), products, experiment.pricing, layout)
    notes += unused_columns(design, products, ~np.isnan(costs), found is not None)
    named = [name for name, own in vars(changes).items() if own is not None and name not in OF_OUTPUT]
    return Scenario(
        experiment, found, layout, products, firms, new_firms, groups, notes, after, chosen, named
    )


def chosen_markets(design: Design, markets: Any) -> NDArray[np.bool_]:
    """(T,) from one id or several; by default all. A tuple is one market if several columns define them."""
    chosen = np.full(len(design.products.market_ids), markets is None)
    if markets is not None:
        joined = isinstance(markets, tuple) and not isinstance(
            design.spec.columns.get("market_ids"), str | None
        )
        single = (joined and not isinstance(next(iter(markets), ()), tuple | list)) or not is_list_like(
            markets
        )
        position = {key: k for k, key in enumerate(id_keys(design.products.market_ids.to_series()))}
        for market in [markets] if single else markets:
            code = position.get(id_key(market))
            chosen[design.market_code(market) if code is None else code] = True
    if not chosen.any():
        raise ModelError("markets is empty. List the ids of some markets, or leave it out for all.")
    return chosen


def _frame(base: Baseline, products: Extended, before: Any) -> tuple[Layout, Agents]:
    design = base.design
    if not len(products.new):
        return design.layout, design.economy.agents
    layout, economy = design.assemble(before, products.markets, design.population)
    return layout, economy.agents


def _hidden_in_added(design: Design, after: pd.DataFrame, used: NDArray, terms: Formula) -> list[Caution]:
    """Warnings about the added products (N + A,) whose mean utility is predicted: those that are `used`."""
    table = design.table
    new = used & (np.arange(len(after)) >= len(table))
    if not new.any():
        return []
    if not design.spec.absorb:
        why = "the model has no fixed effects for them to differ from. Put those tastes into their 'xi'."
        return [unused("absorbed, for the added products", why)] if terms.names else []
    # Ids, and instruments that the model only estimates with, are no characteristics.
    skip = fixed_columns(design) | {*design.demand.instruments}
    skip |= {name for pair in design.products.sources.items() for name in pair}
    names = [
        name
        for name in table
        if name not in skip and not name.endswith("_ids") and name != design.spec.market_size
        if table[name].dtype.kind in "biuf"
        and np.isfinite(table[name].to_numpy(float, na_value=np.nan)).all()
        if after[name].dtype.kind in "biuf" and after[name][new].notna().any()
    ]
    names = [name for name in names if hidden_tastes(design, [name], terms)]
    columns = Formula({name: Expression.of(ast.Name(name)) for name in names})
    gaps = np.abs(beyond_effects(design, columns, after, used)).max(axis=0)
    differs = gaps > 1e-7 * np.abs(columns.values(table)).max(axis=0)
    return hidden_tastes(design, [name for name, own in zip(names, differs, strict=True) if own], terms)


def _owners(
    rows: Rows, products: Extended, changes: Changes, needed: bool
) -> tuple[Any, Any, Ownership | None]:
    """The firm ids before and after, and the ownership after; None where nothing says who owns what."""
    observed, models = changes.observed_ownership, (changes.conduct, changes.observed_conduct)
    before = rows.design.conduct(changes.observed_conduct, observed)
    named = before.arguments.get("ownership", rows.design.ownership)
    firms = rows.firms({} if named is None else named)
    if firms is None and needs_firms(before):
        if needed or any(own is not None for own in (changes.firm_ids, changes.ownership, *models)):
            raise DataError(
                "Prices respond through costs, which need the observed ownership, and the products have no "
                "'firm_ids'. Give observed_ownership='column', or hold every price with fixed_prices=True."
            )
        return None, None, None
    new_firms, owners = rows.new_ownership(
        products.markets, changes.firm_ids, changes.ownership, observed, *models
    )
    if firms is not None and new_firms is not None and len(products.new):
        firms = np.append(firms[: rows.observed].astype(object), new_firms[rows.observed :])
    return firms, new_firms, owners


def _taxes(rows: Rows, changes: Changes, after: pd.DataFrame) -> tuple[Floats, Floats]:
    """The fraction of each price (N + A,) that the seller keeps, and the tax on each unit."""
    rate, unit = (
        rows.numbers(getattr(changes, name), name, observed_tax(rows.design.spec, after, name))
        for name in ("ad_valorem_tax", "unit_tax")
    )
    return kept_of(rate, rows.table), unit


def _costing(
    base: Baseline,
    found: Quantity,
    rows: Rows,
    products: Extended,
    after: pd.DataFrame,
    level: Floats,
    changes: Changes,
    layout: Layout,
) -> Costing:
    """`level` (N + A,) holds the costs that the user states, and NaN elsewhere."""
    design, supply = base.design, base.design.spec.supply
    added, stated = np.arange(len(after)) >= rows.observed, ~np.isnan(level)
    anchor = np.nan_to_num(level)
    if stated[~added].any():
        # As a change from the estimated cost, so that its uncertainty is not mistaken for an effect.
        anchor[~added] -= np.where(stated[~added], found.view(found.at(base.values))["cost"], 0.0)
    factor = rows.numbers(changes.cost_factor, "cost_factor", 1.0)
    if (factor < 0).any():
        raise DataError(
            f"cost_factor is negative in {places(after, factor < 0)}. For a saving of 10%, give 0.9."
        )
    log = supply is not None and supply.form == "log"
    shift, scale, slots = None, None, base.slots([])
    if design.supply is not None:
        omega = np.where(stated, 0.0, np.nan_to_num(own_column(products, "omega")))
        shift = read_shift(base, "supply", after, ~stated, omega, layout.rows)
        slots = base.slots([f"gamma[{name}]" for name in design.output_terms])
        # A stated cost of an added product is at no known quantity, so it stays put.
        scale = _scale(design, after.iloc[np.where(added & stated, 0, np.arange(len(after)))])
    arrays: Any = {
        "seed": (added & ~stated & log).astype(float),
        "anchor": anchor,
        "follows": ~(added & stated),
        "factor": factor,
        "change": rows.numbers(changes.cost_change, "cost_change", 0.0),
        "scale": scale,
    }
    padded = jax.tree.map(lambda leaf: layout.rows.pad(leaf, None), arrays)
    limits = supply.limits if supply else (-np.inf, np.inf)
    return Costing(shift=shift, slots=slots, log=log, limits=limits, **padded)  # type: ignore[arg-type]


def _scale(design: Design, table: pd.DataFrame) -> Terms | None:
    """The terms of cost that depend on quantity, as functions of shares."""
    if design.supply is None or design.spec.supply is None or not design.output_terms:
        return None
    formula, shares = design.supply.formula.only(design.output_terms), design.spellings("shares")
    if (quantity := design.spec.supply.quantity) is None:
        return formula.terms(table, shares)
    spellings, size = design.spellings(quantity), "quantity per share"

    class Substitute(ast.NodeTransformer):
        def visit_Name(self, node: ast.Name) -> ast.expr:
            if find_column(table.columns, node.id) not in spellings:
                return node
            return ast.BinOp(ast.Name("shares"), ast.Mult(), ast.Name(size))

    columns = {
        name: Expression.of(Substitute().visit(copy.deepcopy(term.tree)))
        for name, term in formula.columns.items()
    }
    return Formula(columns).terms(
        table.assign(**{size: numeric(table, quantity) / numeric(table, "shares")}), shares
    )
