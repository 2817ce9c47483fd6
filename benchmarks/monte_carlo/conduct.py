"""Tests of conduct and an estimated profit weight, in small logit markets with a varying number of firms.

In "size" the truth is such that the two models compared fit equally well. The other tests have the truth
among five models. A test's `estimate` is whether it did the right thing, so its mean is a rate.
"""

import warnings
from typing import Any

import numpy as np
import pandas as pd

import admblp
from admblp.conduct import Bertrand, Competitive, Cournot, Estimated, Monopoly, Vertical
from admblp.simulation import simulate
from benchmarks.monte_carlo.study import Row, Study, rows

MARKETS, PRODUCTS = 150, 6
TRUTH = {"beta[1]": 2.0, "beta[prices]": -1.0, "beta[x]": 1.0, "gamma[1]": 3.0, "gamma[w]": 0.5}
MODEL = {"linear": "1 + prices + x", "instruments": "w + rivals_x + rivals_w"}
MOVERS = "x + rivals_x + own_x"
MODELS = {
    "bertrand": Bertrand(),
    "cournot": Cournot(),
    "monopoly": Monopoly(),
    "competitive": Competitive(),
    "vertical": Vertical("firm_ids"),
}


def exogenous(seed: int, markets: int = MARKETS) -> pd.DataFrame:
    """Characteristics, errors and instruments. Markets have two, three or six firms."""
    rng = np.random.default_rng(seed)
    ids, places = np.divmod(np.arange(markets * PRODUCTS), PRODUCTS)
    x, w, xi, omega = rng.normal(size=(4, len(ids)))
    table = pd.DataFrame(
        {"market_ids": ids, "firm_ids": places % np.array([2, 3, 6])[ids % 3], "x": x, "w": w}
    )
    totals = table.groupby("market_ids")[["x", "w"]].transform("sum")
    own = table.groupby(["market_ids", "firm_ids"])["x"].transform("sum")
    table = table.assign(rivals_x=totals["x"] - own, rivals_w=totals["w"] - w, own_x=own - x)
    return table.assign(xi=0.5 * xi, omega=0.1 * xi + 0.2 * omega)


def simulated(seed: int, conduct: Any, markets: int = MARKETS, **weights: float) -> Any:
    supply = admblp.Supply("1 + w", instruments=MOVERS, conduct=conduct)
    params = TRUTH | {f"conduct[{name}]": value for name, value in weights.items()}
    return simulate(exogenous(seed, markets), params, xi="xi", omega="omega", supply=supply, **MODEL)


def _compare(data: Any, models: dict[str, Any], instruments: str, adjust: bool = True) -> Any:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Some marginal costs are negative|The instruments are weak")
        options = {"vcov": admblp.Vcov("market_ids"), "instruments": instruments, "adjust": adjust}
        return data.problem(supply=None).fit("1s").compare_conduct(models, costs="1 + w", **options)


def _midway(seed: int) -> Any:
    """Data whose true markups are the mean of Bertrand's and the monopoly's, so both miss by as much."""
    table = exogenous(seed)
    costs = (3.0 + 0.5 * table["w"] + table["omega"]).to_numpy()
    quality, prices = (2.0 + table["x"] + table["xi"]).to_numpy(), costs + 1
    markets, firms = (
        table["market_ids"].to_numpy(),
        table.groupby(["market_ids", "firm_ids"]).ngroup().to_numpy(),
    )
    for _ in range(100):
        odds = np.exp(quality - prices)
        shares = odds / (1 + np.bincount(markets, odds))[markets]
        markups = np.mean([1 / (1 - np.bincount(own, shares)[own]) for own in (markets, firms)], axis=0)
        prices = prices + 0.3 * (costs + markups - prices)
    return admblp.simulation.Simulated(
        table.assign(prices=prices, shares=shares), None, pd.Series(TRUTH), MODEL
    )


def replicate(seed: int, case: str) -> list[Row]:
    if case == "weight":
        data = simulated(seed, Bertrand(Estimated()), ownership=0.4)
        fit = data.problem().fit(vcov=admblp.Vcov("market_ids"), starts=1, progress=False)
        ends = fit.tidy()
        return rows(fit, {"conduct[ownership]": 0.4}, low=ends["lower"], high=ends["upper"])
    if case == "size":
        data, pair = _midway(seed), {name: MODELS[name] for name in ("bertrand", "monopoly")}
        variants = {"adjusted": True, "demand taken as known": False}
        tests = {
            name: _compare(data, pair, MOVERS, adjust).pairs.iloc[0] for name, adjust in variants.items()
        }
        return [
            {
                "variant": name,
                "label": "rejects",
                "truth": 0.05,
                "estimate": float(own["p"] < 0.05),
                "F": own["F"],
            }
            for name, own in tests.items()
        ]
    test = _compare(simulated(seed, MODELS[case]), MODELS, MOVERS)
    kept = test.confidence_set()
    found = {"fits best": test.pvalue[case] == 1, "in the set": case in kept, "alone in it": kept == [case]}
    return [{"label": label, "truth": 1.0, "estimate": float(own)} for label, own in found.items()]


STUDY = Study(
    replicate,
    cases={case: {"case": case} for case in ("size", "bertrand", "monopoly", "vertical", "weight")},
    replications=400,
    report=lambda summary, _: summary[["runs", "mean", "coverage"]].round(3).to_string(na_rep=""),
)
