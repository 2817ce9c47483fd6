"""Data as people keep them give the estimates of the clean table."""

import numpy as np
import pandas as pd
import pytest

import admblp
from tests.support.file_forms import FORMS, write_text

SIZE = 2**14
MODEL = {"linear": "1 + prices + unit_weight", "interactions": {"prices": "income"}}


def tables(markets):
    rng = np.random.default_rng(0)
    count = 5 * len(markets)
    cost, other, weight, xi = rng.normal(size=(4, count))
    prices = 3 + 0.5 * cost + 0.2 * xi
    income = rng.normal(size=(len(markets), 6))
    utility = (1 - prices + 0.5 * weight + 0.1 * xi).reshape(-1, 5, 1)
    odds = np.exp(utility + 0.3 * prices.reshape(-1, 5, 1) * income[:, None])
    quantities = np.round(SIZE * (odds / (1 + odds.sum(1, keepdims=True))).mean(2).ravel())
    products = {
        "market_ids": np.repeat(markets, 5),
        "product_ids": np.tile(["007", "7", "Crème", "NA", "a,b"], len(markets)),
        "firm_ids": np.tile(["NA", "NA", "Müller", "Müller", "Müller"], len(markets)),
        "shares": quantities / SIZE,
        "prices": prices,
        "unit_weight": 5000 + 1000 * weight,
        "demand_instruments0": cost,
        "demand_instruments1": other,
        "demand_instruments2": np.repeat(income.mean(1), 5),
        "unused": np.where(xi > 1, np.nan, xi),
    }
    agents = {"market_ids": np.repeat(markets, 6), "income": income.ravel()}
    # The agents come in another order, so that only their ids can match them to markets.
    return pd.DataFrame(products), pd.DataFrame(agents).iloc[::-1].reset_index(drop=True)


PRODUCTS, AGENTS = tables(["007", "7", "NA", "Köln", "São Paulo", "1e3", "1000", "01", "1", "x", "y", "z"])


def estimates(products, agents=AGENTS, **options):
    fit = admblp.Problem(products, agents=agents, **MODEL, **options).fit()
    assert fit.converged
    return fit.tidy()[["estimate", "se"]]


def same(table, clean):
    pd.testing.assert_frame_equal(table, clean, rtol=1e-7, atol=0)


@pytest.fixture(scope="module")
def clean():
    return estimates(PRODUCTS)


def written(form, table, folder):
    folder.mkdir()
    return FORMS[form](table, folder)


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_estimates(form, clean, tmp_path):
    files = written(form, PRODUCTS, tmp_path / "products"), written(form, AGENTS, tmp_path / "agents")
    pd.testing.assert_frame_equal(estimates(*files), clean, check_exact=True)


@pytest.mark.parametrize(
    "markets",
    [
        PRODUCTS["market_ids"].unique(),
        np.arange(1995, 2007),
        np.arange(1995.0, 2007.0),
        pd.date_range("2020-01-06", periods=12, freq="7D"),
    ],
    ids=["text", "integers", "floats", "dates"],
)
def test_ids_match_across_formats(markets, clean, tmp_path):
    products, agents = tables(markets)
    forms = ["csv", "parquet", "stata", "stata value labels", "excel"]
    if isinstance(markets, pd.DatetimeIndex):
        forms.remove("stata value labels")
    product_files = [products, *(written(form, products, tmp_path / f"p {form}") for form in forms)]
    agent_files = [agents, *(written(form, agents, tmp_path / f"a {form}") for form in forms)]
    for k, source in enumerate(product_files):
        same(estimates(source, agent_files[k - 1]), clean)
        same(estimates(source, agent_files[k - 2]), clean)


@pytest.mark.parametrize("size", [SIZE, "Households", None])
def test_quantities_with_a_market_size(size, clean, tmp_path):
    table = PRODUCTS.assign(units=(PRODUCTS["shares"] * SIZE).astype(int)).drop(columns="shares")
    table["households" if size else "market_size"] = SIZE
    path = FORMS["thousands points"](table, tmp_path)
    same(estimates(path, columns={"quantities": "units"}, market_size=size), clean)


def test_markets_from_several_columns(clean, tmp_path):
    products, agents = (
        table.assign(Country=np.array(["NA", "DE", "07"])[ids % 3], Year=2000 + ids // 3).drop(
            columns="market_ids"
        )
        for table in tables(np.arange(12))
        for ids in [table["market_ids"]]
    )
    files = written("csv", products, tmp_path / "products"), written("stata", agents, tmp_path / "agents")
    same(estimates(*files, columns={"market_ids": ["country", "year"]}), clean)
    with pytest.raises(admblp.DataError, match=r"sum to one or more|Duplicate rows"):
        estimates(*files, columns={"market_ids": "country"})


def test_duplicate_rows_are_named(tmp_path):
    small = PRODUCTS.assign(shares=PRODUCTS["shares"] / 2)
    path = write_text(pd.concat([small, small.iloc[[17]]]), tmp_path)
    with pytest.raises(admblp.DataError, match=r"Duplicate rows: products Crème .* \(market Köln\)"):
        estimates(path)


def test_zero_shares_are_an_error_unless_dropped(clean, tmp_path):
    unsold = PRODUCTS.iloc[[0, 20]].assign(product_ids="new", shares=0.0, prices=np.nan)
    path = write_text(pd.concat([PRODUCTS[:7], unsold, PRODUCTS[7:]]), tmp_path)
    with pytest.raises(admblp.DataError, match=r"'shares' is zero in rows 7, 8 .*zero_shares='drop'"):
        estimates(path)
    with pytest.warns(UserWarning, match="Dropped 2 of 62 rows.*selection bias"):
        same(estimates(path, zero_shares="drop"), clean)


@pytest.mark.parametrize("form", ["csv", "decimal commas", "excel"])
@pytest.mark.parametrize("where", ["market_ids", "product_ids"])
def test_a_row_of_totals_is_refused(form, where, tmp_path):
    total = PRODUCTS.select_dtypes("number").sum().to_frame().T.assign(**{where: "Total"})
    path = FORMS[form](pd.concat([PRODUCTS, total]), tmp_path)
    with pytest.raises(admblp.DataError, match="total"):
        estimates(path)


def test_a_row_of_totals_is_refused_when_shares_are_small(tmp_path):
    small = PRODUCTS.assign(shares=PRODUCTS["shares"] / 100).drop(columns=["product_ids", "firm_ids"])
    total = small.select_dtypes("number").sum().to_frame().T.assign(market_ids="Total")
    with pytest.raises(admblp.DataError, match="total"):
        admblp.Problem(write_text(pd.concat([small, total]), tmp_path))


def test_a_brand_called_total_is_a_product(clean):
    same(estimates(PRODUCTS.replace({"product_ids": {"a,b": "Total"}})), clean)
