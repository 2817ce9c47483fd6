"""Printed tables."""

import numpy as np
import pandas as pd
import pytest

import admblp
from admblp.display.frames import table_text
from admblp.gmm.reference import normal_table


def rows(text):
    return [line.split() for line in text.splitlines()]


def test_digits_suit_the_standard_error_and_line_up():
    values = pd.Series({"a": -1320.2, "b": 0.00042728, "c": 0.5})
    text = table_text(normal_table(values, pd.Series([2.0, 0.00031, 0.0])), fixed=["c"])
    assert rows(text)[1][:5] == ["a", "-1320.200", "2.000", "-660.10", "<0.001"]
    assert rows(text)[2][:5] == ["b", "0.00043", "0.00031", "1.38", "0.168"]
    assert rows(text)[3] == ["c", "0.500", "fixed"]
    assert len({line.index(".") for line in text.splitlines()[1:]}) == 1


def test_a_matrix_has_one_precision_whatever_its_products_are_called():
    matrix = pd.DataFrame([[-2.5, 0.0004], [0.25, -3.0]], ["p", "se"], ["p", "se"])
    assert rows(table_text(matrix))[1:] == [["p", "-2.50000", "0.00040"], ["se", "0.25000", "-3.00000"]]


@pytest.fixture(scope="module")
def fit():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"market_ids": np.arange(40) // 4, "firm_ids": list("ABCD") * 10})
    table["prices"] = rng.uniform(2, 3, 40)
    utility = np.exp(3 - 2 * table["prices"] + rng.normal(0, 0.1, 40))
    table["shares"] = utility / (1 + utility.groupby(table["market_ids"]).transform("sum"))
    table["w"] = table["prices"] + rng.normal(0, 0.05, 40)
    return admblp.Problem(table, linear="prices", instruments="w").fit(progress=False)


def test_a_merger_shows_its_parties_first_and_percentages(fit):
    # The parties' savings leave a rival's cost shock as the largest change.
    factor = np.tile([1.5, 1, 1, 1], 10)
    merger = fit.counterfactual(firm_ids={"D": "C"}, cost_factor=factor)
    firms = {row[0]: row for row in rows(merger.summary()) if row and row[0] in list("ABCD")}
    assert set(list(firms)[:2]) == {"C", "D"} and list(firms)[2:] == ["A", "B"]
    assert list(merger.firms.index) == list("ABCD")
    expected = 100 * merger.firms.loc["C", ["price_change", "share_before", "share"]]
    np.testing.assert_allclose(np.array(firms["C"][3:6], float), expected, atol=0.01)
    line = next(line for line in merger.summary().splitlines() if line.startswith("mean price change, %"))
    assert float(line.split()[-1]) == pytest.approx(100 * merger.effects["mean_price_change"], abs=0.01)


@pytest.mark.filterwarnings("ignore:firm_ids only renames")
def test_rounding_noise_is_not_tested(fit):
    renamed = fit.counterfactual(firm_ids={"D": "E"}, se=True)
    assert renamed.intervals[["z", "p"]].isna().all(axis=None)
    assert "e-1" not in renamed.summary().split("\n", 1)[1]
    assert fit.counterfactual(firm_ids={"D": "C"}).tidy(column="mean_price_change")["z"].iloc[0] > 5
