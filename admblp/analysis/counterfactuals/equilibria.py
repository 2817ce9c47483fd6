"""Every market's equilibrium after a change, or the reason why it has none."""

from enum import IntEnum
from functools import partial
from typing import Any

import numpy as np
from jax import Array
from jax.tree_util import Partial

from admblp.analysis.counterfactuals.experiment import Experiment, Setting
from admblp.analysis.quantities import Outputs
from admblp.analysis.welfare import Consumers, money_checks
from admblp.gmm.fixed_points import FixedPoint, forward_fixed_point
from admblp.model import conduct, welfare
from admblp.model.concavity import is_maximum
from admblp.model.prices import Search, search_for
from admblp.runtime.arrays.namespace import xp
from admblp.runtime.blocks import Blocks

# The largest gap in a first-order condition, relative to a market's highest starting price, in equilibrium.
TOLERANCE = 1e-10
# Nearly all markets settle within this many plain steps, and the others do not keep them waiting.
QUICK_ITERATIONS = 25
UNDERFLOW = 1e-290


class Status(IntEnum):
    """How the search ended in a market."""

    SOLVED = 0
    UNSETTLED = 1
    RAN_AWAY = 2
    NEGATIVE = 3
    UNDEFINED = 4
    NO_MAXIMUM = 5


def _search(setting: Setting, faint: bool, first: Array | None = None) -> Search:
    pricing = setting.pricing
    return search_for(setting.after)(
        setting.after, setting.taxed, pricing.start, pricing.free, pricing.kept, faint, first
    )


def _verdict(search: Search, near: FixedPoint, limit: Array) -> Blocks:
    relative = search.finish(near, limit)
    prices, market = search.prices(relative), search.conditions.market
    gaps = xp.abs(search.gap(relative))
    # NaN is made explicit because a maximum may skip it.
    gap = xp.max(xp.where(search.moves, xp.where(xp.isnan(gaps), xp.inf, gaps), 0.0))
    status = xp.where(gap <= TOLERANCE, Status.SOLVED.value, Status.UNSETTLED.value)
    status = xp.where(search.negative(relative), Status.NEGATIVE.value, status)
    status = xp.where(search.sane(relative), status, Status.RAN_AWAY.value)
    if not search.faint:
        # A share may have underflowed, which the slower searches prevent.
        status = xp.where(xp.isnan(relative).any(), Status.UNSETTLED.value, status)
    gone = market.mask & (market.shares(prices) < UNDERFLOW) & (status == Status.SOLVED.value)
    return Blocks({"price": prices, "gone": gone}, None, {"gap": gap, "status": status})


def _quickly(limit: Array, setting: Setting, first: Array) -> Blocks:
    search = _search(setting, False, first)
    return _verdict(search, search.approach(limit), limit)


def _in_steps(limit: Array, setting: Setting, first: Array) -> Blocks:
    search = _search(setting, True, first)
    return _verdict(search, search.follow(limit), xp.minimum(limit, 4 * QUICK_ITERATIONS))


def _patiently(limit: Array, setting: Setting, first: Array) -> Blocks:
    search = _search(setting, True, first)
    return _verdict(search, search.approach(limit), xp.minimum(limit, 4 * QUICK_ITERATIONS))


def _start(setting: Setting, first: Array) -> Blocks:
    """Whether the conditions can be computed at the starting prices at all."""
    search = _search(setting, True, first)
    return Blocks(markets={"defined": xp.isfinite(search.gap(search.first)).all()})


def _blocks(found: Outputs) -> Blocks:
    return Blocks(
        {name: found[name] for name in ("price", "gone")},
        None,
        {name: found[name] for name in ("gap", "status")},
    )


def find(
    experiment: Experiment, unsound: Any, values: Any, inverted: Outputs, margins: Outputs | None = None
) -> Outputs:
    """Prices and which products are priced out (rows,), and the gap and `Status` (markets,).

    Each slower search takes only the markets that the one before it left, and none that are `unsound`.
    """
    pricing, count = experiment.pricing, experiment.demand.economy.plan.markets
    if margins is None or not pricing.free.any():
        nothing = np.zeros(count)
        return {
            "price": pricing.start,
            "gone": np.zeros_like(pricing.free),
            "gap": nothing,
            "status": nothing,
        }
    over, limit = experiment.at(values, inverted, margins), np.array(experiment.max_iterations)
    over = partial(over, given=experiment.passed_on(values, margins))
    found = over(
        Partial(_quickly, np.minimum(limit, QUICK_ITERATIONS)), passes=QUICK_ITERATIONS * experiment.effort
    )
    found["status"] = np.where(unsound, Status.NO_MAXIMUM, found["status"])
    if not (failed := (found["status"] != Status.SOLVED) & ~unsound).any():
        return found
    defined = over(Partial(_start), only=(failed, Blocks(markets={"defined": ~failed})))["defined"]
    first = found["status"] = np.where(defined, found["status"], Status.UNDEFINED)
    if (failed := failed & defined).any():
        found = over(Partial(_in_steps, limit), passes=150, only=(failed, _blocks(found)))
        # Where the path just ends, the plain steps showed better what lies beyond.
        found["status"] = np.where(found["status"] == Status.UNSETTLED, first, found["status"])
    if (failed := found["status"] == Status.UNSETTLED).any() and limit > QUICK_ITERATIONS:
        found = over(Partial(_patiently, limit), passes=300, only=(failed, _blocks(found)))
    return found


def _concave(setting: Setting, prices: Array) -> Blocks:
    pricing = setting.pricing
    costs = setting.taxed if setting.costing and setting.costing.scale else setting.taxed(prices)
    found = is_maximum(setting.after, prices, costs, pricing.free, pricing.kept)
    upward = money_checks(setting.before, welfare.money(setting.before))["upward"]
    return Blocks(markets={"maximum": found, "upward": upward})


def maxima(experiment: Experiment, values: Any, inverted: Outputs, margins: Outputs, found: Outputs) -> Any:
    """(markets,) whether the prices found are every firm's local `maximum`, and the `upward` agents."""
    solved, plan = found["status"] == Status.SOLVED, experiment.demand.economy.plan
    return experiment.at(values, inverted, margins)(
        Partial(_concave),
        found["price"],
        found["gone"],
        passes=5 if experiment.plain else 3 * max(size.products for size in plan.classes),
        only=(solved, Blocks(markets={"maximum": ~solved, "upward": np.zeros(len(solved))})),
    )


def _outcome(consumers: Consumers, setting: Setting, given: tuple[Array, Array]) -> Blocks:
    before, after, prices = setting.before, setting.after, given[0] * given[1]
    money = welfare.money(before)
    earlier = consumers.surplus(before, money.utility, setting.groups)
    markets = {f"{name}_before": value for name, value in earlier.items()} | money_checks(before, money)
    markets["uneven"] += welfare.departs(after, money.utility)
    markets |= consumers.surplus(after, money.utility, setting.groups, prices)
    rows = {"price": prices, "share": after.shares(prices), "cost": setting.costs(prices)}
    if after.products.expenditure:
        rows["quantity"] = rows["share"] * after.units(prices)[0]
    if after.products.rules is not None and after.products.rules.vertical:
        rows["wholesale"] = conduct.margins(after, prices, setting.pricing.kept).wholesale
    return Blocks(rows | {"present": setting.pricing.present.astype(float)}, None, markets)


def _moving(setting: Setting, given: tuple[Array, Array]) -> Blocks:
    """The prices again, with the derivative that the implicit function theorem gives them."""
    search = _search(setting, False)
    point = given[0] / search.unit
    # A market that failed has nothing to wait for.
    limit = xp.where(xp.isnan(given[1]).any(), 0, 1000)
    found = forward_fixed_point(search.around(point), point, limit)
    return Blocks(rows={"price": search.prices(found.value)})


def outcomes(
    experiment: Experiment,
    excluded: Any,
    values: Any,
    found: Outputs,
    inverted: Outputs,
    margins: Outputs | None = None,
) -> Outputs:
    """Prices, shares and costs (rows,), and surplus (markets,); NaN if unsolved, or `excluded` (markets,)."""
    over, plan = experiment.at(values, inverted, margins), experiment.demand.economy.plan
    prices, gone, valid = found["price"].real, found["gone"].real > 0, np.ones(len(found["price"]))
    failed = excluded | (found["status"].real != Status.SOLVED)
    for own in plan.by_class(Blocks(rows=valid, markets=failed)):
        own.rows[own.markets] = np.nan
    if np.iscomplexobj(values) and margins is not None and experiment.pricing.free.any():
        prices = over(
            Partial(_moving), (prices, valid), gone, passes=QUICK_ITERATIONS / 2 * experiment.effort
        )["price"]
    return over(Partial(_outcome, experiment.consumers), (prices, valid), gone, passes=5)
