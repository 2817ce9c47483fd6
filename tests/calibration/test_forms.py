"""Calibration and the screens under constant expenditure and taxes, against differences of plain demand."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import admblp
from tests.support.case import FIRMS, MERGED, SEGMENTS, Logit, case, same

PRODUCTS, MERGER, KEPT, UNIT = case(), {"B": "A"}, 1 / 1.2, 0.2
MODEL = {"nests": "segment", "demand": "expenditure", "ad_valorem_tax": 0.2, "unit_tax": UNIT}
TRUTH = {"beta[log(prices)]": -2.0, "rho": 0.3}
PRICES = PRODUCTS["prices"].to_numpy()
LOGS = Logit(PRODUCTS.assign(prices=np.log(PRICES)), *TRUTH.values())


def sold(p, present=1.0):
    return LOGS.shares(np.log(p), present) / p


def slopes(p):
    return np.column_stack([sold(p + 1e-30j * step).imag / 1e-30 for step in np.eye(len(p))])


def markups(p, firms):
    return -np.linalg.solve(same(firms) * slopes(p).T, KEPT * sold(p))


NET = KEPT * PRICES - UNIT
COSTS = NET - markups(PRICES, FIRMS)


def close(found, wanted):
    assert_allclose(found, wanted, rtol=1e-8, atol=1e-11)


@pytest.fixture(scope="module")
def fit():
    return admblp.calibrate(PRODUCTS, TRUTH, **MODEL)


def test_quantities_and_margins_give_the_parameters_and_the_budget():
    table = PRODUCTS.assign(quantities=500 * sold(PRICES), margin=1 - COSTS / NET).drop(columns="shares")
    fit = admblp.calibrate(table, margins="margin", **MODEL)
    close(fit.params[list(TRUTH)], list(TRUTH.values()))
    close(fit.design.table["market_size"], 500)


def test_screens(fit):
    saving, jacobian = fit.required_efficiency(MERGER), slopes(PRICES).T
    close(saving, 1 - (NET - markups(PRICES, MERGED)) / COSTS)
    close(fit.counterfactual(firm_ids=MERGER, cost_factor=1 - saving).prices, PRICES)
    gained = ((same(MERGED) - same(FIRMS)) * jacobian) @ (NET - COSTS)
    close(
        fit.upp(MERGER, multiproduct=True, relative=True),
        -np.linalg.solve(same(FIRMS) * jacobian, gained) / NET,
    )
    inside = SEGMENTS == 1
    raised, before = PRICES * (1 + 0.05 * inside), sold(PRICES) * inside
    found, after, margin = (
        fit.hypothetical_monopolist(inside).loc[1],
        sold(raised) * inside,
        KEPT * raised - UNIT - COSTS,
    )
    close(found["profit_change"], after @ margin - before @ (NET - COSTS))
    close(found["critical_loss"], 1 - before @ (NET - COSTS) / (before @ margin))
    close(found["actual_loss"], 1 - after.sum() / before.sum())


def test_groups_and_the_markets_after(fit):
    a, b = FIRMS == "A", FIRMS == "B"
    changes, gains = slopes(PRICES) @ (PRICES * a), sold(PRICES, ~a) - sold(PRICES)
    close(fit.diversion(1, by="firm_ids").loc["A", "B"], -changes[b].sum() / changes[a].sum())
    close(fit.diversion(1, by="firm_ids", removal=True).loc["A", "B"], -gains[b].sum() / gains[a].sum())
    outcome = fit.counterfactual(firm_ids=MERGER)
    p = outcome.prices.to_numpy()
    close(outcome.after.elasticities(1), slopes(p) * p / sold(p)[:, None])
    close(outcome.after.markups(relative=True), markups(p, MERGED) / (KEPT * p - UNIT))


def test_one_weight_on_rivals():
    fit = admblp.calibrate(PRODUCTS, margins={"A0": 0.4}, ownership=0.5)
    close(fit.markups(relative=True)[0], 0.4)
    saving = fit.required_efficiency(MERGER)
    close(fit.counterfactual(firm_ids=MERGER, cost_factor=1 - saving).prices, PRICES)


@pytest.mark.parametrize("demand", ["unit", "expenditure"])
def test_two_levels_of_nests_are_recovered(demand):
    outer, inner, alpha, spends = 0.2, 0.5, -1.3, demand == "expenditure"
    table = PRODUCTS.assign(origin=np.arange(10) % 3 == 0)
    group = same(SEGMENTS)
    nest, observed = group * same(table["origin"].to_numpy()), table["shares"].to_numpy()
    delta = np.log(observed / (1 - observed.sum())) - inner * np.log(observed / (nest @ observed))
    delta -= outer * np.log(nest @ observed / (group @ observed))

    def quantities(p):
        power = np.exp((delta + alpha * (np.log(p / PRICES) if spends else p - PRICES)) / (1 - inner))
        lifted = power * (nest @ power) ** ((1 - inner) / (1 - outer) - 1)
        odds = lifted * (group @ lifted) ** -outer
        return odds / (1 + odds.sum()) / p**spends

    jacobian = np.array([quantities(PRICES + 1e-30j * step).imag / 1e-30 for step in np.eye(10)])
    before, after = (-np.linalg.solve(same(own) * jacobian, quantities(PRICES)) for own in (FIRMS, MERGED))
    fit = admblp.calibrate(table, margins=before / PRICES, nests=["segment", "origin"], demand=demand)
    close(fit.params.drop("beta[1]"), [outer, inner, alpha])
    close(fit.required_efficiency(MERGER), (after - before) / (PRICES - before))
    outcome = fit.counterfactual(firm_ids=MERGER)
    p, rest = outcome.prices.to_numpy(), outcome.after
    slope = quantities(p * (1 + 1e-30j)).imag.sum() / 1e-30
    close(rest.aggregate_elasticities(), slope / quantities(p).sum())
    close(rest.diversion(1, by="product_ids", removal=True), rest.diversion(1, removal=True))
    with pytest.raises(admblp.ModelError, match="cannot exceed"):
        admblp.calibrate(table, {"rho[segment]": 0.6, "rho[origin]": 0.5}, nests=["segment", "origin"])


def test_a_tax_rate_in_percent_is_warned_of():
    with pytest.warns(UserWarning, match="a tax of 2,500%"):
        admblp.calibrate(case(), margins={"A0": 0.4}, ad_valorem_tax=25)


def test_rounded_shares_of_total_sales_are_warned_of():
    table = case().assign(shares=lambda own: 0.99 * own["shares"] / own["shares"].sum())
    with pytest.warns(UserWarning, match="add up to 99.0%"):
        admblp.calibrate(table, margins={"A0": 0.4})
    found = admblp.calibrate(table, margins={"A0": 0.4}, elasticity=-1, outside_share="unknown")
    assert not found.warnings and found.outside_share[1] > 0.1
