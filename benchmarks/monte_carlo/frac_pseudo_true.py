"""What uncorrected FRAC converges to (Salanié and Wolak 2019, Tables 10 and 11).

A replication of "Table 10" is one set of characteristics in 500 markets. One of "Table 11" pools the
moments of 40 sets, each in 50 markets.
"""

from types import SimpleNamespace

import numpy as np
import pandas as pd

from admblp.estimation.frac.equation import Expansion
from admblp.simulation.salanie_wolak import TERMS, salanie_wolak
from benchmarks.monte_carlo.frac_bias import moments
from benchmarks.monte_carlo.study import Row, Study, rows

VARIANCES = {"small": (0.1, 0.1, 0.1, 0.05), "medium": (0.2, 0.2, 0.2, 0.1), "large": (0.5, 0.5, 0.5, 0.2)}
LABELS = [f"beta[{term}]" for term in ("1", *TERMS)] + [f"variance[{term}]" for term in TERMS]
# The columns for Var(ξ) = 0.5. Those for 0.1 and 1 differ from them by at most 0.01.
PUBLISHED = {
    "Table 10 small": (-1.00, 1.51, 1.51, 0.487, -0.999, 0.0856, 0.0865, 0.0949, 0.0479),
    "Table 10 medium": (-1.00, 1.53, 1.52, 0.465, -0.990, 0.152, 0.152, 0.181, 0.088),
    "Table 10 large": (-1.03, 1.57, 1.56, 0.400, -0.955, 0.290, 0.286, 0.399, 0.147),
    "Table 11 small": (-1.01, 1.49, 1.49, 0.496, -0.988, 0.0855, 0.0855, 0.0938, 0.0421),
    "Table 11 medium": (-1.04, 1.48, 1.48, 0.486, -0.957, 0.149, 0.149, 0.175, 0.0681),
    "Table 11 large": (-1.11, 1.43, 1.43, 0.455, -0.869, 0.275, 0.274, 0.368, 0.0906),
}
POOLED = 40


def replicate(seed: int, variances: tuple[float, ...], pooled: bool) -> list[Row]:
    if not pooled:
        data = salanie_wolak(seed, variances=variances, markets=500)
        return rows(data.problem().frac(), moments(data))
    parts = []
    for own in range(seed * POOLED, (seed + 1) * POOLED):
        data = salanie_wolak(own, variances=variances)
        design = data.problem()._design
        expansion, z = Expansion(design), design.demand.z
        products = z.T @ np.column_stack([expansion.columns, expansion.y])
        parts.append((products, np.linalg.solve(z.T @ z, products[:, :-1])))
    # A set's own first stage has no weight in the limit, so each takes that of the others.
    total = sum(first_stage for _, first_stage in parts)
    pooled_moments = sum((total - first_stage).T @ products for products, first_stage in parts)
    values = np.linalg.solve(pooled_moments[:, :-1], pooled_moments[:, -1])
    return rows(SimpleNamespace(params=pd.Series(values, expansion.labels)), moments(data))


def report(summary: pd.DataFrame, raw: pd.DataFrame) -> str:
    table = summary.droplevel("variant")[["truth", "mean", "bias_mc", "sd"]]
    published = [PUBLISHED[case][LABELS.index(label)] for case, label in table.index]
    return table.assign(published=published).round(3).to_string()


STUDY = Study(
    replicate,
    cases={name: {"variances": VARIANCES[name.split()[-1]], "pooled": "11" in name} for name in PUBLISHED},
    replications=20,
    report=report,
)
