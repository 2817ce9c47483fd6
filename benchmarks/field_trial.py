"""A default fit and a merger for each of many ordinary specifications, against the best of 30 starts.

    python -m benchmarks.field_trial [--file FILE] [--again] [PATTERN ...]

Patterns such as "tuna-*" choose among `specifications.CASES`. Each result is added to FILE as it comes, and
what is there already is not run again. The juice and tuna data need BAYESM: see `panels`.

`gap` is how far the default's first-step objective is above the lowest that any search converged to, in units
of a chi-squared variable, so that a gap of g is about √g standard errors. The best optimum counts as reached
if it is below 0.01. `cost` is the default's evaluations over those of a single search.
"""

import argparse
import json
import signal
import time
import warnings
from fnmatch import fnmatch
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks import panels
from benchmarks.specifications import CASES, MERGERS, Case

STARTS = 30
REACHED = 0.01
SECONDS = 1800  # a case that takes longer, with its 30 starts, has hung
ABSURD = 10.0  # a mean relative change in prices


def _first_step(fit: Any) -> float:
    """The lowest first-step objective that a search converged to."""
    return float(fit.optima.loc[fit.optima["converged"].astype(bool), "objective"].min())


def _gap(problem: Any, fit: Any, options: dict[str, Any]) -> dict[str, float]:
    if fit.optima is None:
        # One search is all that the default makes of a model that has a single minimum.
        return {"gap": 0.0, "cost": 1.0}
    single = problem.fit(starts=1, **options)
    many = problem.fit("1s", starts=STARTS, **options)
    if single.interrupted or many.interrupted:
        raise KeyboardInterrupt
    unit = np.trace(many.weights @ sum(many.noise.values())) * many.observations / len(many.weights)
    excess = _first_step(fit) - np.fmin(_first_step(many), _first_step(fit))
    return {"gap": excess / unit, "cost": fit.evaluations / single.evaluations}


def _merger(fit: Any, case: Case) -> dict[str, Any]:
    begun = time.perf_counter()
    try:
        merger = fit.counterfactual(firm_ids=MERGERS[case.data])
    except ValueError as error:
        return {"merger": "refused", "reason": str(error)}
    change = float(merger.effects["mean_price_change"])
    absurd = abs(change) > ABSURD or bool((merger.prices <= 0).any())
    state = "ABSURD" if absurd else "solved" if merger.converged else f"{len(merger.failed)} markets unsolved"
    return {"merger": state, "merger_seconds": time.perf_counter() - begun, "price_change": change}


def run(case: Case) -> dict[str, Any]:
    """One row of the report."""
    row: dict[str, Any] = {}
    try:
        options = case.options() | {"progress": False}
        problem, begun = case.problem(), time.perf_counter()
        fit = problem.fit(**options)
        if fit.interrupted:
            raise KeyboardInterrupt
        row |= {"status": "converged" if fit.converged else fit.warnings[0].code}
        row |= {"seconds": time.perf_counter() - begun, "evaluations": fit.evaluations}
        row |= {"warnings": [warning.code for warning in fit.warnings]}
        row |= _merger(fit, case)
        row |= _gap(problem, fit, options)
    except TimeoutError:
        row["status"] = "HUNG"
    except Exception as error:
        row |= {"status": "CRASHED", "reason": repr(error)}
    return row


def _expire(*_: Any) -> None:
    raise TimeoutError


def report(rows: dict[str, dict[str, Any]]) -> str:
    columns = ["status", "seconds", "evaluations", "cost", "gap", "merger", "merger_seconds", "price_change"]
    table = pd.DataFrame.from_dict(rows, orient="index").reindex(columns=columns)
    reached = (table["status"] == "converged") & (table["gap"] < REACHED)
    broken = table["status"].isin(["HUNG", "CRASHED"]) | (table["merger"] == "ABSURD")
    return (
        f"{table.to_string(float_format='{:.3g}'.format)}\n\n{reached.sum()} of {len(table)} converged to "
        f"the best optimum; {broken.sum()} hung, crashed or gave an absurd figure."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("patterns", nargs="*", default=["*"])
    parser.add_argument("--file", type=Path, default=Path("field-trial.jsonl"))
    parser.add_argument("--again", action="store_true", help="run cases that are in the file already")
    given = parser.parse_args()
    if not (names := [name for name in CASES if any(fnmatch(name, pattern) for pattern in given.patterns)]):
        parser.error(f"No case matches. They are: {', '.join(CASES)}")
    lines = given.file.read_text().splitlines() if given.file.exists() else []
    rows = dict(map(json.loads, lines))
    signal.signal(signal.SIGALRM, _expire)
    warnings.simplefilter("ignore", UserWarning)
    warnings.simplefilter("error", RuntimeWarning)
    for name in names:
        if name in rows and not given.again:
            continue
        if CASES[name].data in ("juice", "stores", "tuna") and not panels.available():
            print(f"{name}: skipped, as BAYESM is not set")
            continue
        signal.alarm(SECONDS)
        begun = time.process_time()
        rows[name] = run(CASES[name]) | {"cpu_seconds": time.process_time() - begun}
        signal.alarm(0)
        with given.file.open("a") as file:
            file.write(json.dumps([name, rows[name]]) + "\n")
        print(f"{name}: {rows[name]['status']}", flush=True)
    print(report({name: rows[name] for name in names if name in rows}))


if __name__ == "__main__":
    main()
