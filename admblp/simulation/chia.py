"""The Monte Carlo design of Chia (2021, section 5.1), which follows Conlon and Gortmaker (2020)."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd

from admblp.design import instruments
from admblp.design.specification import Supply
from admblp.errors import ModelError
from admblp.simulation.markets import Simulated, simulate

# The paper prints the price coefficient as +1, but its own summary statistics need −1.
DEMAND = {"sigma[x]": 3.0, "beta[1]": -7.0, "beta[x]": 6.0, "beta[prices]": -1.0}
COSTS = {"gamma[1]": 2.0, "gamma[x]": 1.0, "gamma[w]": 0.5}


def chia(
    seed: int = 0, supply: bool = False, *, markets: int = 20, draws: int = 100, true_draws: int = 1000
) -> Simulated:
    """Markets of 2 to 10 firms with 3 to 5 products each, in Bertrand equilibrium, with a weak cost shifter.

    The excluded instruments are sums of x and of squared differences in x, over the firm's other products
    and over its rivals', and for demand also the cost shifter w.

    Args:
        seed: Which data set.
        supply: Whether the model to estimate has the supply side. The data are the same either way.
        markets: How many markets.
        draws: How many R_d nodes the model to estimate has. All markets share them.
        true_draws: How many the data are simulated with.
    """
    for name, count in {"markets": markets, "draws": draws, "true_draws": true_draws}.items():
        if not isinstance(count, int | np.integer) or count < 1:
            raise ModelError(f"{name} must be a whole number of at least 1, not {count!r}.")
    rng = np.random.default_rng(seed)
    firms = rng.integers(2, 11, markets)
    lines = rng.integers(3, 6, firms.sum())
    products = pd.DataFrame(
        {
            "market_ids": np.repeat(np.repeat(np.arange(markets), firms), lines),
            "firm_ids": np.repeat(np.concatenate([np.arange(count) for count in firms]), lines),
        }
    )
    products["product_ids"] = products.groupby("market_ids").cumcount()
    products["x"], products["w"] = rng.uniform(size=(2, len(products)))
    xi, omega = rng.normal(0, np.sqrt(0.2), (2, len(products))) * rng.uniform(0.5, 2, (2, len(products)))

    sums = instruments.blp(products, "x").join(
        instruments.differentiation(products, "x", version="quadratic")
    )
    for side, excluded in (("demand", products[["w"]].join(sums)), ("supply", sums)):
        products = products.assign(**{f"{side}_instruments{k}": excluded[z] for k, z in enumerate(excluded)})

    model = {"linear": "1 + x + prices", "random": "x"}
    with warnings.catch_warnings():
        # The design's normal errors make about one cost in two thousand negative.
        warnings.filterwarnings("ignore", ".* marginal costs are negative")
        data = simulate(
            products,
            DEMAND | COSTS,
            xi=xi,
            omega=omega,
            agents=_agents(true_draws),
            supply=Supply("1 + x + w"),
            **model,
        )
    data = replace(data, agents=_agents(draws))
    return data if supply else replace(data, model=model, truth=data.truth.iloc[: len(DEMAND)])


def _agents(size: int) -> pd.DataFrame:
    """The first points of the R_d sequence as Roberts (2018) defines it, with no random shift."""
    from scipy.special import ndtri

    points = (0.5 + np.arange(1, size + 1) * (np.sqrt(5) - 1) / 2) % 1
    return pd.DataFrame({"weights": 1 / size, "nodes0": ndtri(points)})
