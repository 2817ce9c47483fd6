"""An analyst's work beside PyBLP: `python -m benchmarks.analyst [data ...] [--python OTHER]`.

Five specifications in a row, in a new process with empty caches. Each is a two-step fit with standard errors,
every own-price elasticity, and a merger's prices. The scanner panels need `benchmarks.panels`.
"""

import argparse
import os
import sys
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from benchmarks import panels
from benchmarks.cases import quiet_pyblp
from benchmarks.timing import apart, seconds

NODES = 7
SIGMA, RHO = 0.5, 0.3
TITLES = ["logit", "with more regressors", "nested", "nested, with a taste", "that with more regressors"]


class Study(NamedTuple):
    table: pd.DataFrame  # with nests in `segment`
    linear: str
    more: str
    taste: str
    absorb: str | None
    merger: dict[int, int]

    def specifications(self) -> list[tuple[str, bool, bool]]:
        """Each one's linear formula, and whether it has nests and a taste."""
        few, many = self.linear, f"{self.linear} + {self.more}"
        return [
            (few, False, False),
            (many, False, False),
            (few, True, False),
            (few, True, True),
            (many, True, True),
        ]


def autos() -> Study:
    import importlib.util

    folder = os.path.dirname(importlib.util.find_spec("pyblp").origin)
    table = pd.read_csv(os.path.join(folder, "data", "blp_products.csv"))
    table["segment"] = table["region"]
    table["demand_instruments8"] = table.groupby(["market_ids", "segment"])["shares"].transform("size")
    return Study(table, "1 + prices + hpwt + space", "air + mpd + trend", "hpwt", None, {18: 19})


def _scanner(table: pd.DataFrame, segments: Any) -> pd.DataFrame:
    table = table.assign(segment=segments)
    peers = (
        table.groupby(["market_ids", "segment"])[["cost", "promoted"]].transform("sum")
        - table[["cost", "promoted"]]
    )
    return table.assign(demand_instruments5=peers["cost"], demand_instruments6=peers["promoted"])


def tuna() -> Study:
    table = panels.tuna()
    table = _scanner(table, table["product_ids"].isin([3, 5, 6])).assign(trend=table["market_ids"] / 100)
    return Study(table, "0 + prices + promoted", "trend + I(trend**2)", "prices", "product_ids", {2: 1})


def juice(stores: int = 83) -> Study:
    table = panels.juice()
    table = table[table["store"].isin(np.unique(table["store"])[:stores])].reset_index(drop=True)
    table = _scanner(table, table["product_ids"] <= 3).assign(trend=table["week"] / 100)
    return Study(
        table, "0 + prices + promoted", "deal + trend + I(trend**2)", "promoted", "product_ids", {3: 1}
    )


STUDIES: dict[str, Callable[[], Study]] = {
    "autos": autos,
    "tuna": tuna,
    "juice10": partial(juice, 10),
    "juice": juice,
}
USUAL = ["autos", "tuna", "juice10"]


def _ours(study: Study, linear: str, nested: bool, taste: bool) -> list[float]:
    import admblp

    model: dict[str, Any] = {"nests": "segment"} if nested else {}
    model |= {"random": study.taste, "integration": admblp.Integration("product", NODES)} if taste else {}
    start = {"rho": RHO} if nested else {}
    start |= {f"sigma[{study.taste}]": SIGMA} if taste else {}
    fit = admblp.Problem(study.table, linear=linear, absorb=study.absorb, **model).fit(start=start, starts=1)
    merger = fit.counterfactual(firm_ids=study.merger)
    if not (fit.converged and merger.converged):
        raise RuntimeError(f"{fit}\n{merger}")
    return [fit.objective, fit.se["beta[prices]"], fit.own_elasticities().mean(), merger.prices.mean()]


def _theirs(study: Study, linear: str, nested: bool, taste: bool) -> list[float]:
    pyblp = quiet_pyblp()
    table = study.table.assign(nesting_ids=study.table["segment"]) if nested else study.table
    formulations = [pyblp.Formulation(linear, absorb=study.absorb and f"C({study.absorb})")]
    formulations += [pyblp.Formulation(f"0 + {study.taste}")] * taste
    problem = pyblp.Problem(
        formulations, table, integration=pyblp.Integration("product", NODES) if taste else None
    )
    options: dict[str, Any] = ({"rho": RHO} if nested else {}) | ({"sigma": SIGMA} if taste else {})
    fit = problem.solve(check_optimality="gradient", **options)
    own = fit.extract_diagonals(fit.compute_elasticities())
    prices = fit.compute_prices(firm_ids=table["firm_ids"].replace(study.merger), costs=fit.compute_costs())
    return [
        fit.objective.item(),
        fit.beta_se[fit.beta_labels.index("prices")].item(),
        own.mean(),
        prices.mean(),
    ]


def work(name: str, library: str, count: int = 5) -> list[tuple[float, list[float]]]:
    """Each specification's seconds and figures. The library is imported, and the data read, beforehand."""
    study, run = STUDIES[name](), _ours if library == "admblp" else _theirs
    __import__(library)
    warnings.simplefilter("ignore")
    return [seconds(partial(run, study, *own)) for own in study.specifications()[:count]]


def compare(name: str, pythons: list[str]) -> None:
    """Time one data set, PyBLP with the BLAS threads that suit its first three specifications."""

    def pyblp(count: int, threads: int) -> list:
        return apart("benchmarks.analyst:work", name, "pyblp", count, threads=threads)

    threads = min({1, os.cpu_count() or 1}, key=lambda count: sum(time for time, _ in pyblp(3, count)))
    theirs = pyblp(5, threads)
    for python in pythons:
        ours = apart("benchmarks.analyst:work", name, "admblp", python=python)
        table = pd.DataFrame(
            {"PyBLP": [time for time, _ in theirs], "admblp": [time for time, _ in ours]}, TITLES
        )
        table.loc["the whole"] = table.sum()
        table["times faster"] = table["PyBLP"] / table["admblp"]
        gaps = np.abs(np.array([own for _, own in ours]) / [own for _, own in theirs] - 1)
        # Standard errors differ by design where a parameter is on a boundary.
        for title, own in (("gap in results", gaps[:, [0, 2, 3]].max(axis=1)), ("gap in s.e.", gaps[:, 1])):
            table[title] = [*own, own.max()]
        version = apart("benchmarks.timing:jax_version", python=python)
        print(
            f"\n{name}, JAX {version}, BLAS threads "
            f"{threads}\n{table.to_string(float_format='{:.3g}'.format)}",
            flush=True,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="*", default=USUAL, help=f"any of {', '.join(STUDIES)}")
    parser.add_argument(
        "--python", action="append", default=[sys.executable], help="also time admblp in this one"
    )
    arguments = parser.parse_args()
    for name in arguments.data:
        compare(name, arguments.python)
