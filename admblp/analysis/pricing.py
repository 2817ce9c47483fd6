"""Costs, markups, profits, concentration, pass-through and pricing pressure."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from jax.tree_util import Partial
from numpy.typing import NDArray

from admblp.analysis.arguments import Rows, renamings
from admblp.analysis.baseline import Baseline
from admblp.analysis.quantities import Outputs, Quantity
from admblp.analysis.substitution import matrix
from admblp.design.checks import cross, id_codes, places
from admblp.design.design import Design
from admblp.design.ownership import Ownership
from admblp.display.cautions import Caution
from admblp.errors import DataError, ModelError, require_choice
from admblp.model import conduct
from admblp.model.market import Market
from admblp.runtime.blocks import Blocks
from admblp.runtime.trees import Codes, Floats

_UPWARD = Caution(
    "upward-demand",
    "products have shares that do not fall with their own prices, so their markups make no sense. Check the "
    "instruments for price, or give -price a lognormal taste",
)
_UNDEFINED = Caution(
    "costs-undefined",
    "marginal costs could not be computed: demand does not respond to prices there. Check the price "
    "coefficients",
)
_NO_LOGARITHM = Caution(
    "log-costs-undefined",
    "marginal costs are at or below zero, and have no logarithm. They are used as they are, but "
    "proportional changes to them make no sense. Use more elastic demand, or form='linear'",
)
_NEGATIVE = Caution(
    "negative-costs",
    "marginal costs are negative, and are used as they are: demand is too inelastic there. Check the "
    "instruments, the market size and the ownership",
)
_BELOW_COST = Caution(
    "negative-wholesale-margins",
    "wholesale margins are negative: retailers' conditions may not be at a peak of profit there, and the "
    "margins move wildly with the estimates. Check for agents who hardly mind price",
)


def _margins(market: Market, _: Blocks) -> Blocks:
    products, prices = market.products, market.products.net_prices
    if products.rules is None:
        markup, wholesale = conduct.markups(market), None
    else:
        markup, wholesale = conduct.margins(market, products.prices, products.kept)
    rows = {"cost": prices - markup, "slope": market.own_slopes()}
    stages = {} if wholesale is None else {"_wholesale": wholesale, "_retail": markup - wholesale}
    for stage, own in ({"": markup} | stages).items():
        rows |= {
            f"markup{stage}": own,
            f"profit{stage}": own * products.quantities,
            f"lerner{stage}": own / prices,
        }
    return Blocks(rows=rows)


def margins(
    base: Baseline, output: str, ownership: Any, model: Any = None, stage: str | None = None
) -> Quantity:
    """Each product's "markup", "cost", "profit" and "lerner" index under a `model`; one is shown."""
    base.require_prices("Costs and markups")
    demand = base.demand(base.products(base.ownership(ownership, model)))
    notes = profit_notes(base.design) if output == "profit" else []
    if stage is not None:
        require_choice("stage", stage, ["wholesale", "retail"])
        if (rules := demand.economy.products.rules) is None or not rules.vertical:
            raise ModelError(
                "Only Vertical and Bargaining have stages. Name one as `conduct`, or leave out `stage`."
            )
        output = f"{output}_{stage}"
    found = base.quantity(Partial(_margins), demand, {output: base.by_product(output)}, notes)
    return replace(found, review=lambda outputs: _review(base, outputs))


def _review(base: Baseline, outputs: Outputs) -> list[Caution]:
    supply, costs = base.design.spec.supply, base.layout.rows.unpad(outputs["cost"])
    upward = base.layout.rows.unpad(outputs["slope"]) >= 0

    def counted(caution: Caution, bad: NDArray[np.bool_]) -> list[Caution]:
        if not bad.any():
            return []
        return [
            Caution(caution.code, f"{bad.sum():,} of {len(bad):,} {caution}. See {places(base.table, bad)}.")
        ]

    notes = counted(_UPWARD, upward) + counted(_UNDEFINED, ~np.isfinite(costs))
    if "markup_wholesale" in outputs:
        notes += counted(_BELOW_COST, base.layout.rows.unpad(outputs["lerner_wholesale"]) < -1e-10)
    if supply is not None and supply.form == "log":
        notes += counted(_NO_LOGARITHM, costs <= 0)
    else:
        notes += counted(_NEGATIVE, costs < 0)
    if supply is not None and supply.floor:
        text = (
            f"marginal costs are below the floor of {supply.floor:g}. It applies to the cost equation "
            "alone: only unclipped costs make the observed prices an equilibrium"
        )
        notes += counted(Caution("costs-below-floor", text), costs < supply.floor)
    if supply is not None and supply.ceiling is not None:
        text = f"marginal costs are above the ceiling of {supply.ceiling:g} in the cost equation"
        notes += counted(Caution("costs-above-ceiling", text), costs > supply.ceiling)
    return notes


def profit_notes(design: Design) -> list[Caution]:
    if not design.output_terms:
        return []
    return [
        Caution(
            "profits-not-variable",
            "Marginal costs depend on quantity, so profits, which are markups times shares, are not variable "
            "profits.",
        )
    ]


def firms_in_markets(markets: Codes, firms: NDArray) -> Codes:
    """(N,) a code for each firm in each market."""
    return cross(markets, id_codes(pd.DataFrame({"firm_ids": firms}), "firm_ids")[0])


def concentration(shares: Floats, markets: Codes, sellers: Codes) -> Floats:
    """(T,) the HHI of inside sales, from 0 to 10,000."""
    return (
        1e4
        * np.bincount(markets, shares * np.bincount(sellers, shares)[sellers])
        / np.bincount(markets, shares) ** 2
    )


def hhi(design: Design, firm_ids: Any) -> pd.Series:
    rows = Rows(design)
    if (firms := rows.new_firms(firm_ids, rows.firms())) is None:
        raise DataError("The HHI needs firms, and the products have no 'firm_ids'. Pass them as firm_ids.")
    sellers = firms_in_markets(design.markets, firms)
    return pd.Series(
        concentration(design.products.shares, design.markets, sellers), design.products.market_ids, name="hhi"
    )


def passthrough(base: Baseline, market: Any, ownership: Any, model: Any = None) -> Quantity:
    base.require_prices("Pass-through rates")
    base = base.only(market)
    demand = base.demand(base.products(base.ownership(ownership, model)))
    shown = {"passthrough": base.square("matrix", ("price of", "cost of"))}
    return base.quantity(Partial(matrix, Partial(conduct.passthrough)), demand, shown, differentiates=True)


def _pressure(market: Market, costs: Blocks) -> Blocks:
    pressure = conduct.pricing_pressure(market, costs.rows)
    return Blocks(rows={"upp": pressure, "guppi": pressure / market.products.net_prices})


def new_owners(
    base: Baseline, firm_ids: Any, ownership: Any, observed: Any, model: Any
) -> tuple[Ownership, list[Caution]]:
    """The ownership after a change that leaves the `model` of conduct as it is, and what to warn of."""
    rows = Rows(base.design)
    owners = rows.new_ownership(base.design.markets, firm_ids, ownership, observed, None, model)[1]
    return owners, renamings(firm_ids, rows.observed_firms(observed, model))


def upp(
    base: Baseline, firm_ids: Any, ownership: Any, relative: bool, observed: Any, model: Any = None
) -> Quantity:
    if firm_ids is None and ownership is None:
        raise ModelError("Pricing pressure comes from a change of ownership. Give new firm_ids or ownership.")
    before, name = margins(base, "cost", observed, model), "guppi" if relative else "upp"
    after, notes = new_owners(base, firm_ids, ownership, observed, model)
    demand = base.demand(base.products(after))
    if demand.economy.products.rules is not None:
        raise ModelError(
            f"Pricing pressure is for Bertrand pricing, not {base.design.conduct(model).title}. Use "
            "`required_efficiency` or `counterfactual`."
        )

    def pressure(values: Any, inverted: Outputs, margins: Outputs) -> Outputs:
        return demand.map(Partial(_pressure), values, inverted["delta"], Blocks(rows=margins["cost"]))

    return Quantity(
        pressure, (base.delta, before), {name: base.by_product(name)}, notes=notes, uses=demand.uses
    )
