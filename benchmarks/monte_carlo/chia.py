"""Chia (2021), Tables 1 and 2: two-step GMM, the CUE and the Laplace-type estimator."""

import re
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from admblp import Integration, Problem, instruments
from admblp.simulation import Simulated, chia
from benchmarks.monte_carlo.study import Row, Study, rows
from benchmarks.monte_carlo.summary import with_error

LABELS = ["beta[1]", "beta[x]", "beta[prices]", "sigma[x]"]

# Table 1, from 50 data sets: bias, median absolute error and coverage, each in the order of LABELS.
_LTE = [(-0.21, -0.173, 0.068, 0.1), (0.709, 0.513, 0.207, 0.432)]
PUBLISHED = {
    ("pyblp", ""): [(-0.142, -0.18, 0.049, 0.14), (0.608, 0.488, 0.179, 0.435), (0.96, 0.9, 0.96, 0.86)],
    ("2s", ""): [(-0.178, -0.191, 0.06, 0.147), (0.579, 0.417, 0.197, 0.429), (0.96, 0.92, 0.96, 0.86)],
    ("cue", ""): [(-0.169, -0.181, 0.057, 0.131), (0.677, 0.503, 0.198, 0.415), (0.94, 0.94, 0.94, 0.92)],
    ("lte", "concentrated"): [*_LTE, (0.2, 0.98, 0.4, 0.92)],
    ("lte", "sandwich"): [*_LTE, (0.94, 0.92, 0.94, 0.88)],
    ("supply-2s", ""): [
        (0.578, -0.111, -0.168, 0.325),
        (0.697, 0.419, 0.207, 0.426),
        (0.92, 0.94, 0.94, 0.84),
    ],
    ("supply-cue", ""): [
        (-0.21, -0.069, 0.064, 0.027),
        (0.705, 0.443, 0.205, 0.348),
        (0.94, 0.98, 0.94, 0.96),
    ],
}
PUBLISHED_RUNS = 50


def replicate(seed: int, method: str, supply: bool = False, change: str = "", **options: Any) -> list[Row]:
    data = chia(seed, supply, true_draws=100 if change == "exact" else 1000)
    if change == "sums":
        data = _with_sums(data)
    if change == "shifted":
        data = replace(data, agents=None, model=data.model | {"integration": Integration("rd", 100, seed)})
    start = data.truth[LABELS] * np.random.default_rng([seed, 1]).uniform(0.5, 1.5, len(LABELS))
    if method == "pyblp":
        return rows(_pyblp(data, start["sigma[x]"]), data.truth, **_facts(data))
    if method == "lte":
        return _laplace(data, start, seed)
    return rows(data.problem().fit(method, start=start, progress=False, **options), data.truth)


def _with_sums(data: Simulated) -> Simulated:
    """The same data with only BLP's sums of characteristics, and w, as instruments. The paper names none."""
    products = data.products.loc[:, ~data.products.columns.str.contains("instruments")]
    sides = {
        "demand": products[["w"]].join(instruments.blp(products, "1 + x")),
        "supply": instruments.blp(products, "1 + x + w"),
    }
    columns = {f"{side}_instruments{k}": own[z] for side, own in sides.items() for k, z in enumerate(own)}
    return replace(data, products=products.assign(**columns))


def _facts(data: Simulated) -> dict[str, float]:
    products = data.products
    return {
        "products": len(products),
        "outside_share": 1 - products.groupby("market_ids")["shares"].sum().mean(),
        "corr_p_w": products["prices"].corr(products["w"]),
    }


def _pyblp(data: Simulated, start: float) -> SimpleNamespace:
    """Two-step GMM with analytic gradients, by L-BFGS-B within the paper's bounds."""
    import pyblp

    pyblp.options.verbose = False
    agents = data.products[["market_ids"]].drop_duplicates().merge(data.agents, how="cross")
    formulas = (pyblp.Formulation("1 + x + prices"), pyblp.Formulation("0 + x"))
    found = pyblp.Problem(formulas, data.products, agent_data=agents).solve(
        sigma=start,
        sigma_bounds=(0.3, 30),
        optimization=pyblp.Optimization("l-bfgs-b", {"ftol": 1e-10}),
        check_optimality="gradient",
    )
    return SimpleNamespace(
        params=pd.Series(np.append(found.beta, found.sigma), LABELS),
        se=pd.Series(np.append(found.beta_se, found.sigma_se), LABELS),
        converged=found.cumulative_converged,
    )


def _laplace(data: Simulated, start: pd.Series, seed: int) -> list[Row]:
    problem = data.problem()
    posterior = problem.sample("cue", chains=4, draws=500, warmup=100, seed=seed, start=start, progress=False)
    table, sandwich = posterior.tidy(), posterior.sandwich()
    diagnostics = {
        "r_hat": table["r_hat"],
        "ess": table["ess_bulk"],
        "divergences": posterior.divergences,
        "divergent_chains": posterior.stats["diverging"].any(axis=1).mean(),
    }
    bare = _concentrated(problem, posterior.draws["sigma[x]"].to_numpy())
    variants = {
        "credible": {"low": table["lower"], "high": table["upper"], **diagnostics},
        "sandwich": {"se": sandwich["se"]},
        "concentrated": {"se": bare.std(), "low": bare.quantile(0.025), "high": bare.quantile(0.975)},
    }
    return [row for name, own in variants.items() for row in rows(posterior, data.truth, variant=name, **own)]


def _concentrated(problem: Problem, sigma: np.ndarray) -> pd.DataFrame:
    """The paper's draws: β̂(σ) at each draw of σ, without the spread of β given σ."""
    from scipy.interpolate import CubicSpline

    grid = np.linspace(sigma.min(), sigma.max(), 8)
    values = [problem.evaluate({"sigma[x]": value}, "cue").params[LABELS] for value in grid]
    return pd.DataFrame(CubicSpline(grid, values)(sigma), columns=LABELS)


def report(summary: pd.DataFrame, raw: pd.DataFrame) -> str:
    """Our figures beside the paper's, starred where they differ by two standard errors of the difference."""
    ours = summary[summary.index.get_level_values("label").isin(LABELS)]
    paper = pd.DataFrame(
        [figures for key in PUBLISHED for figures in zip(*PUBLISHED[key], strict=True)],
        pd.MultiIndex.from_tuples([(*key, label) for key in PUBLISHED for label in LABELS]),
        ["bias", "mae", "coverage"],
    ).reindex([(re.sub("-(sums|exact|shifted|adabelief)$", "", case), *rest) for case, *rest in ours.index])
    paper.index = ours.index
    # The paper gives no Monte Carlo errors: they are taken to be ours, at its number of data sets.
    errors = {name: ours[f"{name}_mc"] * np.sqrt(1 + ours.runs / PUBLISHED_RUNS) for name in ("bias", "mae")}
    pooled = (ours.coverage * ours.runs + paper.coverage * PUBLISHED_RUNS) / (ours.runs + PUBLISHED_RUNS)
    errors["coverage"] = np.sqrt(pooled * (1 - pooled) * (1 / ours.runs + 1 / PUBLISHED_RUNS))
    table = pd.DataFrame(index=ours.index)
    for name, error in errors.items():
        stars = np.where((ours[name] - paper[name]).abs() > 2 * error, "*", " ")
        table[name] = with_error(ours, name, 2)
        table[f"{name}: paper"] = paper[name].map("{:.2f}".format, na_action="ignore").fillna("") + stars
    lines = ["Table 1. *: more than two standard errors apart.", table.to_string()]

    if "r_hat" in raw:
        chains = raw[raw.variant == "credible"]
        sigma = chains[chains.label == "sigma[x]"]
        high = chains.groupby("seed").r_hat.max().gt(1.05).mean()
        lines.append(
            f"Table 2. Mean R-hat {chains.r_hat.mean():.4f} (paper 1.007); data sets above 1.05 {high:.0%} "
            f"(0%); mean ESS {chains.ess.mean():.0f}, and {sigma.ess.mean():.0f} "
            f"for σ (670); divergent chains {chains.divergent_chains.mean():.1%} (0%)."
        )
    estimates = raw[raw.variant == ""].pivot(index=["seed", "label"], columns="case", values="estimate")
    for case in estimates.columns.intersection(["pyblp", "2s-adabelief"]) if "2s" in estimates else []:
        gaps = (estimates[case] - estimates["2s"]).abs().dropna().groupby("seed").max()
        lines.append(
            f"{case} against 2s, the largest difference in each of {len(gaps)} data sets: "
            f"median {gaps.median():.1e}, most {gaps.max():.1e}."
        )
    return "\n".join(lines)


STUDY = Study(
    replicate,
    cases={
        "2s": {"method": "2s"},
        "cue": {"method": "cue"},
        "supply-2s": {"method": "2s", "supply": True},
        "supply-cue": {"method": "cue", "supply": True},
        "pyblp": {"method": "pyblp"},
        "lte": {"method": "lte"},
        # What the paper leaves open, or does otherwise: its optimiser, its instruments and its nodes.
        "2s-adabelief": {"method": "2s", "optimizer": "adabelief"},
        "2s-sums": {"method": "2s", "change": "sums"},
        "supply-2s-sums": {"method": "2s", "supply": True, "change": "sums"},
        "2s-exact": {"method": "2s", "change": "exact"},
        "2s-shifted": {"method": "2s", "change": "shifted"},
    },
    report=report,
)
