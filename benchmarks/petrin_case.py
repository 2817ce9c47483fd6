"""Petrin's (2002) minivan model with its ten micro moments, in admblp and in PyBLP.

Both estimate it by two-step GMM from Petrin's published values, in the form of `cases`. PyBLP takes about
15 minutes.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.cases import Run, _converged, _search, quiet_pyblp

LINEAR = "1 + hpwt + space + air + mpd + fwd + mi + sw + su + pv + pgnp + trend + trend2"
COSTS = "1 + log(hpwt) + log(wt) + log(mpg) + air + fwd + trend * (jp + eu) + log(q)"
SIGMA = {"1": 3.23, "hpwt": 4.43, "space": 0.46, "air": 0.01, "mpd": 2.58, "fwd": 4.42}
INCOMES = {"I(low/income)": 7.52, "I(mid/income)": 31.13, "I(high/income)": 34.49}
FAMILY = "I(log(fs)*fv)"
BODIES = {"mi": 0.57, "sw": 0.28, "su": 0.31, "pv": 0.42}
PI = {("I(-prices)", trait): value for trait, value in INCOMES.items()}
PI |= {(body, FAMILY): value for body, value in BODIES.items()}
OBSERVATIONS = 29125
# The mean, whom it is taken over, and its value in the Consumer Expenditure Survey.
STATISTICS = [
    ("age", "mi", 0.783),
    ("age", "sw", 0.730),
    ("age", "su", 0.740),
    ("age", "pv", 0.652),
    ("fs", "mi", 3.86),
    ("fs", "sw", 3.17),
    ("fs", "su", 2.97),
    ("fs", "pv", 3.47),
    ("inside", "mid", 0.0794),
    ("inside", "high", 0.1581),
]
PUBLISHED = {f"sigma[{term}]": value for term, value in SIGMA.items()}
PUBLISHED |= {f"pi[{term},{trait}]": value for (term, trait), value in PI.items()}


def petrin_problem(device: str | None = None) -> Any:
    import admblp

    products, agents = admblp.datasets.petrin()
    return admblp.Problem(
        products,
        linear=LINEAR,
        random=" + ".join(SIGMA),
        interactions={"I(-prices)": " + ".join(INCOMES)} | dict.fromkeys(BODIES, FAMILY),
        agents=agents,
        supply=admblp.Supply(costs=COSTS, form="log"),
        compute=admblp.Compute(device),
    )


def petrin_moments() -> list[Any]:
    import admblp

    survey = admblp.Survey("CEX", observations=OBSERVATIONS)
    return [
        admblp.MicroMoment(f"{mean} | {given}", value, survey, mean=mean, given=given)
        for mean, given, value in STATISTICS
    ]


def petrin_fit(device: str | None = None) -> Callable[[], Any]:
    """A function that returns the whole `Fit`."""
    import admblp

    problem, moments = petrin_problem(device), petrin_moments()
    vcov = admblp.Vcov(cluster="clustering_ids")
    return lambda: problem.fit("2s", start=PUBLISHED, weights="start", vcov=vcov, moments=moments)


def petrin_ours(device: str | None = None) -> Run:
    fit = petrin_fit(device)
    return lambda: _converged(fit())


def petrin_theirs(search: bool = True) -> Run:
    pyblp = quiet_pyblp()
    files = (pyblp.data.PETRIN_PRODUCTS_LOCATION, pyblp.data.PETRIN_AGENTS_LOCATION)
    products, agents = map(pd.read_csv, files)
    terms, traits = [*SIGMA, "I(-prices)", *BODIES], [*INCOMES, FAMILY]
    formulas = (LINEAR, " + ".join(terms), COSTS)
    # The micro moments' functions see only the demographics that are in the formula.
    columns = [*traits, "age", "fs", "mid", "high"]
    problem = pyblp.Problem(
        tuple(map(pyblp.Formulation, formulas)),
        products,
        pyblp.Formulation(" + ".join(["0", *columns])),
        agents,
        costs_type="log",
    )
    sigma, pi = np.diag([SIGMA.get(term, 0.0) for term in terms]), np.zeros((len(terms), len(columns)))
    for (term, trait), value in PI.items():
        pi[terms.index(term), columns.index(trait)] = value

    def cells(*names: str) -> Callable[..., np.ndarray]:
        """The product of these columns for each agent and option, the outside good first."""

        def compute(market: Any, goods: Any, people: Any) -> np.ndarray:
            values = np.ones((people.size, 1 + goods.size))
            for name in names:
                if name in columns:
                    values *= people.demographics[:, [columns.index(name)]]
                else:
                    values *= np.append(0, goods.X2[:, terms.index("1" if name == "inside" else name)])
            return values

        return compute

    survey = pyblp.MicroDataset("CEX", OBSERVATIONS, cells())
    conditions = {given: pyblp.MicroPart(given, survey, cells(given)) for _, given, _ in STATISTICS}
    moments = [
        pyblp.MicroMoment(
            f"{mean} | {given}",
            value,
            [pyblp.MicroPart(f"{mean} * {given}", survey, cells(mean, given)), conditions[given]],
            lambda parts: parts[0] / parts[1],
            lambda parts: [1 / parts[1], -parts[0] / parts[1] ** 2],
        )
        for mean, given, value in STATISTICS
    ]
    options = {
        "W_type": "clustered",
        "se_type": "clustered",
        "initial_update": True,
        "micro_moments": moments,
    }
    options["optimization"] = pyblp.Optimization("bfgs", {"gtol": 1e-4})
    options["iteration"] = pyblp.Iteration("squarem", {"atol": 1e-13})
    options |= _search(pyblp, search, None)
    return lambda: problem.solve(sigma, pi, **options).objective.item()
