"""A sample of the markets of very large data, on which further starts are tried first."""

import numpy as np

from admblp.design.design import Design
from admblp.errors import DataError, ModelError

# Data are very large from this many markets, and this many pairs of a product and an agent.
MANY_MARKETS = 2_000
MANY_PAIRS = 1_000_000
SAMPLE = 500
# Neighbouring markets are drawn together, as they tend to share fixed effects.
RUN = 20


def very_large(design: Design) -> bool:
    people, count = design.population, len(design.products.market_ids)
    agents = len(people.weights) / (1 if people.markets is None else count)
    return count >= MANY_MARKETS and len(design.table) * agents >= MANY_PAIRS


def sample_of_markets(design: Design) -> Design | None:
    """The same model on some of its markets, or None if they are too few to carry it or need lags."""
    products, people, count = design.products, design.population, len(design.products.market_ids)
    if design.spec.timing:
        return None
    runs = np.random.default_rng(0).permutation(count // RUN)[: max(SAMPLE, count // 50) // RUN]
    chosen = np.isin(np.arange(count) // RUN, runs)
    codes, rows = np.cumsum(chosen) - 1, chosen[products.markets]
    products = products._replace(
        table=products.table[rows],
        markets=codes[products.markets[rows]],
        market_ids=products.market_ids[chosen],
        shares=products.shares[rows],
        kept=np.ones(rows.sum(), dtype=bool),
    )
    try:
        sample = Design(design.spec, products, design.agent_table, design.compute, people.of_markets(chosen))
    except (DataError, ModelError):
        return None
    return sample if sample.labels == design.labels and len(sample.nest_ids) == len(design.nest_ids) else None
