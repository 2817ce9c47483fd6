"""The coverage study's rows for credible intervals: one short chain on a third of its markets."""

from typing import Any

import numpy as np
import pandas as pd

import admblp
from benchmarks.monte_carlo.industry import MERGED, PRICE, PRODUCTS, draw, people
from benchmarks.monte_carlo.study import Row

MARKETS, SIGMA = 40, 1.0
SCHEDULE: dict[str, Any] = {"chains": 1, "draws": 300, "warmup": 40, "progress": False}
# An elasticity and a merger cost more than a draw, so they use this many.
THINNED = 79


def credible(seed: int, draws: int) -> list[Row]:
    """One data set's rows: by quadrature, or with this many shared `draws`, whose noise is counted."""
    rng = np.random.default_rng(seed)
    industry, table = draw(rng, SIGMA, 0.0, 1, (), False)
    industry = industry._replace(quality=industry.quality[:MARKETS], costs=industry.costs[:MARKETS])
    table = table.iloc[: MARKETS * PRODUCTS]
    agents = people(9, False)
    if draws:
        agents = pd.DataFrame({"weights": 1 / draws, "nodes0": rng.normal(size=draws)})
    problem = admblp.Problem(table, linear="x + prices", random="x", agents=agents)
    posterior = problem.sample(vcov=admblp.Vcov(simulation=bool(draws)), seed=seed, **SCHEDULE)

    each, prices = posterior.over(THINNED, summarise=False), table["prices"].to_numpy().reshape(MARKETS, -1)
    merger = each.counterfactual(firm_ids={1: 0}).tidy()["mean_price_change"]
    figures = {
        "price": (posterior.draws["beta[prices]"], PRICE),
        "sigma": (posterior.draws["sigma[x]"], SIGMA),
        "elasticity": (each.own_elasticities().mean(axis=1), industry.elasticity(prices)),
        "merger": (merger, np.mean(industry.prices(MERGED) / prices - 1)),
    }
    shared = {
        "converged": posterior.converged,
        "rejected": float(not posterior.fit.j_test.pvalue > 0.05),
        "warned": float(bool(posterior.warnings)),
        "cue": float(posterior.method == "cue"),
    }
    rows = []
    for label, (values, truth) in figures.items():
        # These quantiles hold 95% on average however few the draws are.
        low, high = np.quantile(values, [0.025, 0.975], method="weibull")
        found = {"estimate": values.mean(), "se": values.std(), "low": low, "high": high}
        rows.append({"label": label, "truth": truth} | found | shared)
    return rows
