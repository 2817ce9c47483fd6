"""How often 95% intervals cover, and how often J rejects a true model, with default corrections."""

from typing import Any
from unittest import mock

import numpy as np
import pandas as pd

import admblp
from admblp.runtime import kernels
from benchmarks.monte_carlo.credible import credible
from benchmarks.monte_carlo.industry import MARKETS, MERGED, PRICE, PRODUCTS, draw, people
from benchmarks.monte_carlo.study import Row, Study

COLUMNS = ["price", "sigma", "elasticity", "merger"]
RESPONDENTS = 1000


def _elasticity(at: Any) -> Any:
    return at.own_elasticities().mean()


# One data set is too small for compiling to pay, but hundreds share a shape.
@mock.patch.object(kernels, "WORTH_COMPILING", 0)
def replicate(
    seed: int,
    method: str = "2s",
    sigma: float = 1.0,
    cluster: tuple[str, ...] = (),
    regions: int = 20,
    effects: bool = False,
    supply: bool = False,
    survey: bool = False,
    draws: int = 0,
    small_sample: bool | str = "auto",
    sampled: bool = False,
) -> list[Row]:
    if sampled:
        return credible(seed, draws)
    rng = np.random.default_rng(seed)
    industry, table = draw(rng, sigma, 0.5 * survey, regions, cluster, effects)
    prices, x = (table[name].to_numpy().reshape(MARKETS, PRODUCTS) for name in ("prices", "x"))
    model: dict[str, Any] = {"linear": "x + prices", "random": "x", "agents": people(9, survey)}
    moments = None
    if effects:
        model["absorb"] = "product_ids"
    if supply:
        model["supply"] = admblp.Supply("x + w", instruments="demand_instruments1 + demand_instruments4")
    if draws:
        model["agents"] = pd.DataFrame({"weights": 1 / draws, "nodes0": rng.normal(size=draws)})
    if survey:
        model["interactions"] = {"x": "income"}
        value = industry.survey(prices, x, people(15, True).income.to_numpy(), RESPONDENTS, rng)
        buyers = admblp.Survey("buyers", RESPONDENTS, weights="inside")
        moments = [admblp.MicroMoment("income and x", value, buyers, mean="income * x")]
    vcov = admblp.Vcov(cluster=list(cluster) or None, simulation=bool(draws), small_sample=small_sample)
    fit = admblp.Problem(table, **model).fit(method, vcov=vcov, moments=moments, progress=False)

    merger = fit.counterfactual(firm_ids={1: 0}).tidy().loc[["mean_price_change"]]
    found = pd.concat([fit.tidy().loc[["beta[prices]", "sigma[x]"]], fit.derive(_elasticity), merger])
    # A normal taste is the same at −σ.
    mirrored = -sigma if found["upper"].iloc[1] <= 0 else sigma
    truth = [PRICE, mirrored, industry.elasticity(prices), np.mean(industry.prices(MERGED) / prices - 1)]
    shared = {"converged": fit.converged, "rejected": float(not fit.j_test.pvalue > 0.05)}
    shared["warned"] = float(bool(fit.warnings))
    return [
        {
            "label": label,
            "truth": true,
            "estimate": row.estimate,
            "se": row.se,
            "low": row.lower,
            "high": row.upper,
        }
        | shared
        for label, true, row in zip(COLUMNS, truth, found.itertuples(), strict=True)
    ]


def report(summary: pd.DataFrame, raw: pd.DataFrame) -> str:
    """The manual's table. A data set that fails counts as a miss, and as a rejection."""
    summary = summary.droplevel("variant")
    ended = 1 - summary.failed / summary.runs
    table = (summary.coverage * ended).unstack("label")[COLUMNS]
    first = summary.xs("price", level="label")
    table["J rejects"] = 1 - (1 - first.rejected) * (1 - first.failed / first.runs)
    lines = [f"| | {' | '.join(table)} | data sets |", "| --- " * (len(table.columns) + 2) + "|"]
    for case in first.index:
        cells = " | ".join(f"{value:.3f}" for value in table.loc[case])
        lines.append(f"| {case} | {cells} | {first.runs[case]:.0f} |")
    return "\n".join(lines)


FEW = {"cluster": ("region",)}
STUDY = Study(
    replicate,
    cases={
        "many-clusters": {"cluster": ("market_ids",)},
        "few-clusters": FEW,
        "few-clusters-1s": FEW | {"method": "1s"},
        "few-clusters-iterated": FEW | {"method": "iterated"},
        "few-clusters-cue": FEW | {"method": "cue"},
        "few-clusters-uncorrected": FEW | {"small_sample": False},
        "two-way": {"cluster": ("market_ids", "brand")},
        "short-panel": {"effects": True},
        "sigma-zero": {"sigma": 0.0},
        "sigma-near-zero": {"sigma": 0.2},
        "sigma-far": {},
        "supply": {"supply": True},
        "micro": {"survey": True},
        "shared-draws": {"draws": 50},
        "credible": {"sampled": True},
        "credible-shared-draws": {"sampled": True, "draws": 50},
    },
    replications=400,
    report=report,
    counts={"credible": 200, "credible-shared-draws": 200}
    | dict.fromkeys(["few-clusters-iterated", "few-clusters-cue", "short-panel"], 800),
)
