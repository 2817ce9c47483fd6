"""The algebra under micro moments: factored formulas and second choices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import logsumexp

from admblp.design.formulas.expressions import parse
from admblp.estimation.micro.sums import Dense, second_choices
from admblp.estimation.micro.surveys import arrange_parts
from admblp.estimation.micro.terms import product, separate
from admblp.model.choice import Nests
from admblp.model.market import Agents, Market, Products, Terms

RNG = np.random.default_rng(0)
INPUTS = {
    "a0": RNG.normal(size=(1, 1, 3)),
    "a1": np.array([[[0.0, 2, 1]]]),
    "f0": RNG.normal(size=(6, 1, 1)),
    "f1": RNG.integers(0, 3, (6, 1, 1)).astype(float),
    "s0": RNG.normal(size=(1, 6, 1)),
}
SHAPES = [
    "({} + {})",
    "({} - {})",
    "({} * {})",
    "({} & {})",
    "({} or {})",
    "((not {}) * -{})",
    "({}**2 + {})",
]
SHAPES += ["({} / (a0 * f0) + {})"]
FORMULAS = st.recursive(
    st.sampled_from([*INPUTS, "2.5"]),
    lambda inner: st.builds(str.format, st.sampled_from(SHAPES), inner, inner),
    max_leaves=5,
)
SEGMENTS = np.array([0, 0, 0, 1, 2])  # the last product is padding


def value(formula):
    return formula.evaluate(INPUTS.__getitem__)


@given(FORMULAS)
def test_terms_add_up_to_their_formula(source):
    formula = parse(source, "a test")
    terms = separate(formula)
    if terms is None:
        assert any(word in source for word in ("&", "or", "not", "**"))
        return
    assert not any(name[0] != "a" for term in terms for name in product(term.agent).names)
    assert not any(name[0] == "a" for term in terms for name in product(term.choice).names)
    total = sum(term.scale * value(product(term.agent)) * value(product(term.choice)) for term in terms)
    np.testing.assert_allclose(*np.broadcast_arrays(total, value(formula)), rtol=1e-9, atol=1e-9)


def market(utility, rho):
    shares = jnp.array([0.1, 0.1, 0.1, 0.1, 0])
    terms = Terms(jnp.eye(5), jnp.zeros((5, 0)))
    nests = None if rho is None else Nests(np.eye(3)[:, SEGMENTS] * (shares > 0), rho)
    agents = Agents(jnp.array([0.2, 0.3, 0.5]), None)
    return Market(Products(shares, shares, terms, terms), agents, utility, None, nests, jnp.zeros(5))


@jax.jit
def joint(utility, rho):
    layers = second_choices(market(utility, rho))
    return sum(kept[:, :, None] * one[:, None] * two[None] for one, two, kept in layers)


def probabilities(utility, rho, removed=None):
    """One agent's nested logit over four products, the padding and the outside good, in logarithms."""
    utility, nests, scale = np.r_[utility, 0], np.r_[SEGMENTS, 3], 1 - np.r_[rho, 0]
    there = [j for j in (0, 1, 2, 3, 5) if j != removed]
    inner = {g: logsumexp([utility[j] / scale[g] for j in there if nests[j] == g]) for g in set(nests[there])}
    total, result = logsumexp([scale[g] * inner[g] for g in inner]), np.zeros(6)
    for j, g in zip(there, nests[there], strict=True):
        result[j] = np.exp(utility[j] / scale[g] + (scale[g] - 1) * inner[g] - total)
    return result


@given(st.integers(0, 1000), st.sampled_from([1, 10, 300]), st.sampled_from([None, 0.3, 0.95]))
def test_second_choices_are_what_removal_diverts_at_any_magnitude(seed, spread, rho):
    utility = np.random.default_rng(seed).normal(0, spread, (5, 3))
    rhos = np.array([1, 0.5, 1]) * (rho or 0)
    found = np.asarray(joint(utility, rho and rhos))
    for agent, own in enumerate(utility.T):
        expected = [probabilities(own, rhos, j) - probabilities(own, rhos) for j in range(6)]
        np.testing.assert_allclose(found[:, :, agent], expected * (1 - np.eye(6)), atol=1e-11)
    np.testing.assert_allclose(found.sum(axis=(0, 1)), 1, atol=1e-11)


@pytest.mark.parametrize("second", [False, True])
def test_factored_sums_and_their_derivatives_equal_dense_ones(second):
    sources = ["1", "(a0 - f0)**2", "a1 & f1", "a0 / f0" + " * s0" * second]
    weights, *parts = (parse(source, "a test") for source in ["2 * a1 * f1", *sources])
    factored = arrange_parts(second, weights, parts)
    assert not isinstance(factored, Dense)

    def sums(utility):
        def one(kind):
            return jax.jvp(lambda u: kind.sums(market(u, None), INPUTS), (utility,), (utility**2,))

        return jax.tree.leaves(one(factored)), jax.tree.leaves(one(Dense(second, weights, tuple(parts))))

    for found, expected in zip(*jax.jit(sums)(RNG.normal(size=(5, 3))), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-10, atol=1e-12)
