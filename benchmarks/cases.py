"""The same models in both libraries.

Each function does the set-up and returns a function that runs the fit, with standard errors, and gives its
objective. PyBLP starts where its tutorials do; on Nevo's data admblp is given no start.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from benchmarks import markets
from benchmarks.models import (
    AUTO_COSTS,
    AUTO_PI,
    AUTO_SIGMA,
    AUTO_TERMS,
    NEVO,
    autos_options,
    autos_problem,
    nevo_problem,
)

Run = Callable[[], float]

NEVO_SIGMA = [0.3302, 2.4526, 0.0163, 0.2441]
NEVO_PI = [
    [5.4819, 0, 0.2037, 0],
    [15.8935, -1.2, 0, 2.6342],
    [-0.2506, 0, 0.0511, 0],
    [1.265, 0, -0.8091, 0],
]


def _converged(fit: Any) -> float:
    if not fit.converged or fit.se.isna().any():
        raise RuntimeError(fit.summary())
    return fit.objective


def quiet_pyblp() -> Any:
    import pyblp

    pyblp.options.verbose, pyblp.options.weights_tol = False, np.inf
    return pyblp


def nevo_ours(device: str | None = None) -> Run:
    import admblp

    problem = nevo_problem(compute=admblp.Compute(device))
    return lambda: _converged(problem.fit("1s", starts=1))


def nevo_theirs(search: bool = True) -> Run:
    pyblp = quiet_pyblp()
    products, agents = map(pd.read_csv, (pyblp.data.NEVO_PRODUCTS_LOCATION, pyblp.data.NEVO_AGENTS_LOCATION))
    formulations = (
        pyblp.Formulation("0 + prices", absorb="C(product_ids)"),
        pyblp.Formulation(NEVO["random"]),
    )
    demographics = pyblp.Formulation("0 + income + income_squared + age + child")
    problem = pyblp.Problem(formulations, products, demographics, agents)
    options = {"method": "1s"} | _search(pyblp, search, "bfgs")
    return lambda: problem.solve(np.diag(NEVO_SIGMA), NEVO_PI, **options).objective.item()


def _search(pyblp: Any, search: bool, method: str | None) -> dict[str, Any]:
    # We compute no Hessian, so PyBLP is spared its finite differences for one.
    options: dict[str, Any] = {"check_optimality": "gradient"}
    if not search:
        return options | {"optimization": pyblp.Optimization("return")}
    return options | ({"optimization": pyblp.Optimization(method, {"gtol": 1e-5})} if method else {})


def markets_ours(device: str | None = None) -> Run:
    import admblp

    products, agents = markets.scanner([25] * 1000)
    problem = admblp.Problem(products, agents=agents, compute=admblp.Compute(device), **markets.MODEL)
    return lambda: _converged(problem.fit("1s", start=markets.START))


def markets_theirs(search: bool = True) -> Run:
    pyblp = quiet_pyblp()
    products, agents = markets.scanner([25] * 1000)
    agents = products[["market_ids"]].drop_duplicates().merge(agents, how="cross")
    formulations = (
        pyblp.Formulation(markets.MODEL["linear"]),
        pyblp.Formulation("0 + " + markets.MODEL["random"]),
    )
    problem = pyblp.Problem(formulations, products, agent_data=agents)
    options = {"method": "1s"} | _search(pyblp, search, "bfgs")
    return lambda: problem.solve(np.diag(list(markets.START.values())), **options).objective.item()


def distance_ours(device: str | None = None) -> Run:
    import admblp

    products, agents = markets.shops()
    problem = admblp.Problem(
        products, agents=agents, compute=admblp.Compute(device), **markets.DISTANCE_MODEL
    )
    return lambda: _converged(problem.fit("1s", start=markets.DISTANCE_START))


def distance_theirs(search: bool = True) -> Run:
    pyblp = quiet_pyblp()
    products, agents = markets.shops()
    formulations = (pyblp.Formulation(markets.DISTANCE_MODEL["linear"]), pyblp.Formulation("1 + x"))
    problem = pyblp.Problem(formulations, products, pyblp.Formulation("0 + distance"), agents)
    options = {"method": "1s"} | _search(pyblp, search, "bfgs")
    sigma, psi = markets.DISTANCE_START.values()
    return lambda: problem.solve(np.diag([0, sigma]), [[psi], [0]], **options).objective.item()


def autos_ours(device: str | None = None) -> Run:
    import admblp

    problem = autos_problem(compute=admblp.Compute(device))
    return lambda: _converged(problem.fit(**autos_options()))


def autos_theirs(search: bool = True) -> Run:
    pyblp = quiet_pyblp()
    products, agents = map(pd.read_csv, (pyblp.data.BLP_PRODUCTS_LOCATION, pyblp.data.BLP_AGENTS_LOCATION))
    formulations = tuple(map(pyblp.Formulation, (AUTO_TERMS, AUTO_TERMS + " + prices", AUTO_COSTS)))
    problem = pyblp.Problem(
        formulations, products, pyblp.Formulation("0 + I(1 / income)"), agents, costs_type="log"
    )
    sigma, pi = np.diag([*AUTO_SIGMA.values(), 0]), np.c_[[0, 0, 0, 0, 0, AUTO_PI]]
    options = {"costs_bounds": (0.001, None), "W_type": "clustered", "se_type": "clustered"}
    options |= _search(pyblp, search, None)
    return lambda: problem.solve(sigma, pi, initial_update=True, **options).objective.item()
