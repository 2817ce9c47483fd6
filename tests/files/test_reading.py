"""Tables come back with the values that were saved, or with a message that says what to do."""

import datetime
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from admblp.errors import DataError
from admblp.files.reading import find_column, id_keys, read_table
from tests.support.file_forms import FORMS, write_excel, write_stata

CLEAN = {
    "market_ids": [1, 1, 2, 2],
    "product_ids": ["007", "7", "1e3", "1.10"],
    "firm_ids": ["Nestlé", "NA", "Müller, Söhne", "NA"],
    "shares": [0.1 + 0.2, 1 / 3, 1.2345678901234567e-9, 0.25],
    "prices": [1234.5, -2.125, 1.0, 3.75],
    "quantity": [12345, 2500, 125000, 980],
    "sugar": [1.5, np.nan, 0.0, 2.0],
    "mushy": [1, 0, 1, 0],
}


@pytest.fixture
def read(tmp_path):
    def read_text(text, **options):
        path = tmp_path / "sales.csv"
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return read_table(path, **options).to_dict("list")

    return read_text


def assert_clean(table):
    assert [find_column(table.columns, name) for name in CLEAN] == list(table.columns)
    pd.testing.assert_frame_equal(table.set_axis(list(CLEAN), axis=1), pd.DataFrame(CLEAN), check_exact=True)


@pytest.mark.parametrize("form", FORMS)
def test_every_file_form_gives_the_clean_table(form, tmp_path):
    assert_clean(read_table(FORMS[form](pd.DataFrame(CLEAN), tmp_path)))


@pytest.mark.parametrize("build", [dict, pl.DataFrame, pl.LazyFrame, pa.table, pa.record_batch])
def test_tables_in_memory(build):
    assert_clean(read_table(build(CLEAN)))


@pytest.mark.parametrize("form", ["csv", "thousands points", "excel"])
def test_numbers_round_trip_exactly(form, tmp_path):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        rng.normal(size=(1500, 2)) * 10.0 ** rng.integers(-20, 20, (1500, 2)), columns=["a", "b"]
    )
    np.testing.assert_array_equal(read_table(FORMS[form](table, tmp_path)), table)


def test_a_data_frame_keeps_its_index_and_is_not_changed():
    given = pd.DataFrame({"Market IDs": ["1", "2"]}, index=[9, 4])
    table = read_table(given)
    pd.testing.assert_frame_equal(table, given)
    table["extra"] = 1
    assert list(given.columns) == ["Market IDs"]


def test_pyblp_matrices_become_numbered_columns():
    records = np.zeros(
        2, [("market_ids", "O", (1,)), ("nodes", "f8", (1,)), ("demand_instruments", "f8", (2,))]
    )
    records["market_ids"], records["demand_instruments"] = [["a"], ["b"]], [[1, 2], [3, 4]]
    expected = {
        "market_ids": ["a", "b"],
        "nodes0": [0, 0],
        "demand_instruments0": [1, 3],
        "demand_instruments1": [2, 4],
    }
    assert read_table(records).to_dict("list") == expected
    assert read_table({name: records[name] for name in records.dtype.names}).to_dict("list") == expected


def test_arrow_decimals_are_numbers():
    assert read_table(pa.table({"prices": [Decimal("1.10"), Decimal("2.35")]}))["prices"].tolist() == [
        1.1,
        2.35,
    ]


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ({"a": [1, 2], "b": [1]}, "'a' has 2, 'b' has 1"),
        ({"a": 1}, r"'a' in the agents has shape \(\)"),
        ({"nodes": np.ones((2, 2)), "nodes1": [1, 2]}, "'nodes1' twice"),
        ({"a": pd.Series([1, 2]), "b": pd.Series([1, 2], index=[1, 0])}, "different indexes"),
        (np.ones((2, 2)), "agents must be a table with named columns"),
        ("absent.csv", "Cannot open the agents file absent.csv"),
    ],
)
def test_bad_sources(source, message):
    with pytest.raises(DataError, match=message):
        read_table(source, name="agents")


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("a;b\n1.234;0,5\n", {}, {"a": [1234], "b": [0.5]}),
        ("a;b\n1.234;0.5\n", {}, {"a": [1.234], "b": [0.5]}),
        ("a,b\n1.234,5\n", {}, {"a": [1.234], "b": [5]}),
        ("a;b\n1,234;5\n", {"decimal": ","}, {"a": [1.234], "b": [5]}),
        ("a;b\n1,234;5\n", {"decimal": "."}, {"a": [1234], "b": [5]}),
        ("a,b,c\n$1.50,1.1%,−2\n($2.00),50 %,3\n", {}, {"a": [1.5, -2], "b": [0.011, 0.5], "c": [-2, 3]}),
        ("a,b\nTRUE,007\nfalse,7\n", {}, {"a": [True, False], "b": ["007", "7"]}),
        (
            "Brand Code,b\nNA,1\n1.10,2\n",
            {"labels": ["brand_code"]},
            {"Brand_Code": ["NA", "1.10"], "b": [1, 2]},
        ),
        ("firm_ids,b\n1.0,1\n2.0,2\n", {}, {"firm_ids": [1, 2], "b": [1, 2]}),
        ("model,b\n911,1\nGolf,2\n", {}, {"model": ["911", "Golf"], "b": [1, 2]}),
        ('a, b\n1, "x, y" \n2, "u\nv"\n', {}, {"a": [1, 2], "b": ["x, y", "u\nv"]}),
        ("  a   b\n  1  2.5\n 10  3.5\n", {}, {"a": [1, 10], "b": [2.5, 3.5]}),
        ("mean income\n1.5\n2.5\n", {}, {"mean_income": [1.5, 2.5]}),
        ("income\n1,5\n2,5\n", {}, {"income": [1.5, 2.5]}),
        ("a,b\n1,2,\n3,4,\n", {}, {"a": [1, 3], "b": [2, 4]}),
        (",a,b\n0,1,2\n1,3,4\n", {}, {"column_1": [0, 1], "a": [1, 3], "b": [2, 4]}),
        ('"a" "b"\n"1" 5 6\n"2" 7 8\n', {}, {"column_1": [1, 2], "a": [5, 7], "b": [6, 8]}),
        ("# a,b\n1,2\n3,4\n", {}, {"a": [1, 3], "b": [2, 4]}),
        ("Sales, by market, in euros\na,b\n1,2\n3,4\n", {}, {"a": [1, 3], "b": [2, 4]}),
        ("a,b\nŁódź,1\n".encode("cp1250"), {"encoding": "cp1250"}, {"a": ["Łódź"], "b": [1]}),
        ("a,b\nŠkoda’s,1\n".encode("cp1252"), {}, {"a": ["Škoda’s"], "b": [1]}),
    ],
)
def test_text_files(read, text, options, expected):
    assert read(text, **options) == expected


def test_a_sparse_first_row_is_not_taken_for_a_title(read):
    table = read("a,b,c\nx,,\ny,1,2\nz,.a,4\n")
    assert table["a"] == ["x", "y", "z"]
    np.testing.assert_array_equal(table["b"], [np.nan, 1, np.nan])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Title\n\na;b\n1;5\n\n1.234;6\n", r"line 6, column 'a': in '1.234'.*decimal="),
        ('a,b\n"1,234",5\n', r"line 2, column 'a': in '1,234'.*decimal="),
        ("a;b\n1,5;1\n2,5;1\n3.5;1\n", r"line 4, column 'a': '3.5' lacks the decimal mark ','"),
        ("a,b\n1.5,1\n2.5,1\n3.O,1\n", r"line 4, column 'a': '3.O' is not a number.*labels="),
        ("a,b\n$1.5,1\n$2.5,1\n€3.5,1\n", "line 4, column 'a': '€3.5' is not a number"),
        ("a,b\n1,2\n3,4,5\n6,7\n", "line 3: '3,4,5' has 3 cell"),
        ("a,b\n1,2,5\n3,4,5\n", "line 2: '1,2,5' has 3 cell"),
        ("a,b\n1,2\n3,4\nSource: us\n", "line 4: 'Source: us' has 1 cell"),
        ('a,b\n1,x\n2,"y\n3,z\n', "line 3: a quotation mark"),
        ("a,b, a\n1,2,3\n", "columns 1, 3 are all called 'a'"),
        ("x,0.5,2\ny,0.2,3\n", "line 1 .* no header"),
        ("Ford Motor,0.5,2\nGeneral Motors,0.2,3\n", "line 1 .* no header"),
        ("a,b\n", "no rows"),
        ("\n\n", "is empty"),
        ("a,b\nМосква,1\n".encode("cp1251"), "line 2: .*encoding="),
        ("a,b\néé,1\n".encode() + b"\xe9,2\n", "line 3: the byte 0xE9 .*encoding="),
        (b"\x1f\x8b\x08", "damaged gzip"),
    ],
)
def test_faults_name_the_file_and_the_place(read, text, message):
    with pytest.raises(DataError, match=f"sales.csv.*{message}"):
        read(text)


@pytest.mark.parametrize("options", [{"decimal": ";"}, {"encoding": "elvish"}, {"sheet": "a"}])
def test_bad_options(read, options):
    with pytest.raises(DataError, match=next(iter(options))):
        read("a,b\n1,2\n", **options)


@pytest.mark.parametrize("form", ["parquet", "stata", "stata latin-1", "excel"])
def test_a_truncated_file_is_reported(form, tmp_path):
    path = FORMS[form](pd.DataFrame(CLEAN), tmp_path)
    path.write_bytes(path.read_bytes()[:-60] if form == "stata latin-1" else path.read_bytes()[:500])
    with pytest.raises(DataError, match="cut short"):
        read_table(path)


def test_stata_ids_match_when_two_files_code_them_differently(tmp_path):
    markets = [
        id_keys(
            read_table(write_stata(pd.DataFrame({"market_ids": ids}), tmp_path, labelled=True))["market_ids"]
        )
        for ids in (["Bonn", "Köln"], ["Köln"])
    ]
    assert [keys.tolist() for keys in markets] == [["Bonn", "Köln"], ["Köln"]]


def test_stata_labels_that_are_partial_or_repeat(tmp_path):
    table = pd.DataFrame({"firm_ids": [1, 2], "product_ids": [1, 2]})
    labels = {"firm_ids": {1: "Ford"}, "product_ids": {1: "Van", 2: "Van"}}
    table.to_stata(tmp_path / "a.dta", write_index=False, value_labels=labels)
    assert read_table(tmp_path / "a.dta").to_dict("list") == {
        "firm_ids": ["Ford", "2"],
        "product_ids": [1, 2],
    }


def test_stata_storage_types_are_widened(tmp_path):
    given = pd.DataFrame({"age": np.int8([90]), "market_ids": np.float32([1990.1]), "x": np.float32([0.5])})
    table = read_table(write_stata(given, tmp_path))
    assert (table["age"] ** 2).tolist() == [8100]
    assert table["market_ids"].tolist() == ["1990.1"]
    assert table["x"].dtype == np.float64


def test_old_stata_code_page(tmp_path):
    table = pd.DataFrame({"city": ["Łódź".encode("cp1250").decode("latin-1")]})
    assert read_table(write_stata(table, tmp_path, version=114), encoding="cp1250")["city"].tolist() == [
        "Łódź"
    ]


def test_excel_sheets(tmp_path):
    path = tmp_path / "book.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"a": [1]}).to_excel(book, sheet_name="Cars", index=False)
        pd.DataFrame({"a": [2]}).to_excel(book, sheet_name="Agents", index=False)
    chosen = [
        read_table(path, **how)["a"].item() for how in ({"sheet": "Cars"}, {"sheet": 1}, {"name": "agents"})
    ]
    assert chosen == [1, 2, 2]
    with pytest.raises(DataError, match=r"several sheets.*'Cars', 'Agents'.*sheet="):
        read_table(path)
    with pytest.raises(DataError, match="Did you mean 'Cars'"):
        read_table(path, sheet="car")


def test_excel_padded_ids_and_numbers_stored_as_text(tmp_path):
    path = write_excel(pd.DataFrame({"firm_ids": [7, 7], "prices": [1.234, "2.5"]}), tmp_path)
    book = openpyxl.load_workbook(path)
    book.active["A2"].number_format = "000"
    book.save(path)
    assert read_table(path).to_dict("list") == {"firm_ids": ["007", "7"], "prices": [1.234, 2.5]}


def test_excel_faults_name_the_row(tmp_path):
    table = pd.DataFrame({"a": [1, 2, 3], "prices": [1.5, 2.5, "ask"]})
    with pytest.raises(DataError, match="sheet 'Sheet', row 4, column 'prices': 'ask'"):
        read_table(write_excel(table, tmp_path))


@pytest.mark.parametrize("form", ["csv", "parquet", "stata", "excel"])
def test_dates_match_across_formats(form, tmp_path):
    table = pd.DataFrame({"market_ids": pd.to_datetime(["2020-01-31", "2020-02-29"]), "x": [1, 2]})
    assert id_keys(read_table(FORMS[form](table, tmp_path))["market_ids"]).tolist() == [
        "2020-01-31",
        "2020-02-29",
    ]


def test_find_column():
    assert find_column(["Market IDs", "shares"], "market_ids") == "Market IDs"
    assert find_column(["Shares", "shares"], "shares") == "shares"
    assert find_column([0, "shares"], "prices") is None
    with pytest.raises(DataError, match="'Shares', 'SHARES'"):
        find_column(["Shares", "SHARES"], "shares")


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        (np.array([1, 1.0, "1", "1.0", " 1", b"1"], dtype=object), ["1"] * 6),
        (np.array(["007", "7", "1.10", "1.1", "NA"]), ["007", "7", "1.10", "1.1", "NA"]),
        (np.array([[2**60 + 1], [3]]), [str(2**60 + 1), "3"]),
        (pd.Series([2**60 + 1, None], dtype="Int64"), [str(2**60 + 1), ""]),
        (np.float32([1990.1, 2, np.nan]), ["1990.1", "2", ""]),
        (pd.Series(["b", None, "a"], dtype="category"), ["b", "", "a"]),
        (pd.Series([datetime.date(2020, 1, 2), "2020-01-02T00:00:00"]), ["2020-01-02"] * 2),
        (np.array(["2020-01-02T09:30"], dtype="datetime64[s]"), ["2020-01-02 09:30:00"]),
    ],
)
def test_id_keys(values, expected):
    assert id_keys(values).tolist() == expected
