"""What a merger does to pricing incentives at the observed prices, with no new equilibrium."""

from typing import Any

from jax.tree_util import Partial

from admblp.analysis import pricing
from admblp.analysis.baseline import Baseline
from admblp.analysis.quantities import Outputs, Quantity
from admblp.design.checks import places
from admblp.display.cautions import Caution
from admblp.errors import ModelError
from admblp.model.conduct import ownership_matrix
from admblp.model.market import Market
from admblp.model.substitution import diversion
from admblp.runtime.arrays.namespace import xp
from admblp.runtime.blocks import Blocks


def required_efficiency(base: Baseline, firm_ids: Any, ownership: Any, observed: Any, model: Any) -> Quantity:
    """Werden (1996): costs as they are, against those that give the same prices under the new owners."""
    if firm_ids is None and ownership is None:
        raise ModelError("An efficiency offsets a change of ownership. Give new firm_ids or ownership.")
    before = pricing.margins(base, "cost", observed, model)
    owners, notes = pricing.new_owners(base, firm_ids, ownership, observed, model)
    after = pricing.margins(base, "cost", owners)
    after.review = lambda _: []

    def saving(_: Any, before: Outputs, after: Outputs) -> Outputs:
        cut = before["cost"] - after["cost"]
        # A fraction of a cost that is not positive means nothing, unless no cut is needed.
        needless = xp.abs(cut.real) <= 1e-12 * xp.abs(before["markup"].real)
        fraction = xp.where(before["cost"].real > 0, cut / before["cost"], xp.nan)
        return {"saving": xp.where(needless, 0.0, fraction)}

    def review(outputs: Outputs) -> list[Caution]:
        if not (beyond := ~(base.layout.rows.unpad(outputs["saving"]) <= 1)).any():
            return []
        text = (
            f"No saving in marginal cost would keep {beyond.sum():,} prices as they are, in "
            f"{places(base.table, beyond)}: their costs would have to be negative. The fraction is above "
            "one there, or missing if the cost is not positive to begin with."
        )
        return [Caution("efficiency-out-of-reach", text)]

    return Quantity(
        saving, (before, after), {"required_efficiency": base.by_product("saving")}, review, notes
    )


def _jointly(market: Market, pressure: Blocks) -> Blocks:
    kept = ownership_matrix(market) * diversion(market)[:, :-1]
    joint = xp.solve(xp.eye(len(kept)) - kept, xp.where(market.mask, pressure.rows, 0.0))
    return Blocks(rows={"upp": joint, "guppi": joint / market.products.net_prices})


def joint_pressure(
    base: Baseline, firm_ids: Any, ownership: Any, relative: bool, observed: Any, model: Any
) -> Quantity:
    """Jaffe and Weyl (2013): the rises in all of a firm's costs that together do what the new owners do."""
    single = pricing.upp(base, firm_ids, ownership, False, observed, model)
    name = "guppi" if relative else "upp"
    demand = base.demand(base.products(base.ownership(observed, model)))

    def pressure(values: Any, inverted: Outputs, single: Outputs) -> Outputs:
        return demand.map(Partial(_jointly), values, inverted["delta"], Blocks(rows=single["upp"]), passes=3)

    return Quantity(pressure, (base.delta, single), {name: base.by_product(name)}, uses=demand.uses)
