"""Values and tables come out of an archive as they went in."""

import datetime
import io
import json
import zipfile
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from admblp.gmm.labels import label_index
from admblp.results.storage.archive import Reader, decode, encode


def round_trip(value):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        text = json.dumps(encode(value, archive), allow_nan=False)
    with Reader(file, "a test") as archive:
        return decode(json.loads(text), archive)


COLUMNS = {
    "floats": np.array([0.1, np.nan, -np.inf]),
    "small": np.array([1, 2, 3], np.int8),
    "single": np.array([0.1, 2, 3], np.float32),
    "huge": np.array([2**63 + 1, 0, 1], np.uint64),
    "flags": np.array([True, False, True]),
    "text": pd.Series(["007", "NA", None]),
    "objects": pd.Series(["007", "7", "é"], dtype=object),
    "strings": pd.array(["a", None, ""], "string"),
    "mixed": pd.Series([7, "7", 7.5], dtype=object),
    "others": pd.Series([datetime.date(2020, 1, 2), Decimal("1.10"), b"\xff"], dtype=object),
    "nullable": pd.array([1, None, 2**60 + 1], "Int64"),
    "arrow": pd.array([1.5, None, 2], pd.ArrowDtype(pa.float64())),
    "categories": pd.Categorical([3, None, 1], [3, 2, 1], ordered=True),
    "bins": pd.cut([1, 5, 9], 2),
    "seconds": np.array(["2020-01-01", "NaT", "1500-01-01"], "datetime64[s]"),
    "zoned": pd.date_range("2020-01-01", periods=3, tz="UTC").as_unit("ns"),
    "quarters": pd.period_range("2020Q1", periods=3, freq="Q"),
    "spans": np.array([1, 2, 3], "timedelta64[s]"),
}


def test_columns_keep_their_types():
    table = pd.DataFrame(COLUMNS)
    pd.testing.assert_frame_equal(round_trip(table), table, check_exact=True)


@pytest.mark.parametrize(
    "index",
    [
        *(
            pd.Index(COLUMNS[name], name=name)
            for name in ("small", "objects", "mixed", "categories", "quarters")
        ),
        pd.RangeIndex(10, 4, -2, name="row"),
        pd.Index([5, 5, 1], name="x"),
        pd.MultiIndex.from_tuples([("a", 1), ("a", 2), ("b", 1)], names=["city", None]),
    ],
)
def test_indexes_are_kept(index):
    for table in (pd.DataFrame({"x": [1.0, 2, 3]}, index), pd.DataFrame(index=index)):
        pd.testing.assert_frame_equal(round_trip(table), table, check_index_type=True)


def test_labels_still_ignore_spaces():
    labels = label_index(["pi[a,b]"])
    assert round_trip(pd.DataFrame([[2.0]], labels, labels)).loc["pi[a, b]", "pi[a, b]"] == 2


KEYS = st.text(max_size=2) | st.just("$") | st.integers() | st.tuples(st.integers(), st.text(max_size=2))
PLAIN = st.none() | st.booleans() | st.integers() | st.floats() | st.text() | st.dates()


@given(st.recursive(PLAIN, lambda inner: st.lists(inner) | st.dictionaries(KEYS, inner), max_leaves=8))
def test_plain_values_are_kept(value):
    assert repr(round_trip(value)) == repr(value)
