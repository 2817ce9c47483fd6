"""The Monte Carlo design of Myojo and Kanazawa (2010, section 5): one market, with every source of noise."""

import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from admblp.design.specification import Supply
from admblp.errors import ModelError
from admblp.estimation.micro.statistics import MicroMoment, Survey
from admblp.simulation.markets import Simulated, simulate

TRUTH = {"sigma[x]": 1.0, "beta[prices]": -1.0, "gamma[x]": 1.5}
FIRMS, POPULATION = 5, 10_000
MODEL: dict[str, Any] = {
    "linear": "0 + prices",
    "random": "x",
    "instruments": "x + own_x + rival_x",
    "supply": Supply("0 + x", instruments="own_x + rival_x"),
}


@dataclass(frozen=True, eq=False, repr=False)
class Surveyed(Simulated):
    """A synthetic data set with a survey of its consumers, whose `moments` are for `Problem.fit`."""

    moments: list[MicroMoment] = field(default_factory=list)


def myojo_kanazawa(
    seed: int = 0,
    *,
    products: int = 25,
    draws: int = 2000,
    share_samples: int | None = 2000,
    observations: int = 2000,
    survey_draws: int = 500,
    positive_costs: bool = True,
) -> Surveyed:
    """One market of five firms in Bertrand equilibrium, with a population of 10,000 consumers.

    The micro moments are the mean taste for x among those who buy a product whose price, and whose x, is
    above the average. The paper's α is −beta[prices] and its β is sigma[x]. The defaults are its Table 6.

    Args:
        seed: Which data set. Each sample has its own stream, so that one size does not change the others.
        products: How many products, J: a multiple of five.
        draws: How many consumers the model to estimate integrates over, R.
        share_samples: How many the shares are counted from, n; None for exact shares. As in the paper,
            products that none of them bought are left out; the column `share_samples` holds n.
        observations: How many the survey has, N.
        survey_draws: How many the micro moments are integrated over, T.
        positive_costs: Whether to draw a product again until its marginal cost is positive. The paper does
            not say that it does, but only then are its figures reproduced.
    """
    counts = {
        "products": products,
        "draws": draws,
        "observations": observations,
        "survey_draws": survey_draws,
    }
    for name, count in (counts | {"share_samples": 2 if share_samples is None else share_samples}).items():
        if not isinstance(count, int | np.integer) or count < 2:
            raise ModelError(f"{name} must be a whole number of at least 2, not {count!r}.")
    if products % FIRMS:
        raise ModelError(f"Five firms have equally many products: make {products} a multiple of five.")
    rng, counting, drawing, asking, integrating = np.random.default_rng(seed).spawn(5)
    x, xi, omega = rng.normal([[1.0], [0.0], [0.0]], 1, (3, products))
    while positive_costs and (negative := TRUTH["gamma[x]"] * x + omega <= 0).any():
        x[negative], omega[negative] = rng.normal([[1.0], [0.0]], 1, (2, negative.sum()))
    tastes, firms = rng.standard_normal(POPULATION), np.arange(products) % FIRMS
    own = np.bincount(firms, x)[firms] / (products // FIRMS)
    table = pd.DataFrame(
        {"market_ids": 0, "firm_ids": firms, "product_ids": np.arange(products), "x": x, "own_x": own}
        | {"rival_x": (FIRMS * x.mean() - own) / (FIRMS - 1)}
    )
    with warnings.catch_warnings():
        # Unless they are drawn again, a fifth of the costs are negative.
        warnings.filterwarnings("ignore", ".* marginal costs are negative")
        data = simulate(table, TRUTH, xi=xi, omega=omega, agents=_agents(tastes), **MODEL)
    prices, shares = data.products["prices"].to_numpy(), data.products["shares"].to_numpy()
    table = data.products.assign(high_price=1 * (prices >= prices.mean()), high_x=1 * (x >= x.mean()))
    if share_samples is not None:
        sales = counting.multinomial(share_samples, [*shares, 1 - shares.sum()])[:-1]
        table = table.assign(shares=sales / share_samples, share_samples=share_samples)

    asked = asking.choice(tastes, observations)
    utility = np.column_stack([np.asarray(data.delta) + np.outer(asked, x), np.zeros(observations)])
    choices = np.argmax(utility + asking.gumbel(size=utility.shape), axis=1)
    survey = Survey("consumers", observations, agents=_agents(integrating.choice(tastes, survey_draws)))
    moments = []
    for group in ("high_price", "high_x"):
        if not (buyers := np.append(table[group], 0)[choices] > 0).any():
            raise ModelError(f"No one in the survey bought a product with {group}. Raise `observations`.")
        moments.append(MicroMoment(group, asked[buyers].mean(), survey, mean="nodes0", given=group))

    sold = table["shares"] > 0
    rows = {name: getattr(data, name)[sold] for name in ("xi", "omega", "costs", "delta")}
    agents = _agents(drawing.choice(tastes, draws))
    return Surveyed(table[sold], agents, data.truth, data.model, moments=moments, **rows)


def _agents(tastes: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame({"weights": 1 / len(tastes), "nodes0": tastes})
