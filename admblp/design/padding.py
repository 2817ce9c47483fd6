"""Products and agents as the padded arrays of an economy."""

from typing import Any

import jax

from admblp.design.layout import Layout, arrange
from admblp.design.people.agents import Population
from admblp.model.economy import Economy
from admblp.model.market import Agents, Products
from admblp.model.tastes import Tastes
from admblp.runtime.devices import Compute
from admblp.runtime.trees import Codes


def pad_markets(
    products: Products,
    markets: Codes,
    people: Population,
    tastes: Tastes,
    compute: Compute,
    local: bool = False,
) -> tuple[Layout, Economy]:
    """Products (N,) in these `markets` (N,), and their agents, in NumPy. `local` is as in `arrange`."""
    layout = arrange(
        markets, len(people.weights) if people.markets is None else people.markets, compute, local
    )
    padded = jax.tree.map(lambda leaf: layout.rows.pad(leaf, None), products)
    arrays: Any = (people.weights, people.traits)
    agents = Agents(*(arrays if layout.agents is None else map(layout.agents.pad, arrays)))
    firms = 0 if products.firms is None else int(products.firms.max()) + 1
    if products.stakes is None:
        # Rounded up so that similar data sets share a compilation.
        firms = -(-firms // 4) * 4
    padded = padded._replace(shares=layout.rows.pad(products.shares))
    return layout, Economy(padded, agents, layout.plan, tastes, layout.agents is None, firms)
