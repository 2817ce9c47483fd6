"""The derivative rule of markups without nests, against differentiation of the general solution."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

import admblp
from admblp.model import Nests, markups
from admblp.model.market import Params
from admblp.runtime.blocks import Blocks
from tests.support.households import AGENTS, MODEL, PRODUCTS


def test_values_and_derivatives_match_those_with_a_trivial_nest():
    supply = admblp.Supply("1 + w", ownership={(0, 1): 0.4, (2, 0): 0.2})
    design = admblp.Problem(PRODUCTS, agents=AGENTS, supply=supply, **MODEL)._design
    economy, rng = design.economy, np.random.default_rng(0)
    params = Params(np.array([0.8, 0.3]), np.zeros(0), np.array([-1.8]))
    point = (
        params,
        rng.normal(-3, 0.3, design.layout.rows.size),
        economy.agents.weights,
        economy.products.shares,
    )
    direction = jax.tree.map(lambda leaf: np.asarray(leaf) * rng.normal(size=leaf.shape), point)

    def both(market, _):
        nested = replace(market, nests=Nests(market.mask[None] * 1.0, jnp.zeros(1)))
        return Blocks(rows=(markups(market), markups(nested)))

    def at(params, delta, weights, shares):
        agents, products = economy.agents._replace(weights=weights), economy.products._replace(shares=shares)
        return replace(economy, agents=agents, products=products).map(both, params, delta).rows

    def first(*point):
        return jax.jvp(at, point, direction)

    (values, slopes), (_, curvatures) = jax.jit(lambda: jax.jvp(first, point, direction))()
    for found, expected in (values, slopes, curvatures):
        assert np.abs(expected).max() > 0.1
        np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-11)
