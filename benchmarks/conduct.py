"""Five models of conduct on Nevo's data, beside pyRVtest; and the vertical models on the tuna data.

    python -m benchmarks.conduct [speed] [tuna]

Each package is timed on its first call in a new process, with the adjustment for estimated demand. Neither
time includes the estimation of demand, which both evaluate at the same one-step estimates.
"""

import contextlib
import io
import sys
import warnings
from typing import Any

import numpy as np
import pandas as pd

from benchmarks import models, panels, timing

# Nevo's model at PyBLP's one-step estimates.
SIGMA = [0.5580935626, 3.3124888545, -0.0057835517566, 0.093414469814]
PI = [
    [2.2919714609, 0, 1.2844320138, 0],
    [588.32508938, -30.192012773, 0, 11.054628071],
    [-0.38495407318, 0, 0.052234270489, 0],
    [0.74837229948, 0, -1.353393231, 0],
]
TERMS, TRAITS = ["1", "prices", "sugar", "mushy"], ["income", "income_squared", "age", "child"]
INSTRUMENTS = "demand_instruments0 + demand_instruments1"
COSTS = {"costs": "0 + sugar", "absorb": "firm_ids"}


def nevo_fit() -> Any:
    params = {f"sigma[{term}]": value for term, value in zip(TERMS, SIGMA, strict=True)}
    params |= {f"pi[{TERMS[k]},{TRAITS[d]}]": value for (k, d), value in np.ndenumerate(PI) if value}
    return models.nevo_problem().evaluate(params)


def five_models() -> dict[str, Any]:
    from admblp import conduct

    horizontal = {
        "bertrand": conduct.Bertrand(),
        "cournot": conduct.Cournot(),
        "monopoly": conduct.Monopoly(),
    }
    return horizontal | {"competitive": conduct.Competitive(), "vertical": conduct.Vertical()}


def nevo_results() -> tuple[pd.DataFrame, Any]:
    """The products, and PyBLP's results at the same estimates."""
    import pyblp

    pyblp.options.verbose = False
    products, agents = (
        pd.read_csv(pyblp.data.NEVO_PRODUCTS_LOCATION),
        pd.read_csv(pyblp.data.NEVO_AGENTS_LOCATION),
    )
    formulations = [
        pyblp.Formulation("0 + prices", absorb="C(product_ids)"),
        pyblp.Formulation(" + ".join(TERMS)),
    ]
    problem = pyblp.Problem(formulations, products, pyblp.Formulation(" + ".join(["0", *TRAITS])), agents)
    return products, problem.solve(
        np.diag(SIGMA), np.array(PI), method="1s", optimization=pyblp.Optimization("return")
    )


def in_pyrvtest(products: pd.DataFrame, results: Any, instruments: str, **options: bool) -> Any:
    """Its comparison of `five_models`."""
    import pyRVtest as rv

    rv.options.verbose = False
    names = ["bertrand", "cournot", "monopoly", "perfect_competition"]
    given = [rv.ModelFormulation(model_downstream=name, ownership_downstream="firm_ids") for name in names]
    given.append(rv.ModelFormulation("monopoly", "bertrand", "firm_ids", "firm_ids"))
    formulations = rv.Formulation("0 + sugar", absorb="C(firm_ids)"), rv.Formulation(f"0 + {instruments}")
    with contextlib.redirect_stdout(io.StringIO()):
        return rv.Problem(*formulations, products, results, given).solve(**options)


def ours() -> float:
    fit, five = nevo_fit(), five_models()
    warnings.simplefilter("ignore")
    return timing.seconds(lambda: fit.compare_conduct(five, instruments=INSTRUMENTS, **COSTS))[0]


def theirs() -> float:
    import pyRVtest  # noqa: F401

    products, results = nevo_results()
    warnings.simplefilter("ignore")
    return timing.seconds(lambda: in_pyrvtest(products, results, INSTRUMENTS, demand_adjustment=True))[0]


def speed() -> None:
    mine, other = (timing.apart(f"benchmarks.conduct:{name}") for name in ("ours", "theirs"))
    print(f"admblp {mine:.2f} s; pyRVtest {other:.2f} s; ratio {other / mine:.1f}")


def tuna() -> None:
    """The chain's own margin is observed, as the shelf price less the wholesale price."""
    import admblp
    from admblp.conduct import Bargaining, Bertrand, Competitive, Monopoly, Vertical

    products = panels.tuna().rename(columns={"demand_instruments2": "rivals_promoted"})
    instruments = " + ".join(["rivals_promoted", *products.filter(like="demand_instruments")])
    fit = admblp.Problem(
        products, linear="prices + promoted", absorb="product_ids", instruments=instruments
    ).fit()
    vertical = {"double marginalisation": Vertical(), "even bargaining": Bargaining()}
    columns = {"price": products["prices"], "observed retail margin": products["prices"] - products["cost"]}
    warnings.simplefilter("ignore")
    columns["retail margin"] = fit.markups(conduct=Vertical(), stage="retail")
    columns |= {
        f"wholesale, {name}": fit.markups(conduct=own, stage="wholesale") for name, own in vertical.items()
    }
    table = pd.DataFrame(columns)
    print(fit.tidy().round(3), table.groupby(products["product_ids"]).mean().round(3).to_string(), sep="\n\n")
    print(table.mean().round(3), table.corr()["observed retail margin"].round(2), sep="\n\n")
    options = {"instruments": "rivals_promoted + demand_instruments1", "vcov": admblp.Vcov("market_ids")}
    every = {"manufacturers": Bertrand(), "retailer": Monopoly(), "no margin": Competitive()} | vertical
    print(fit.compare_conduct(every, costs="cost + promoted", absorb="product_ids", **options))


if __name__ == "__main__":
    for part in sys.argv[1:] or ["speed", "tuna"]:
        {"speed": speed, "tuna": tuna}[part]()
