"""Run a Monte Carlo study, resuming from what has been run before, and print its results."""

import argparse
import ast
import importlib
import re
from pathlib import Path

from benchmarks.monte_carlo.runner import StaleError, file_of, read, run
from benchmarks.monte_carlo.summary import describe, raw_rows, summarise

HERE = Path(__file__).parent


def studies() -> dict[str, str]:
    """The title of each file here that defines `STUDY`, found without importing it."""
    sources = {path.stem: path.read_text(encoding="utf-8") for path in sorted(HERE.glob("*.py"))}
    return {
        name: (ast.get_docstring(ast.parse(source)) or name).splitlines()[0]
        for name, source in sources.items()
        if re.search(r"^STUDY\b", source, re.MULTILINE)
    }


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("python -m benchmarks.monte_carlo", description=__doc__)
    parser.add_argument("study", nargs="?", choices=list(studies()), help="leave it out for a list")
    parser.add_argument("--cases", nargs="+", help="only these cases")
    parser.add_argument("--replications", type=int, help="data sets in each case")
    parser.add_argument("--minutes", type=float, help="start no data set after this long")
    parser.add_argument(
        "--part", nargs=2, type=int, default=[1, 1], metavar=("K", "N"), help="run part K of N"
    )
    action = parser.add_mutually_exclusive_group()
    action.add_argument("--report", action="store_true", help="run nothing; print the results so far")
    action.add_argument("--fresh", action="store_true", help="first discard these cases' saved rows")
    parser.add_argument("--converged", action="store_true", help="leave out estimates that did not converge")
    parser.add_argument("--output", type=Path, default=HERE / "results", help="the folder for raw rows")
    return parser


def main(arguments: list[str] | None = None) -> None:
    parser = _parser()
    options = parser.parse_args(arguments)
    if options.study is None:
        print("\n".join(f"{name:24}{title}" for name, title in studies().items()))
        return
    study = importlib.import_module(f"benchmarks.monte_carlo.{options.study}").STUDY
    cases, folder = options.cases or list(study.cases), options.output / options.study
    if unknown := [case for case in cases if case not in study.cases]:
        parser.error(f"no case is called {unknown[0]!r}; choose from {', '.join(map(repr, study.cases))}")
    if options.replications is not None and options.replications < 1:
        parser.error("--replications must be at least 1")
    if not 1 <= options.part[0] <= options.part[1] or (options.fresh and options.part[1] > 1):
        parser.error("--part K N needs K from 1 to N, and no --fresh, which would discard the other parts")
    counts = {case: options.replications or study.counts.get(case, study.replications) for case in cases}
    for case in cases if options.fresh else []:
        file_of(folder, case).unlink(missing_ok=True)

    try:
        run(study, folder, cases, counts, 0 if options.report else options.minutes, tuple(options.part))
    except StaleError as error:
        parser.error(str(error))
    except KeyboardInterrupt:
        print("Interrupted.")
    records = {
        case: {seed: record for seed, record in read(study, folder, case).items() if seed < counts[case]}
        for case in cases
    }
    summary = summarise(records, options.converged)
    print(describe(records, summary))
    if study.report and len(summary):
        print(f"\n{study.report(summary, raw_rows(records))}")
    if left := sum(counts[case] - len(own) for case, own in records.items()):
        print(f"\nIncomplete: {left} of {sum(counts.values())} data sets are left. Run it again to go on.")


if __name__ == "__main__":
    main()
