"""Formulas, absorbed effects, the padded layout and covariances of moments."""

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from admblp import Compute, ModelError
from admblp.design.formulas.formula import Formula
from admblp.design.layout import arrange
from admblp.design.linear.effects import Effects, demean
from admblp.gmm.moments import Sample

TABLE = pd.DataFrame(
    {"p": [1.0, 2, 4, 8], "x": [3, 0, -1, 2], "b": list("abca"), "my col": [True, False, True, True]}
)


def read(formula, **options):
    return Formula.read(formula, TABLE, **{"constant": True, "where": "linear"} | options)


@pytest.mark.parametrize(
    ("formula", "names"),
    [
        ("p:x + x + log(p)", ["1", "p:x", "x", "log(p)"]),
        ("0 + I(1 / p) + `my col`", ["I(1/p)", "mycol"]),
        ("b + p:b", ["1", "b[b]", "b[c]", "p:b[a]", "p:b[b]", "p:b[c]"]),
        ("0 + b + C(x > 0)", ["b[a]", "b[b]", "b[c]", "C(x>0)[1]"]),
        ("0 + p * b", ["p", "b[a]", "b[b]", "b[c]", "p:b[b]", "p:b[c]"]),
    ],
)
def test_terms_keep_the_written_order(formula, names):
    assert read(formula).names == names


def test_values():
    values = read("x + 1 + I((b in ['a', 'c']) & (0 < x <= 2)) + np.log(p):x + C(p)", constant=False).values(
        TABLE
    )
    expected = [TABLE["x"], [1] * 4, [0, 0, 0, 1], np.log(TABLE["p"]) * TABLE["x"], *np.eye(4)[1:]]
    np.testing.assert_allclose(values.T, expected)


def test_derivatives_follow_price_through_any_term():
    terms = read("0 + x + log(p) + I(p**2 * (b == 'a') / (1 + x**2)) + p:x").terms(TABLE, {"p"})
    p, x = np.array([2.0, 3, 5, 7]), TABLE["x"]
    expected = [0 * p, 1 / p, 2 * p * (TABLE["b"] == "a") / (1 + x**2), x]
    np.testing.assert_allclose(jax.jit(lambda terms: terms.slope(p))(terms).T, expected)


@pytest.mark.parametrize(
    "formula", ["I(p.sum())", "I(p[0])", "I(lambda: 1)", "I(__import__('os'))", "I(p ^ 2)", "I(b + 1)"]
)
def test_formulas_are_only_arithmetic(formula):
    with pytest.raises(ModelError):
        read(formula).values(TABLE)


@given(st.integers(0, 10**6), st.integers(1, 4))
def test_absorbing_equals_regressing_on_indicators(seed, count):
    rng = np.random.default_rng(seed)
    effects = [pd.factorize(rng.integers(0, rng.integers(1, 20), 60))[0] for _ in range(count)]
    values = rng.normal(5, size=(60, 2))
    indicators = np.hstack([np.eye(codes.max() + 1)[codes] for codes in effects])
    expected = values - indicators @ np.linalg.lstsq(indicators, values, rcond=1e-10)[0]
    np.testing.assert_allclose(demean(values, effects), expected, atol=1e-10)


def test_absorbing_is_differentiable():
    rng = np.random.default_rng(0)
    codes = [pd.factorize(rng.integers(0, size, 40))[0] for size in (3, 5, 7)]
    effects = Effects.build(codes, lambda values, fill: values)
    for derivative in (jax.jacfwd, jax.jacrev):
        np.testing.assert_allclose(
            jax.jit(derivative(effects.demean))(np.zeros(40)), demean(np.eye(40), codes), atol=1e-12
        )


@given(st.lists(st.integers(1, 900), min_size=1, max_size=30), st.integers(1, 2), st.integers(1, 7))
def test_every_row_has_its_own_place(sizes, devices, chunk):
    markets = np.random.default_rng(0).permutation(np.repeat(np.arange(len(sizes)), sizes))
    layout = arrange(markets, 500, Compute(devices=devices, chunk=chunk))
    owners = np.concatenate([np.full(size.markets, size.products) for size in layout.plan.classes])
    block = np.repeat(np.arange(len(owners)), owners)
    assert len(set(layout.rows.positions)) == len(markets)
    np.testing.assert_array_equal(layout.rows.unpad(block), layout.markets.positions[markets])


def test_one_large_market_does_not_pad_the_rest():
    layout = arrange(np.repeat(np.arange(501), [5000] + [20] * 500), 200, Compute(devices=1))
    assert layout.rows.size < 1.05 * 15_000


def test_the_covariance_of_moments_is_centred_and_positive():
    rows, clusters = np.random.default_rng(0).normal(2, size=(30, 3)), np.arange(30) % 7
    spread = jax.jit(Sample.spread)(Sample(30.0, np.ones(30)), rows)
    # Subtracting Z′ξξ′Z without dividing by N, as Chia (2021) prints it, makes this indefinite.
    np.testing.assert_allclose(spread.centred, np.cov(rows.T, bias=True))
    sums = np.eye(7)[clusters].T @ (rows - rows.mean(axis=0))
    np.testing.assert_allclose(
        jax.jit(Sample.spread)(Sample(30.0, np.ones(30), clusters, 8), rows).centred, sums.T @ sums / 30
    )
