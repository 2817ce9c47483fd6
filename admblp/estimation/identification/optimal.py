"""Feasible optimal instruments (Chamberlain 1987), as Berry, Levinsohn and Pakes (1999) approximate them.

They are the errors' derivatives in the parameters, in the markets that a first fit expects when ξ = ω = 0.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from admblp.design.checks import dependent_columns, finite, numeric
from admblp.design.clusters import per_product
from admblp.design.design import Design
from admblp.design.instruments import identifiers
from admblp.design.linear.effects import demean
from admblp.design.linear.equations import Equation
from admblp.display.cautions import Caution, warn
from admblp.errors import DataError, ModelError, listing
from admblp.estimation.moments.system import LOWEST_LOG_COST
from admblp.estimation.starting.starts import plain_guess
from admblp.model.conduct import markups
from admblp.model.economy import Economy
from admblp.model.inversion import Inversion
from admblp.model.market import Market, Params
from admblp.model.prices import equilibrium
from admblp.results.fit import Fit
from admblp.runtime.blocks import Blocks
from admblp.runtime.compiling import compiled
from admblp.runtime.trees import Floats

Columns = dict[str, Floats]


def optimal_design(design: Design, fit: Fit, expected_prices: Any) -> Design:
    """The design of `Problem.optimal_instruments`."""
    if design.spec.supply and (names := design.spec.supply.endogenous):
        raise ModelError(
            f"Optimal instruments need expected costs, which are unknown with Supply's endogenous "
            f"{listing(names)}. Keep the instruments that you have."
        )
    values = _first_estimates(design, fit)
    table, delta = _expected_markets(design, fit, values, expected_prices)
    slopes = _slopes(design, fit, values, table, delta)
    labels = [label for label in slopes if label not in fit.fixed]
    errors = np.array([fit.rows[name] for name in ("xi", "omega") if name in fit.rows])
    sizes = np.maximum(errors.std(axis=1), 1e-100)
    # Only the ratio of the errors' scales matters.
    precision = np.linalg.pinv(np.cov(errors / sizes[:, None])) / sizes if design.supply else np.ones((1, 1))

    spec = design.spec
    added: Columns = {}
    sides = [
        ("demand", "beta", design.demand, design.supply),
        ("supply", "gamma", design.supply, design.demand),
    ]
    for row, (name, stem, side, other) in zip(precision, sides, strict=False):
        assert side is not None
        columns = {label: row @ slopes[label] for label in labels}
        expected = side.formula.only(side.endogenous).values(table).T
        for term, column in zip(side.endogenous, expected, strict=True):
            if (label := f"{stem}[{term}]") not in [*slopes, *fit.fixed]:
                columns[label] = column
        if other is not None:
            # What shifts the other side identifies this one's slope.
            tainted = design.endogenous_columns() | design.price_columns | design.spellings("shares")
            unfit = ["1", *side.formula.names, *other.formula.using(design.table, tainted)]
            shifters = [term for term in _exogenous(other) if term not in unfit]
            columns |= zip(shifters, other.formula.only(shifters).values(design.table).T, strict=True)
        own = _informative(side, columns, name)
        added |= own
        if name == "demand":
            spec = replace(spec, instruments=" + ".join(own))
        else:
            spec = replace(spec, supply=replace(spec.supply, instruments=" + ".join(own)))  # type: ignore[type-var]
    products = design.products._replace(table=design.table.assign(**added))
    better = Design(spec, products, design.agent_table, design.compute, design.population)
    better.notes = design.notes
    return better


def _first_estimates(design: Design, fit: Fit) -> dict[str, float]:
    if design.spec.timing:
        raise ModelError("Optimal instruments are for moments in levels, and cannot follow `timing`.")
    if not isinstance(fit, Fit):
        raise ModelError(
            f"Optimal instruments need a first fit, not {type(fit).__name__}. Pass problem.fit(), or "
            "problem.evaluate(params) for values that you have, such as FRAC's."
        )
    same = np.array_equal(fit.design.products.shares, design.products.shares)
    if not same or fit.design.labels != design.labels:
        raise ModelError("This fit is of other data or another model. Pass a fit of this problem.")
    if not np.isfinite(fit.objective):
        raise ModelError("The model could not be solved at this fit: see its warnings. Pass another.")
    values, scale, model = dict(fit.params), plain_guess(design).scale, design.heterogeneity
    for label, (term, trait) in zip(model.labels, model.tastes.entries, strict=True):
        # At σ = 0 the derivative vanishes, but its direction has a limit.
        if term == trait < model.dimensions and label not in fit.fixed:
            values[label] = values[label] if abs(values[label]) > 1e-3 * scale[label] else 0.01 * scale[label]
    return values


def _exogenous(side: Equation) -> list[str]:
    return [term for term in side.formula.names if term not in side.endogenous]


def _index(side: Equation, stem: str, values: dict[str, float], table: pd.DataFrame) -> Floats:
    """(N,) the equation's regressors over a table, times their coefficients."""
    return side.formula.values(table) @ np.array([values[f"{stem}[{term}]"] for term in side.formula.names])


def _given_prices(design: Design, given: Any) -> Floats:
    table = design.table
    if not design.has_prices:
        raise ModelError("This model does not use prices. Leave out expected_prices.")
    if isinstance(given, str):
        return numeric(table, given)
    given = per_product(design, given, "expected_prices")
    if given.shape != (len(table),):
        raise DataError(
            "expected_prices must be a column's name, or a value for each product in their order."
        )
    return finite(np.asarray(given, dtype=float), table, "expected_prices", "Give every product one.")


def _expected_markets(
    design: Design, fit: Fit, values: dict[str, float], given: Any
) -> tuple[pd.DataFrame, Floats]:
    """The product table and δ (N,), with all that is endogenous at its expected value."""
    demand, supply, table = design.demand, design.supply, design.table.copy()
    solving = given is None and supply is not None and not supply.endogenous
    endogenous = {name for name in design.endogenous_columns() if name in table} - design.spellings("shares")
    if supply and not solving and given is None and "prices" not in endogenous:
        raise ModelError(
            "Prices cannot instrument costs, though demand takes them as exogenous. Give expected_prices."
        )
    terms = (demand.formula, design.heterogeneity.every_term)
    for name in endogenous - (design.price_columns if solving else set()):
        if any(formula.using(table, design.spellings(name)) for formula in terms):
            observed = numeric(table, name)
            within = demean(observed, demand.effects)
            table[name] = observed - within + demand.z @ np.linalg.lstsq(demand.z, within, rcond=None)[0]
    if given is not None:
        table = table.assign(**dict.fromkeys(design.price_columns, _given_prices(design, given)))

    rest = fit.rows["delta"] - fit.rows["xi"] - _index(demand, "beta", values, design.table)
    try:
        delta, (layout, economy) = rest + _index(demand, "beta", values, table), _assemble(design, table)
    except DataError as error:
        raise DataError(f"At the expected prices: {error} Or give your own expected_prices.") from None
    costs = layout.rows.pad(_costs(design, fit, values, table), None) if solving else None
    found, _, solved = _outcomes(economy, design.params(values), layout.rows.pad(delta), costs)
    if len(failed := design.products.market_ids[~layout.markets.unpad(solved)]):
        raise ModelError(
            f"Found no expected prices with positive shares in markets {listing(failed)}. Check that the "
            "first fit's demand slopes downward, or give expected_prices."
        )
    prices, shares = map(layout.rows.unpad, found)
    if solving:
        table = table.assign(**dict.fromkeys(design.price_columns, prices))
    quantity = design.spec.supply and design.spec.supply.quantity
    for name in design.spellings("shares") | (design.spellings(quantity) if quantity else set()):
        table[name] = numeric(design.table, name) * shares / design.products.shares
    return table, rest + _index(demand, "beta", values, table)


def _assemble(design: Design, table: pd.DataFrame) -> Any:
    supply = design.spec.supply
    ownership = design.owners() if supply else None
    arrays = design.product_arrays(table, numeric(table, "shares"), design.nests, ownership)
    return design.assemble(arrays, design.markets, design.population)


def _costs(design: Design, fit: Fit, values: dict[str, float], table: pd.DataFrame) -> Floats:
    """(N,) marginal costs at ω = 0, over a table."""
    side, supply = design.supply, design.spec.supply
    assert side is not None and supply is not None
    index = _index(side, "gamma", values, table)
    if side.effects:
        costs, rows = numeric(design.table, "prices"), design.layout.rows
        floor = LOWEST_LOG_COST * np.abs(costs) if supply.form == "log" else -np.inf
        found = _markups(design.economy, design.params(fit.params), rows.pad(fit.rows["delta"]))
        costs = np.maximum(
            design.net_prices - rows.unpad(found), floor if supply.floor is None else supply.floor
        )
        costs = np.minimum(costs, supply.limits[1])
        observed = np.log(costs) if supply.form == "log" else costs
        index += observed - fit.rows["omega"] - _index(side, "gamma", values, design.table)
    return np.exp(index) if supply.form == "log" else index


def _slopes(
    design: Design, fit: Fit, values: dict[str, float], table: pd.DataFrame, delta: Floats
) -> Columns:
    """For each parameter that δ or markups depend on, the derivatives (1 or 2, N) of ξ and then of ω."""
    supply, priced = design.spec.supply, [f"beta[{name}]" for name in design.priced.names]
    if not design.nonlinear_labels and not supply:
        return {}
    layout, economy = _assemble(design, table)
    options = replace(design.spec.inversion, derivative="block")
    found = _jacobians(economy, design.params(values), layout.rows.pad(delta), options, supply is not None)
    tastes, rho, alpha, *conduct = (layout.rows.unpad(part).T for part in jax.tree.leaves(found))
    if design.rho_labels:
        rho = rho.reshape(-1, len(design.rho_labels), *rho.shape[1:]).sum(axis=0)
    slopes = np.concatenate([tastes, rho, *conduct, alpha])
    if not np.isfinite(slopes).all():
        raise ModelError(
            "The model has no derivatives at the expected prices. Pass another fit or expected_prices."
        )
    if supply is None:
        return dict(zip(design.nonlinear_labels, slopes, strict=False))
    slopes[len(slopes) - len(priced) :, 0] = -design.priced.values(table).T
    slopes[:, 1] /= -_costs(design, fit, values, table) if supply.form == "log" else -1.0
    return dict(zip([*design.nonlinear_labels, *design.conduct_parameters, *priced], slopes, strict=True))


def _informative(side: Equation, columns: Columns, name: str) -> Columns:
    """The columns (N,) that add to the equation's own instruments, under names that a formula can use."""
    own = side.z[:, len(side.instruments) - len(_exogenous(side)) :]
    raw = np.array(list(columns.values())).reshape(len(columns), len(own)).T
    within = demean(raw, side.effects) if columns else raw
    within = within * (np.linalg.norm(within, axis=0) > 1e-9 * np.linalg.norm(raw, axis=0))
    dropped = [list(columns)[k - own.shape[1]] for k in dependent_columns(np.column_stack([own, within]))]
    if dropped:
        warn(
            [
                Caution(
                    "instruments-left-out",
                    f"Left out the optimal {name} instruments for {', '.join(dropped)}: they are collinear "
                    "with the others, the exogenous terms or the fixed effects.",
                )
            ]
        )
    kept = [label for label in columns if label not in dropped]
    return {
        f"optimal_{name}_{word}": columns[label] for label, word in zip(kept, identifiers(kept), strict=True)
    }


@compiled
def _outcomes(economy: Economy, params: Params, delta: Array, costs: Array | None) -> Blocks:
    """Prices and shares (rows,), in equilibrium if there are `costs` (rows,), and which markets have them."""

    def one(market: Market, inputs: Blocks) -> Blocks:
        prices, solved = market.products.prices, jnp.array(True)
        if inputs.rows is not None:
            costs = inputs.rows + market.products.unit_tax
            prices, solved, _ = equilibrium(market, costs, prices, kept=market.products.kept)
        shares = market.shares(prices)
        return Blocks(rows=(prices, shares), markets=solved & jnp.all((shares > 0) | ~market.mask))

    return economy.map(one, params, delta, Blocks(rows=costs))


@compiled
def _markups(economy: Economy, params: Params, delta: Array) -> Array:
    return economy.map(lambda market, _: Blocks(rows=markups(market)), params, delta).rows


@partial(compiled, static_argnames=("options", "supply"))
def _jacobians(economy: Economy, params: Params, delta: Array, options: Inversion, supply: bool) -> Params:
    """The derivatives (rows, 1 or 2, parameters) of δ, and with `supply` of markups, at given shares."""

    def one(market: Market, _: Blocks) -> Blocks:
        market = market.with_delta(market.invert(options).value)
        return Blocks(rows=jnp.stack([market.delta, *([markups(market)] if supply else [])], axis=1))

    return jax.jacfwd(lambda params: economy.map(one, params, delta).rows)(params)
