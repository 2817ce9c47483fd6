"""Where one-step GMM ends, and after how many evaluations, from three kinds of starting values.

    python -m benchmarks.starts [case ...]

"plain" is the guess that ignores FRAC, "FRAC" is `start=problem.frac()`, and "automatic" is no `start`. The
weights do not depend on the start, so that objectives can be compared. For the simulated
cases the figures are means over 20 data sets.
"""

import sys
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

import admblp
from admblp.estimation.frac.start import guess
from admblp.estimation.starting.starts import plain_guess
from admblp.simulation import chia
from admblp.simulation.salanie_wolak import salanie_wolak
from benchmarks import markets, models, petrin_case

Case = Iterator[tuple[admblp.Problem, dict[str, Any]]]
SEEDS = range(20)
CLUSTERED = admblp.Vcov(cluster="clustering_ids")


def nevo() -> Case:
    yield models.nevo_problem(), {}


def autos() -> Case:
    yield models.autos_problem(), {"vcov": CLUSTERED}


def petrin() -> Case:
    problem = petrin_case.petrin_problem()
    options: Any = {"vcov": CLUSTERED, "moments": petrin_case.petrin_moments()}
    yield (
        problem,
        options | {"weights": problem.evaluate(petrin_case.PUBLISHED, weights="start", **options).weights},
    )


def scanner() -> Case:
    for seed in SEEDS:
        products, agents = markets.scanner([20] * 50, 100, seed)
        yield admblp.Problem(products, agents=agents, **markets.MODEL), {}


CASES: dict[str, Callable[[], Case]] = {
    "nevo": nevo,
    "autos": autos,
    "petrin": petrin,
    "salanie_wolak": lambda: ((salanie_wolak(seed, draws=100).problem(), {}) for seed in SEEDS),
    "chia": lambda: ((chia(seed).problem(), {}) for seed in SEEDS),
    "scanner": scanner,
}


def compare(problem: admblp.Problem, options: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """A row for each kind of start. Equal starts share one fit."""
    design, fits = problem._design, {}
    starts = {"plain": plain_guess(design).start, "automatic": guess(design).start}
    try:
        starts["FRAC"] = problem.frac().as_start()
    except admblp.ModelError as error:
        print(f"FRAC is refused: {error}")
    for name, start in starts.items():
        start = {label: start[label] for label in design.nonlinear_labels}
        if (key := tuple(start.values())) not in fits:
            fits[key] = problem.fit("1s", start=start, progress=False, **options)
        fit = fits[key]
        yield {
            "start": name,
            "objective": fit.objective,
            "evaluations": fit.evaluations,
            "converged": fit.converged,
        }


def main(names: list[str]) -> None:
    for name in names or CASES:
        tables = [pd.DataFrame(compare(*each)).set_index("start") for each in CASES[name]()]
        table = pd.concat(
            each.assign(lowest=np.isclose(each["objective"], each["objective"].min())) for each in tables
        )
        print(
            f"{name}\n{table.groupby('start', sort=False).mean().to_string(float_format='{:.7g}'.format)}\n",
            flush=True,
        )


if __name__ == "__main__":
    main(sys.argv[1:])
