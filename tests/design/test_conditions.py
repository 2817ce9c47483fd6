"""Comparisons come before & | ~."""

import numpy as np
import pandas as pd
import pytest

from admblp import ModelError
from admblp.design.formulas.expressions import parse
from admblp.design.formulas.formula import Formula, evaluate

TABLE = pd.DataFrame({"g": [0, 1, 2, 3, 1, 2], "x": [0.5, 2, 3, 0, 1, 0.2], "s": list("a|b&ab")})
g, x, s = TABLE.g, TABLE.x, TABLE.s


@pytest.mark.parametrize(
    ("text", "meant"),
    [
        ("g == 1 | g == 2", g.isin([1, 2])),
        ("x > 1 & g == 1", (x > 1) & (g == 1)),
        ("(x > 1) & g == 2", (x > 1) & (g == 2)),
        ("g == 0 | g == 2 & x > 1", (g == 0) | ((g == 2) & (x > 1))),
        ("g in [1, 2] & x < 2", g.isin([1, 2]) & (x < 2)),
        ("s == '|' | s == '&'", s.isin(["|", "&"])),
        ("~g == 2", g != 2),
        ("(~g) == 2", g > 9),
        ("((x > 1) & (g == 1)) == 0", ~((x > 1) & (g == 1))),
    ],
)
def test_conditions_are_read_as_meant(text, meant):
    assert np.array_equal(evaluate(parse(text, "here"), TABLE), meant)
    assert np.array_equal(evaluate(parse(parse(text, "here").source, "here"), TABLE), meant)
    formula = Formula.read(f"I({text})**3", TABLE, constant=False, where="linear")
    assert np.array_equal(formula.values(TABLE)[:, 0], meant)


@pytest.mark.parametrize("text", ["g == 1 or 2", "g == 1 | 2", "s == 'a' | 'b'"])
def test_a_bare_value_is_no_condition(text):
    with pytest.raises(ModelError, match=r"x in \[1, 2\]"):
        parse(text, "here")
