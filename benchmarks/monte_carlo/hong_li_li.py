"""Hong, Li and Li (2019), Table 2: coverage with and without simulation noise, with 50 shared draws."""

import numpy as np
import pandas as pd

from admblp import Fit, Vcov
from admblp.simulation import hong_li_li
from benchmarks.monte_carlo.study import Row, Study, rows
from benchmarks.monte_carlo.summary import Z, with_error

LABELS = [f"beta[{term}]" for term in ("prices", "1", "hpwt", "air", "mpd", "space")]
PUBLISHED = {
    "with": [0.99, 0.99, 0.99, 0.99, 0.99, 0.98],
    "without": [0.28, 0.28, 0.19, 0.29, 0.20, 0.29],
}
PRODUCTS = 20


def _without_simulation(fit: Fit) -> pd.Series:
    """The standard errors that the same estimates have from the data alone."""
    return pd.Series(np.sqrt(np.diag(fit.influence @ fit.noise["data"] @ fit.influence.T)), fit.labels)


def replicate(seed: int, **options: float) -> list[Row]:
    data = hong_li_li(seed, products=PRODUCTS, true_draws=256, **options)
    problem, fit, found = data.problem(), None, []
    for name in ("1s", "2s"):
        fit = problem.fit(name, start=fit, vcov=Vcov(cluster="market_ids", simulation=True), progress=False)
        # A normal taste is the same at −σ.
        table, mirrored = fit.tidy(), fit.params.index.str.startswith("sigma") & (fit.params < 0)
        estimate = fit.params.mask(mirrored, -fit.params)
        mirrored &= table.upper <= 0
        low, high = table.lower.mask(mirrored, -table.upper), table.upper.mask(mirrored, -table.lower)
        found += rows(fit, data.truth, variant=f"{name}, with", estimate=estimate, low=low, high=high)
        found += rows(
            fit, data.truth, variant=f"{name}, without", estimate=estimate, se=_without_simulation(fit)
        )
    return found


def report(summary: pd.DataFrame, raw: pd.DataFrame) -> str:
    """Coverage of the linear parameters, beside the paper's."""
    lines = []
    for case, own in raw[raw.variant == "2s, without"].groupby("case", sort=False):
        table = with_error(summary.loc[case], "coverage", 2).unstack("label")[LABELS]
        # The paper's Ω is a variance per market, and its interval without noise divides by an undefined n.
        covered = (own.estimate - own.truth).abs() <= Z * own.se / np.sqrt(PRODUCTS)
        table.loc["without, n = products"] = covered.groupby(own.label).mean().map("{:.2f}".format)
        for name, figures in PUBLISHED.items():
            table.loc[f"paper, {name}"] = [f"{figure:.2f}" for figure in figures]
        lines += [f"Coverage of 95% intervals: {case}", table.to_string()]
    return "\n".join(lines)


STUDY = Study(
    replicate,
    cases={"paper": {}, "cost-shifter": {"cost_shifter": 1.0}, "200-draws": {"draws": 200}},
    report=report,
)
