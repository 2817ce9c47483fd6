"""Formulas saved in version 1 keep the terms, labels and values that they had."""

import numpy as np
import pandas as pd
import pytest

from admblp.design.formulas.formula import Formula
from admblp.design.people.heterogeneity import read_heterogeneity
from admblp.design.specification import Specification
from admblp.results.storage.old_formulas import keep_formulas

DATES = pd.Series(pd.to_datetime(["1970-01-01", "1970-01-02", "1970-01-03"])).dt.as_unit("s")
TABLE = pd.DataFrame({"a": [1.0, 2, 3], "b": [2.0, 5, 7], "c": 4.0, "d": DATES, "day": DATES.dt.date})


def migrated(**model):
    model = {"interactions": {}, "distributions": {}, "supply": None} | model
    agents = TABLE.copy() if model["interactions"] else None
    saved = {"model": model, "products": {"table": TABLE.copy()}, "agents": agents}
    keep_formulas(saved)
    return model, saved["products"]["table"]


def columns(linear):
    model, table = migrated(linear=linear)
    formula = Formula.read(model["linear"], table, constant=True, where="linear")
    return dict(zip(formula.names, formula.values(table).T.tolist(), strict=True))


@pytest.mark.parametrize(
    ("formula", "names"),
    [
        ("a + b**2 + c^3", "1 a b c"),
        ("0 + a/b", "a a:b"),
        ("(a + b)/c", "1 a b a:b:c"),
        ("-a + b - c", "1 b"),
        ("a*a + (0 + b)", "1 a b"),
        ("(a - 1)**2:log(b) - 1", "a:log(b)"),
        ("0 + 1/a", "1 a"),
    ],
)
def test_operators_keep_their_old_meaning(formula, names):
    assert list(columns(formula)) == names.split()


def test_a_formula_that_means_the_same_keeps_its_text():
    assert migrated(linear="(a + b)**2  - a")[0]["linear"] == "(a + b)**2  - a"


def test_interactions_and_costs_are_rewritten_too():
    model, table = migrated(random="-a + b", interactions={"a": "1/b", "a**2": "c"}, supply={"costs": "a^2"})
    assert model.pop("supply") == {"costs": "0 + 1 + a"}
    labels = read_heterogeneity(Specification(**model), table, TABLE).labels
    assert labels == ["sigma[b]", "pi[a,1]", "pi[a,b]", "pi[a,c]"]


def test_dates_keep_the_numbers_and_levels_that_they_had():
    found = columns("0 + I(d >= 1950) + I(a * d) + I(d == '1970-01-02') + C(d) + day")
    assert found == {
        "I(d>=1950)": [0, 1, 1],
        "I(a*d)": [0, 2 * 86400, 3 * 2 * 86400],
        "I(d=='1970-01-02')": [0, 1, 0],
        **{f"C(d)[1970-01-0{k + 1}]": np.eye(3)[k].tolist() for k in range(3)},
        **{f"day[1970-01-0{k + 1}]": np.eye(3)[k].tolist() for k in (1, 2)},
    }


def test_conditions_keep_their_old_grouping_and_their_labels():
    # It was a == (1 | b) == 5, which never holds, and (~a) == 0, which always does here.
    assert columns("0 + I(a == 1 | b == 5) + I(~a == 0) + I(~a == 2)") == {
        "I(a==1|b==5)": [0, 0, 0],
        "I(~a==0)": [1, 1, 1],
        "I(~a==2)": [0, 0, 0],
    }
