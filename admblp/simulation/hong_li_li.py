"""The Monte Carlo design of Hong, Li and Li (2019, section 7): many markets that share few draws."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd

from admblp.design.integration.nodes import Integration, draw_nodes
from admblp.errors import ModelError
from admblp.simulation.markets import Simulated, simulate

CHARACTERISTICS = ["hpwt", "air", "mpd", "space"]
# Their sample statistics in the automobile data of Berry, Levinsohn and Pakes (1995).
MEANS = np.array([0.3944, 0.2418, 2.0849, 1.3102])
DEVIATIONS = np.array([0.0966, 0.4283, 0.6981, 0.2376])
CORRELATIONS = np.array(
    [
        [1.0, 0.3261, -0.0730, 0.0481],
        [0.3261, 1.0, -0.1341, 0.1702],
        [-0.0730, -0.1341, 1.0, -0.6270],
        [0.0481, 0.1702, -0.6270, 1.0],
    ]
)
# The paper does not say which ξ it means. These are of the residual of the instrumented logit on those data.
XI_VARIANCE, XI_PRICE_COVARIANCE = 1.2375, 1.4834

TERMS = ["1", *CHARACTERISTICS]
SIGMA = [2.009, 1.586, 1.215, 0.670, 1.510]
BETA = [-7.304, 2.185, 0.579, -0.049, 2.604]
GAMMA = np.array([0.726, 0.313, 0.290, 0.293, 1.499])
PRICE_COEFFICIENT = -0.2


def hong_li_li(
    seed: int = 0,
    *,
    markets: int = 500,
    products: int = 20,
    draws: int = 50,
    true_draws: int = 512,
    cost_shifter: float = 0.0,
) -> Simulated:
    """Markets of single-product firms in Bertrand equilibrium, with five random coefficients.

    The paper's instruments, the characteristics and their sums over rivals, are nine for eleven parameters.
    So the squares of the characteristics, and sums of their squared differences from rivals', are added.

    Args:
        seed: Which data set, and which draws.
        markets, products: How many markets, and how many products in each.
        draws: How many independent normal draws the model to estimate has. All markets share them.
        true_draws: How many Sobol nodes the data are simulated with. Each market has its own, so that
            their error averages out.
        cost_shifter: The standard deviation of an observed cost shifter `w`, which is then an instrument.
            The paper has none, and its price coefficient is barely identified.
    """
    counts = {"markets": markets, "products": products, "draws": draws, "true_draws": true_draws}
    for name, count in counts.items():
        if not isinstance(count, int | np.integer) or count < 2:
            raise ModelError(f"{name} must be a whole number of at least 2, not {count!r}.")
    rng, size = np.random.default_rng(seed), markets * products
    x = MEANS + DEVIATIONS * (rng.standard_normal((size, 4)) @ np.linalg.cholesky(CORRELATIONS).T)
    common, own = rng.normal(0, np.sqrt(XI_VARIANCE / 2), (2, size))
    eta = 0.001 * (common + rng.normal(0, np.sqrt(abs(XI_VARIANCE - XI_PRICE_COVARIANCE)), size))
    shifter = cost_shifter * np.sqrt(3) * rng.uniform(-1, 1, size)

    ids = {"market_ids": np.arange(size) // products, "firm_ids": np.arange(size) % products}
    table = pd.DataFrame(
        ids | {"product_ids": ids["firm_ids"]} | dict(zip(CHARACTERISTICS, x.T, strict=True))
    )
    blocks = x.reshape(markets, products, 4)
    rivals = blocks.sum(axis=1, keepdims=True) - blocks
    distances = np.sum((blocks[:, :, None] - blocks[:, None]) ** 2, axis=2)
    excluded = list(np.concatenate([rivals, blocks**2, distances], axis=2).reshape(size, -1).T)
    if cost_shifter:
        table["w"], excluded = shifter, [*excluded, shifter]
    table = table.assign(**{f"demand_instruments{k}": z for k, z in enumerate(excluded)})

    truth = {f"sigma[{term}]": value for term, value in zip(TERMS, SIGMA, strict=True)}
    truth |= {f"beta[{term}]": value for term, value in zip(TERMS, BETA, strict=True)}
    truth["beta[prices]"] = PRICE_COEFFICIENT
    model = {"linear": " + ".join([*TERMS, "prices"]), "random": " + ".join(TERMS)}
    costs = GAMMA[0] + x @ GAMMA[1:] + eta + shifter
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* marginal costs are negative")
        data = simulate(
            table.assign(prices=costs - 1 / PRICE_COEFFICIENT),
            truth,
            xi=common + own,
            costs=costs,
            agents=_population(markets, true_draws, rng),
            **model,
        )
    nodes = {f"nodes{k}": rng.standard_normal(draws) for k in range(len(TERMS))}
    return replace(data, agents=pd.DataFrame({"weights": 1 / draws} | nodes))


def _population(markets: int, size: int, rng: np.random.Generator) -> pd.DataFrame:
    """One set of Sobol nodes with its digits shifted in each market, which is quicker than scrambling it."""
    from scipy.special import ndtr, ndtri

    nodes = draw_nodes(Integration("sobol", size, int(rng.integers(2**32))), len(TERMS))[0]
    digits = (ndtr(nodes) * 2**30).astype(np.int64) ^ rng.integers(2**30, size=(markets, 1, len(TERMS)))
    shifted = ndtri((digits + 0.5) / 2**30).reshape(-1, len(TERMS))
    columns = {f"nodes{k}": column for k, column in enumerate(shifted.T)}
    return pd.DataFrame({"market_ids": np.repeat(np.arange(markets), size)} | columns)
