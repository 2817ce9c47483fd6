"""The building blocks for one market."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import softmax

from admblp import gmm
from admblp.model import Inversion, Nests, choose, invert, share_jacobian
from admblp.model.choice import own_response

MASK = np.arange(8) < 7
MEMBERS = np.eye(3)[[0, 0, 1, 1, 1, 2, 0, 0]].T * MASK


def market(seed, spread=1.0, level=-2.0, agents=12):
    rng = np.random.default_rng(seed)
    delta, x = (level + rng.normal(size=8)) * MASK, rng.normal(size=(8, 2))
    return delta, x, spread * rng.normal(size=(2, agents)), rng.dirichlet(np.ones(agents))


def nests(rho):
    return None if rho is None else Nests(MEMBERS, rho * np.array([1.0, 0.5, 0.2]))


@jax.jit
def round_trip(delta, x, tastes, weights, nests):
    shares = choose(delta[:, None] + x @ tastes, MASK, nests).inside @ weights
    found = invert(shares, x, tastes, weights, nests=nests)
    return shares, found, choose(found.value[:, None] + x @ tastes, MASK, nests).inside @ weights


@given(st.integers(0, 10**6), st.floats(0, 12), st.floats(-15, 4), st.none() | st.floats(0, 0.9))
def test_inversion_reproduces_the_shares(seed, spread, level, rho):
    shares, found, again = round_trip(*market(seed, spread, level), nests(rho))
    assert found.converged
    np.testing.assert_allclose(again, shares, rtol=1e-9)


def test_extreme_utilities_give_the_right_shares():
    utility = np.array([[500.0, -500, 800, -800], [499, -501, -800, -800], [0, -500, 0, -800]])
    choice = choose(utility, np.ones(3, bool))
    # Shifting the inside goods alone, with 1 left in the denominator as Chia (2021) prints it, fails this.
    expected = softmax(np.vstack([utility, np.zeros(4)]), axis=0)
    np.testing.assert_allclose(np.vstack([choice.inside, choice.outside]), expected, rtol=1e-12, atol=1e-300)


def test_inversion_with_utilities_of_hundreds():
    delta, x, tastes, weights = market(0)
    x[:, 0], tastes[0] = 1, np.r_[500, -500, tastes[0, 2:]]
    _, found, _ = round_trip(delta, x, tastes, weights, None)
    assert found.converged
    np.testing.assert_allclose(found.value, delta, atol=1e-9)


def test_impossible_shares_are_flagged():
    _, x, tastes, weights = market(0)
    assert not invert(MASK * 0.1, x, tastes, weights / 2).converged


@pytest.mark.parametrize("rho", [None, 0.6])
def test_closed_form_derivatives_match_differentiation(rho):
    delta, x, tastes, weights = market(1)

    @jax.jit
    def all_three(delta):
        choice = choose(delta[:, None] + x @ tastes, MASK, nests(rho))
        slope = jax.jacfwd(lambda d: choose(d[:, None] + x @ tastes, MASK, nests(rho)).inside @ weights)(
            delta
        )
        return slope, share_jacobian(choice, weights), own_response(choice) @ weights

    slope, closed, diagonal = all_three(delta)
    np.testing.assert_allclose(closed, slope.T, atol=1e-15)
    np.testing.assert_allclose(diagonal, np.diag(slope), atol=1e-15)


@pytest.mark.parametrize(
    ("derivative", "agents", "rho"), [("block", 5, None), ("block", 12, 0.5), ("adjoint", 12, None)]
)
def test_derivatives_are_implicit_even_from_a_warm_start(derivative, agents, rho):
    delta, x, tastes, weights = market(2, agents=agents)
    shares = np.asarray(choose(delta[:, None] + x @ tastes, MASK, nests(rho)).inside @ weights)
    tilt = np.linspace(-1, 1, agents)

    def value(t):
        moved = (shares * t[0], x * t[1], tastes + (t[2] - 1) * tilt, weights * t[3] ** tilt)
        return jnp.sum(jnp.sin(invert(*moved, delta, nests(rho), Inversion(derivative=derivative)).value))

    @jax.jit
    def all_three(t):
        return value(t), jax.grad(value)(t), jax.jacrev(jax.grad(value))(t)

    _, gradient, hessian = all_three(np.ones(4))
    up, down = ([all_three(1 + sign * 1e-5 * e) for e in np.eye(4)] for sign in (1, -1))
    for exact, k in ((gradient, 0), (hessian, 1)):
        numeric = [(a[k] - b[k]) / 2e-5 for a, b in zip(up, down, strict=True)]
        np.testing.assert_allclose(exact, np.array(numeric), rtol=1e-5, atol=1e-7)


def test_fixed_point_differentiates_arguments_and_closures():
    def root(a, b):
        return gmm.fixed_point(lambda x, a: {"x": (x["x"] + a * b / x["x"]) / 2}, {"x": 1.0}, a).value["x"]

    value, slopes = jax.jit(jax.value_and_grad(root, (0, 1)))(2.0, 8.0)
    np.testing.assert_allclose([value, *slopes], [4, 1, 0.25], rtol=1e-12)
    assert not gmm.fixed_point(lambda x, a: x + a, 0.0, 1.0, max_iterations=20).converged


@pytest.mark.parametrize("derivative", ["block", pytest.param("adjoint", marks=pytest.mark.slow)])
def test_second_derivatives_survive_a_loop_over_markets(derivative):
    delta, x, tastes, weights = market(3)
    shares = np.asarray(choose(delta[:, None] + x @ tastes, MASK).inside @ weights)

    def value(t):
        def one(factor):
            return invert(
                shares, x, factor * t * tastes, weights, options=Inversion(derivative=derivative)
            ).value

        return jnp.sum(jax.lax.map(jax.checkpoint(one), jnp.array([0.5, 1.0])) ** 3)

    both = jax.jit(jax.value_and_grad(jax.grad(value)))
    np.testing.assert_allclose(both(1.0)[1], (both(1 + 1e-5)[0] - both(1 - 1e-5)[0]) / 2e-5, rtol=1e-6)
