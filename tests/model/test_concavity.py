"""The closed form of firms' Hessians, against differentiating their first-order conditions."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from admblp.design.formulas.expressions import parse
from admblp.design.formulas.functions import split
from admblp.model import Agents, Market, Nests, Products, Terms, concavity, conduct
from admblp.runtime.arrays.namespace import uncompiled, xp


@given(st.integers(0, 999), st.sampled_from([None, (0.0, 0.5), (0.8, 0.3)]), st.booleans())
def test_the_closed_form_is_the_jacobian(seed, rho, weighted):
    rng, firms = np.random.default_rng(seed), np.arange(7) % 3
    prices, costs, kept = rng.uniform([[2], [0], [0.7]], [[3], [2], [1]], (3, 7))
    price = Terms(prices[:, None], np.ones((7, 0)), ((0, split(parse("p", "a test"), ["p"], [])),))
    stakes = np.maximum(np.eye(3), rng.random((3, 3)))[firms] if weighted else None
    products = Products(np.full(7, 0.1), prices, price, price, firms=firms, stakes=stakes)
    nests = rho and Nests(np.eye(2)[rng.integers(2, size=7)].T, np.array(rho))
    agents, tastes = Agents(rng.dirichlet(np.ones(5)), np.ones((5, 0))), 0.3 * rng.normal(size=(1, 5))
    market = Market(products, agents, tastes, np.array([-1.0]), nests, rng.normal(size=7), 3)
    with uncompiled():
        expected = xp.jacobian(lambda at: conduct.Conditions(market, costs, kept)(at)[0], 1.1 * prices)
        found = concavity._within_firms(market, 1.1 * prices, kept * 1.1 * prices - costs, kept)
    same = firms[:, None] == firms
    np.testing.assert_allclose(found[same], expected[same], rtol=1e-9, atol=1e-13)
