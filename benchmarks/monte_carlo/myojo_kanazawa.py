"""Myojo and Kanazawa (2010), Table 6: standard errors beside the spread, with and without a survey."""

import numpy as np
import pandas as pd

from admblp import Vcov
from admblp.simulation import myojo_kanazawa
from benchmarks.monte_carlo.study import Row, Study, rows

LABELS = ["beta[prices]", "sigma[x]", "gamma[x]"]
# Mean, Monte Carlo standard deviation and asymptotic standard error.
PUBLISHED = {
    "no survey": [(-0.976, 0.090, 0.088), (0.900, 0.533, 0.393), (1.552, 0.157, 0.186)],
    "survey": [(-0.996, 0.077, 0.074), (1.022, 0.254, 0.221), (1.570, 0.149, 0.184)],
}
INSTRUMENTS = 6


def replicate(seed: int, method: str = "1s", positive_costs: bool = True) -> list[Row]:
    data = myojo_kanazawa(seed, positive_costs=positive_costs)
    problem, found = data.problem(), []
    for variant, moments in (("no survey", []), ("survey", data.moments)):
        fit = problem.fit(
            method,
            start=data.truth,
            bounds={"sigma[x]": (0, None)},
            # The paper minimises the moments' plain sum of squares.
            weights=np.eye(INSTRUMENTS + len(moments)) if method == "1s" else None,
            # And its standard errors are asymptotic.
            vcov=Vcov(simulation=True, share_samples="share_samples", small_sample=False),
            moments=moments,
            progress=False,
        )
        shares = fit.variance_shares().rename(columns={"share sampling": "shares"})
        zero = float(fit.params["sigma[x]"] < 1e-3)
        found += rows(fit, data.truth, variant=variant, at_zero=zero, **dict(shares.items()))
    return found


def report(summary: pd.DataFrame, raw: pd.DataFrame) -> str:
    """Our figures beside the paper's. The mean standard error leaves out fits that end at σ = 0."""
    keys = ["case", "variant", "label"]
    table = summary[["mean", "sd"]].assign(
        robust_sd=raw.groupby(keys).estimate.agg(
            lambda own: (own.quantile(0.75) - own.quantile(0.25)) / 1.349
        ),
        mean_se=raw[raw.at_zero == 0].groupby(keys).se.mean(),
        median_se=summary.se,
        coverage=summary.coverage,
    )
    paper = [PUBLISHED[variant][LABELS.index(label)] for _, variant, label in table.index]
    table[["paper: mean", "paper: sd", "paper: se"]] = paper
    return f"Table 6. robust_sd is the interquartile range over 1.349.\n{table.round(3).to_string()}"


STUDY = Study(
    replicate,
    cases={"paper": {}, "any-costs": {"positive_costs": False}, "2s": {"method": "2s"}},
    replications=1000,
    report=report,
)
