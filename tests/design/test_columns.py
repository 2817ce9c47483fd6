"""PyBLP's special columns, and shares that leave no outside good."""

import numpy as np
import pandas as pd
import pytest

from admblp import DataError, ModelError, Problem, Supply, datasets
from admblp.design.ownership import read_ownership
from admblp.problem import design_of
from admblp.results.storage.meaning import keep_meaning
from tests.support.panel import LINEAR, heard, panel

TABLE = panel()
SAME_FIRM = TABLE["firm_ids"].to_numpy()[:, None] == np.arange(6) % 3
ROWS = np.where(SAME_FIRM, 1.0, 0.1 * np.arange(6))


def wide(rows):
    return TABLE.join(pd.DataFrame(rows).add_prefix("ownership"))


def test_a_supply_side_uses_the_ownership_columns():
    found = Problem(wide(ROWS), linear=LINEAR, supply=Supply("w")).evaluate({"beta[prices]": -1.0})
    costs = []
    for _, market in TABLE.groupby("market_ids"):
        s = market["shares"].to_numpy()
        costs += list(
            market["prices"] - np.linalg.solve(ROWS[market.index] * (np.diag(s) - np.outer(s, s)), s)
        )
    np.testing.assert_allclose(
        found.omega + found.params["gamma[1]"] + found.params["gamma[w]"] * TABLE["w"], costs
    )


def test_when_the_ownership_columns_give_way():
    assert design_of(Problem(wide(SAME_FIRM * 1.0))).ownership is None
    assert design_of(Problem(wide(ROWS), supply=Supply(ownership="firm_ids"))).ownership == "firm_ids"
    assert (
        design_of(Problem(TABLE.assign(ownership0=TABLE["x"]), linear="prices + ownership0")).ownership
        is None
    )


def test_ownership_columns_follow_dropped_rows():
    table = wide(ROWS).assign(shares=TABLE["shares"].where(TABLE.index != 1, 0))
    rows = design_of(heard(lambda: Problem(table, zero_shares="drop"))[0]).ownership
    np.testing.assert_array_equal(rows[:5, :5], np.delete(np.delete(ROWS[:6], 1, 0), 1, 1))
    np.testing.assert_array_equal(rows[5:], ROWS[6:])
    with pytest.raises(DataError, match=r"ownership0 to ownership5.*market 0"):
        Problem(wide(ROWS).drop(index=1), supply=Supply())


def test_a_table_of_ownership_rows_goes_by_its_index():
    rows, markets = pd.DataFrame(ROWS).add_prefix("ownership"), TABLE["market_ids"].to_numpy()
    by_product = rows.iloc[np.argsort(TABLE["product_ids"], kind="stable")]
    np.testing.assert_array_equal(read_ownership(TABLE, markets, by_product).stakes, ROWS)
    with pytest.raises(DataError, match="another order within a market"):
        read_ownership(TABLE, markets, rows[::-1])


def test_an_old_file_keeps_ignoring_ownership_columns():
    saved = {"products": {"table": wide(ROWS)}, "model": {"linear": LINEAR}}
    keep_meaning(saved)
    assert design_of(Problem(saved["products"]["table"])).ownership is None


def test_availability_is_the_agents_and_counts_unless_it_is_full():
    agents = pd.DataFrame({"nodes0": [-1.0, 1.0], "availability0": 1.0, "availability1": [1.0, np.nan]})
    assert Problem(TABLE, random="x", agents=agents).labels[0] == "sigma[x]"
    with pytest.raises(DataError, match="needs the agents' columns availability0 to"):
        Problem(TABLE, random="x", agents=agents.fillna(0.5))
    with pytest.raises(ModelError, match="products have PyBLP's columns availability0"):
        Problem(TABLE.assign(availability0=0.5))


def codes(table, **model):
    return [own.code for own in Problem(table, **model).frac().warnings]


def test_unused_nests_are_reported():
    table = TABLE.assign(nesting_ids=TABLE["firm_ids"])
    assert "nests-unused" in codes(table)
    assert "nests-unused" not in codes(table, nests="nesting_ids") + codes(table, absorb="nesting_ids")


INSIDE = TABLE["shares"] / TABLE.groupby("market_ids")["shares"].transform("sum")


@pytest.mark.parametrize(
    ("shares", "cause"),
    [
        (INSIDE.round(2).clip(0.01), "leave no outside good"),
        (INSIDE * 1.02, "leave no outside good"),
        ((100 * INSIDE).round().clip(1), "percentages with no outside good"),
        (100 * TABLE["shares"], "divide them by 100"),
        (INSIDE * 1.3, "enlarge the market size, or look"),
    ],
)
def test_the_cause_of_full_markets(shares, cause):
    with pytest.raises(DataError, match=cause):
        Problem(TABLE.assign(shares=shares))


def test_shares_rounded_down_are_reported():
    assert "no-outside-good" in codes(TABLE.assign(shares=np.floor(INSIDE * 1e4) / 1e4))


def test_a_dict_of_series_goes_by_index():
    columns = dict(TABLE.items())
    found = design_of(Problem(columns | {"prices": TABLE["prices"][::-1]})).table
    pd.testing.assert_frame_equal(found, TABLE)
    with pytest.raises(DataError, match="index of 'prices'"):
        Problem(columns | {"prices": TABLE["prices"].set_axis(TABLE.index + 1)})


def test_markets_that_are_days_are_named_as_days():
    days = pd.to_datetime(["2020-01-06", "2020-01-06", "2020-01-13"])
    with pytest.raises(DataError, match=r"in markets 2020-01-06\. "):
        Problem({"market_ids": days, "shares": [0.6, 0.7, 0.1], "prices": [1.0, 2.0, 3.0]})


def test_editing_the_table_later_changes_nothing():
    products, _ = datasets.nevo()
    expected = Problem(products.copy()).fit()
    problem = Problem(products)
    products.loc[:, "prices"] *= 2
    products.iloc[0, products.columns.get_loc("shares")] = 0.5
    np.testing.assert_allclose(problem.fit().own_elasticities(), expected.own_elasticities(), 1e-12)
