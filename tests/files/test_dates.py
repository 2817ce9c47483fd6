"""A date is never taken for a number, wherever it comes from."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from admblp import DataError, read_table
from admblp.design.formulas.formula import Formula
from admblp.design.people.agents import Population
from admblp.estimation.micro.columns import Columns

DATES = pd.Series(pd.to_datetime(["1959-01-01", "1960-07-01", "2020-01-01", "2020-01-01"]))
KINDS = {
    "nanoseconds": DATES.dt.as_unit("ns"),
    "seconds": DATES.dt.as_unit("s"),
    "zoned": DATES.dt.tz_localize("UTC"),
    "objects": DATES.dt.date,
    "arrow": DATES.dt.date.astype(pd.ArrowDtype(pa.date32())),
    "periods": DATES.dt.to_period("M"),
    "durations": DATES - DATES[0],
    "ISO text": DATES.dt.strftime("%Y-%m-%d"),
    "American text": DATES.dt.strftime("%m/%d/%Y"),
    "Stata's text": DATES.dt.strftime("%d%b%Y"),
}


def values(formula, table):
    return Formula.read(formula, table, constant=False, where="linear").values(table).T.tolist()


def assert_not_a_number(table):
    for formula in ("d", "x:d", "I(d)", "log(d)", "d/10", "I(d >= 1960)", "I(d == 2020)", "I(d - d)"):
        with pytest.raises(DataError, match=r"holds dates.*C\(d\)"):
            values(formula, table)
    assert sorted(map(sum, values("C(d)", table))) == [1, 1, 2]


@pytest.mark.parametrize("kind", KINDS)
def test_dates_in_memory(kind):
    assert_not_a_number(pd.DataFrame({"d": KINDS[kind], "x": 1.0}))


@pytest.mark.parametrize("form", ["csv", "parquet", "xlsx", "td", "tc", "arrow"])
def test_dates_in_files(form, tmp_path):
    table, source = pd.DataFrame({"d": DATES, "x": 1.5}), tmp_path / f"t.{form}"
    if form == "arrow":
        source = pa.table({"d": pa.array(DATES.dt.date), "x": table["x"]})
    elif form in ("td", "tc"):
        table.to_stata(source, convert_dates={"d": form}, write_index=False, version=118)
    else:
        getattr(table, f"to_{form.replace('xlsx', 'excel')}")(source, index=False)
    table = read_table(source)
    assert_not_a_number(table)
    assert values("I(d >= '1960-07-01') + I(d == '1959-01-01')", table) == [[0, 1, 1, 1], [1, 0, 0, 0]]


@pytest.mark.parametrize(
    ("form", "numbers"),
    [
        ("ty", [1959, 1960, 2020]),
        ("th", [-2, 1, 120]),
        ("tq", [-4, 2, 240]),
        ("tm", [-12, 6, 720]),
        ("tw", [-52, 26, 3120]),
    ],
)
def test_periodic_dates_keep_statas_numbers(form, numbers, tmp_path):
    table = pd.DataFrame({"d": DATES[:3], "market_ids": DATES[:3]})
    table.to_stata(tmp_path / "t.dta", convert_dates=dict.fromkeys(table, form), write_index=False)
    assert read_table(tmp_path / "t.dta").to_numpy().T.tolist() == [numbers, numbers]


def test_dates_in_different_units_compare_as_dates():
    table = pd.DataFrame({"d": KINDS["seconds"], "launch": KINDS["nanoseconds"][1]})
    assert values("I(d > launch)", table.astype({"launch": "M8[ns]"})) == [[0, 0, 1, 1]]


def test_declared_categories_of_dates_are_categories_only():
    table = pd.DataFrame({"d": DATES.astype("category")})
    assert len(values("d", table)) == 3
    with pytest.raises(DataError, match="holds dates"):
        values("I(d + 1)", table)


@pytest.mark.parametrize("source", ["d > 1960", "d == 2020", "market.d * 2"])
def test_dates_in_micro_moments(source):
    people = Population(None, np.ones(1), np.ones((1, 0)), None, False, [])
    products = pd.DataFrame({"d": DATES, "market_ids": range(4)})
    columns = Columns(products, np.arange(4), None, people, np.zeros(4, int))
    with pytest.raises(DataError, match="holds dates"):
        columns.formula(source, "a moment")
