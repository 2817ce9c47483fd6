"""The derivatives of expressions in price, against automatic differentiation."""

import jax
import numpy as np
import pytest

from admblp.design.formulas.expressions import FUNCTIONS, parse
from admblp.design.formulas.functions import split
from admblp.runtime.arrays.in_numpy import STEP
from admblp.runtime.arrays.namespace import uncompiled

CALLS = [f"{name}({', '.join(['p * p', 'p + 0.4', '3 * p'][:count])})" for name, count in FUNCTIONS.items()]
OPERATORS = [
    "-p / (1 + p)",
    "(p - 2)**3",
    "2**p",
    "p**-2",
    "p**0.5",
    "p % 0.4 + p // 0.4",
    "(p > 1) * p",
    "abs(1 - p)",
]


@pytest.mark.parametrize("source", CALLS + OPERATORS)
def test_slopes(source):
    function, prices = split(parse(source, "a test"), ["p"], []), np.array([0.3, 0.9, 1.7])
    expected = jax.jvp(lambda at: function(at, None), (prices,), (np.ones(3),))[1]
    with uncompiled():
        np.testing.assert_allclose(function.slope(prices, None), expected, rtol=1e-12)


def test_a_derivative_passes_through_a_kink_in_numpy():
    function = split(parse("abs(1 - p) + maximum(p, 1) + floor(p)", "a test"), ["p"], [])
    with uncompiled():
        assert (function(np.array([0.3, 1.7]) + STEP * 1j, None).imag / STEP).tolist() == [-1, 2]


@pytest.mark.parametrize(
    "source, linear", [("-p * x / y", True), ("p + log(x)", True), ("log(p)", False), ("p * p", False)]
)
def test_linearity(source, linear):
    assert split(parse(source, "a test"), ["p"], []).linear is linear
