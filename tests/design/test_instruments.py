import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from admblp.design import instruments
from admblp.errors import DataError, ModelError

VERSIONS = pytest.mark.parametrize("version", ["local", "quadratic"])
INTERACT = pytest.mark.parametrize("interact", [False, True])


def make_products(rows=300, markets=8, firms=4, seed=0):
    """Unbalanced markets in shuffled order, with string ids, ties in `doors` and an unusual index."""
    rng = np.random.default_rng(seed)
    columns = {
        "market_ids": np.char.add("m", rng.integers(markets, size=rows).astype(str)),
        "firm_ids": np.char.add("f", rng.integers(firms, size=rows).astype(str)),
        "x": rng.normal(size=rows),
        "space": rng.lognormal(size=rows),
        "doors": rng.integers(8, size=rows).astype(float),
    }
    return pd.DataFrame(columns, index=rng.permutation(rows) + 1000)


def make_panel():
    rows = pd.MultiIndex.from_product([range(3), range(2), ["a", "b"]], names=["city", "year", "product_ids"])
    panel = rows.to_frame(index=False).sample(frac=1, random_state=0)
    prices = np.random.default_rng(0).uniform(1, 2, len(panel))
    return panel.assign(market_ids=10 * panel["city"] + panel["year"], prices=prices)


def test_blp_equals_pyblp():
    pyblp = pytest.importorskip("pyblp")
    products = make_products()
    ours = instruments.blp(products, "1 + x + log(space)")
    theirs = pyblp.build_blp_instruments(pyblp.Formulation("1 + x + log(space)"), products)
    np.testing.assert_allclose(ours, theirs, atol=1e-12)
    assert ours.index.equals(products.index)
    assert list(ours) == [f"blp_{side}_{x}" for side in ("own", "rival") for x in ("count", "x", "log_space")]


@VERSIONS
@INTERACT
def test_differentiation_equals_pyblp(version, interact):
    pyblp = pytest.importorskip("pyblp")
    products = make_products()
    products.loc[products.index[0], "market_ids"] = "a market of one"
    ours = instruments.differentiation(products, "x + space + doors", version=version, interact=interact)
    formulation = pyblp.Formulation("0 + x + space + doors")
    theirs = pyblp.build_differentiation_instruments(formulation, products, version, interact)
    np.testing.assert_allclose(ours, theirs, atol=1e-10)
    assert ours.index.equals(products.index)
    assert all(name.isidentifier() for name in ours)


@settings(max_examples=30, derandomize=True, deadline=None, database=None)
@given(rows=st.integers(1, 40), markets=st.integers(1, 5), firms=st.integers(1, 9), seed=st.integers(0, 999))
def test_local_counts_follow_the_definition(rows, markets, firms, seed):
    products = make_products(rows, markets, firms, seed)
    market, firm, doors = (products[name].to_numpy() for name in ("market_ids", "firm_ids", "doors"))
    pairs = (market[:, None] == market) & ~np.eye(rows, dtype=bool)
    gaps = doors[:, None] - doors
    near = pairs & (np.abs(gaps) < (gaps[pairs].std() if pairs.any() else 0))
    own = firm[:, None] == firm
    expected = {"local_own_doors": (near & own).sum(axis=1), "local_rival_doors": (near & ~own).sum(axis=1)}
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        ours = instruments.differentiation(products, ["doors"])
    for name in ours:
        np.testing.assert_array_equal(ours[name], expected[name])
    base = [np.ones(rows), doors]
    ranks = [np.linalg.matrix_rank(np.column_stack(each)) for each in (base, [*base, *expected.values()])]
    assert ours.shape == (rows, ranks[1] - ranks[0])


@VERSIONS
@INTERACT
def test_a_large_offset_costs_no_accuracy(version, interact):
    products = make_products()
    products["x"] = (products["x"] * 1024).round() / 1024
    plain, shifted = (
        instruments.differentiation(table, ["x", "doors"], version=version, interact=interact)
        for table in (products, products.assign(x=products["x"] + 2.0**33))
    )
    pd.testing.assert_frame_equal(shifted, plain, rtol=1e-12, atol=1e-12)


@VERSIONS
def test_one_huge_market_needs_little_memory(version):
    products = make_products(100_000, markets=1, firms=50)
    tracemalloc.start()
    try:
        ours = instruments.differentiation(products, ["x", "space"], version=version, interact=True)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 100e6
    gaps = products[["x", "space"]].iloc[0] - products[["x", "space"]]
    terms = gaps["x"].abs() < 2**0.5 * products["x"].std() if version == "local" else gaps["x"]
    rivals = products["firm_ids"] != products["firm_ids"].iloc[0]
    assert ours[f"{version}_rival_x_by_space"].iloc[0] == pytest.approx((terms * gaps["space"])[rivals].sum())


@pytest.mark.parametrize(
    ("build", "prefix"), [(instruments.blp, "blp"), (instruments.differentiation, "local")]
)
@pytest.mark.parametrize(("firms", "empty", "left"), [(range(300), "own", "rival"), (0, "rival", "own")])
def test_single_product_firms_and_monopolies_lose_a_side(build, prefix, firms, empty, left):
    with pytest.warns(UserWarning, match=f"{prefix}_{empty}_x, {prefix}_{empty}_space"):
        ours = build(make_products().assign(firm_ids=firms), ["x", "space"])
    assert list(ours) == [f"{prefix}_{left}_x", f"{prefix}_{left}_space"]


def test_collinear_columns_are_left_out():
    with pytest.warns(UserWarning, match="blp_own_twice, blp_rival_twice"):
        ours = instruments.blp(make_products().eval("twice = 2 * x"), ["x", "twice"])
    assert list(ours) == ["blp_own_x", "blp_rival_x"]


def test_rival_sums_add_nothing_when_all_markets_have_the_same_products():
    market = make_products(20, markets=1)
    products = pd.concat([market.assign(market_ids=t) for t in range(3)])
    with pytest.warns(UserWarning, match="blp_rival_count, blp_rival_x"):
        ours = instruments.blp(products, ["1", "x"])
    assert list(ours) == ["blp_own_count", "blp_own_x"]
    assert ours.index.equals(products.index)


def test_rounding_error_does_not_pass_for_an_instrument():
    products = make_products().eval("air = 0.1 * (x > 0)")
    with pytest.warns(UserWarning, match="local_own_air_by_air, local_rival_air_by_air"):
        ours = instruments.differentiation(products, ["air", "space"], interact=True)
    assert ours.shape[1] == 6


def test_columns_can_be_renamed_and_names_stay_distinct_identifiers():
    products = make_products()
    renamed = products.rename(columns={"market_ids": "week", "x": "size (m²)", "space": "size m"})
    ours = instruments.blp(renamed.to_dict("list"), ["size (m²)", "size m"], columns={"market_ids": "week"})
    np.testing.assert_allclose(ours, instruments.blp(products, "x + space"))
    assert list(ours)[:2] == ["blp_own_size_m", "blp_own_size_m_2"]


def test_markets_can_be_defined_by_several_columns():
    panel = make_panel().assign(firm_ids=lambda table: table["product_ids"])
    bare, columns = panel.drop(columns="market_ids"), {"market_ids": ["city", "year"]}
    pd.testing.assert_frame_equal(instruments.hausman(bare, columns=columns), instruments.hausman(panel))
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        ours = instruments.blp(bare, "prices", columns=columns)
    totals = panel.groupby(["city", "year"])["prices"].transform("sum")
    np.testing.assert_allclose(ours["blp_rival_prices"], totals - panel["prices"])


@pytest.mark.parametrize("by", [None, "year", ["city"]])
def test_hausman_is_the_mean_price_in_other_markets(by):
    panel = make_panel()
    panel = pd.concat([panel, panel.iloc[:1].assign(prices=5.0)])
    keys = ["product_ids", *([] if by is None else np.atleast_1d(by))]
    expected = [
        panel["prices"][
            (panel[keys] == row[keys]).all(axis=1) & (panel["market_ids"] != row["market_ids"])
        ].mean()
        for _, row in panel.iterrows()
    ]
    ours = instruments.hausman(panel, by=by)
    np.testing.assert_allclose(ours["hausman_prices"], expected)
    assert ours.index.equals(panel.index)


def test_hausman_refuses_products_with_no_other_market():
    panel = make_panel()
    with pytest.raises(DataError, match=r"same city, year.*12 row.*wider group"):
        instruments.hausman(panel, by=["city", "year"])
    panel.loc[0, "product_ids"] = "new"
    with pytest.raises(DataError, match=r"product new in market 0.*drop these rows"):
        instruments.hausman(panel)


def test_hausman_is_left_out_under_uniform_pricing():
    panel = make_panel()
    panel["prices"] = panel["product_ids"].map({"a": 0.1, "b": 0.7})
    with pytest.warns(UserWarning, match="may not vary across markets"):
        assert instruments.hausman(panel).shape == (12, 0)


def test_bad_input_is_refused():
    products = make_products()
    with pytest.raises(ModelError, match="Did you mean 'quadratic'"):
        instruments.differentiation(products, "x", version="quadratc")
    with pytest.raises(ModelError, match="No characteristics"):
        instruments.blp(products, [])
    with pytest.raises((DataError, ModelError), match="Did you mean 'space'"):
        instruments.blp(products, ["spaec"])
    with pytest.raises(DataError, match="firm_ids"):
        instruments.blp(products.drop(columns="firm_ids"), "x")
    with pytest.raises(DataError, match="space"):
        instruments.blp(products.assign(space=np.nan), "x + space")
    with pytest.raises(DataError, match="no rows"):
        instruments.blp(products.iloc[:0], "x")
