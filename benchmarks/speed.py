"""Whole fits beside PyBLP: `python -m benchmarks.speed [case ...] [--device gpu]`.

Petrin's model takes PyBLP a quarter of an hour, so it runs only when named.
"""

import argparse
import importlib
import os
import sys
from collections.abc import Sequence
from typing import Any

from benchmarks import cases, models
from benchmarks.timing import apart, seconds

TITLES = {
    "nevo": "Nevo's cereal, one step",
    "markets": "1,000 markets × 25 × 200, one step",
    "distance": "200 markets × 30 × 500 with distance, one step",
    "autos": "BLP's automobiles with supply, two steps",
    "petrin": "Petrin's minivans with micro moments, two steps",
}
USUAL = ["nevo", "markets", "autos"]


def _case(name: str, side: str) -> Any:
    module = importlib.import_module("benchmarks.petrin_case") if name == "petrin" else cases
    return getattr(module, f"{name}_{side}")


def ours(name: str, device: str | None) -> dict[str, float]:
    run = _case(name, "ours")(device)
    first, objective = seconds(run)
    return {"first": first, "compiled": seconds(run, 7 if first < 8 else 3)[0], "objective": objective}


def theirs(name: str, search: bool) -> tuple[float, float]:
    return seconds(_case(name, "theirs")(search))


def starts() -> dict[str, float]:
    problem = models.nevo_problem()
    time, fit = seconds(lambda: problem.fit("1s", starts=50))
    best = fit.optima.iloc[0]
    return {"seconds": time, "objective": float(best["objective"]), "reached": int(best["starts"])}


def compare(
    name: str, device: str | None = None, pythons: Sequence[str] = (sys.executable,)
) -> dict[str, Any]:
    """Time one case in both libraries, PyBLP with the BLAS threads that evaluate its objective soonest."""
    counts = sorted({1, os.cpu_count() or 1})
    threads = min(counts, key=lambda count: apart("benchmarks.speed:theirs", name, False, threads=count)[0])
    time, objective = apart("benchmarks.speed:theirs", name, True, threads=threads)
    for python in reversed(pythons):
        mine = apart("benchmarks.speed:ours", name, device, python=python)
        same = abs(mine["objective"] - objective) <= 1e-4 * objective
        print(
            f"{TITLES[name]}, JAX {apart('benchmarks.timing:jax_version', python=python)}: PyBLP {time:.1f} "
            f"s (BLAS threads: {threads}); first call {mine['first']:.2f} s ({time / mine['first']:.1f}×); "
            f"compiled {mine['compiled']:.3f} s ({time / mine['compiled']:.0f}×); objectives "
            f"{objective:.7g} and {mine['objective']:.7g}{'' if same else ' DIFFER'}",
            flush=True,
        )
    if name == "nevo":
        many = apart("benchmarks.speed:starts")
        print(
            f"  50 starts, compilation included: {many['seconds']:.1f} s; {many['reached']} reach "
            f"{many['objective']:.7g}"
        )
    return mine | {"title": TITLES[name], "pyblp": time, "same": same}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=USUAL, help=f"any of {', '.join(TITLES)}")
    parser.add_argument("--device", choices=["cpu", "gpu"])
    parser.add_argument(
        "--python", action="append", default=[sys.executable], help="also time admblp in this one"
    )
    arguments = parser.parse_args()
    results = [compare(name, arguments.device, arguments.python) for name in arguments.cases]
    raise SystemExit(
        0 if all(result["same"] for result in results) else "The libraries reached different optima."
    )


if __name__ == "__main__":
    main()
