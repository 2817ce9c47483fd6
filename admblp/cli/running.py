"""What `admblp fit` and `admblp check` do, in order."""

import textwrap
from collections.abc import Callable
from typing import Any

from admblp.cli.conduct import TABLES
from admblp.cli.console import INTERRUPTED, NOT_CONVERGED, as_json, say
from admblp.cli.mergers import further_tables, further_titles
from admblp.cli.model_file import Job
from admblp.cli.output import Folder, readable, result_facts, result_tables, result_text
from admblp.cli.study import Study
from admblp.display.summaries import warnings_text
from admblp.errors import DataError, ModelError
from admblp.output.tables import compare


def run_fit(job: Job, json: bool, quiet: bool) -> int:
    """Estimate, write the output folder and print the result. Returns the exit code."""
    tell: Callable[[str], None] = (lambda text: None) if quiet else say
    study = Study(job)
    facts = study.describe()
    titles = [*further_titles(job), *(TABLES if study.comparison else ())]
    folder = Folder(job.folder, job.inputs, study.counterfactuals, titles)
    tell(
        f"{'Estimating' if study.calibration is None else 'Calibrated'} {len(facts['parameters'])} "
        f"parameters from {facts['observations']:,} products in {facts['markets']:,} market"
        + "s"
        * (facts["markets"] != 1)
    )
    result = study.estimate(False if quiet else None)
    # The estimate is the costly part, so it is kept before anything else can fail.
    if study.estimator != "frac":
        result.save(folder.claim("result.admblp"))
    folder.clear()
    interrupted = getattr(result, "interrupted", False)
    outcomes: dict[str, Any] = {}
    errors = []
    for name, changes in study.counterfactuals.items() if result.converged else ():
        tell(f"Counterfactual: {name}")
        try:
            outcomes[name] = result.counterfactual(**changes)
        except (DataError, ModelError) as error:
            errors.append(f"Counterfactual '{name}': {error}")
    more = {}
    try:
        more = further_tables(job, result, study.counterfactuals) if result.converged else {}
    except (DataError, ModelError) as error:
        errors.append(str(error))
    test = None
    try:
        test = result.compare_conduct(**study.comparison) if study.comparison and result.converged else None
    except (DataError, ModelError) as error:
        errors.append(f"The comparison of conduct: {error}")
    tested = {title: getattr(test, name) for title, name in TABLES.items() if test}

    text = result_text(result, outcomes, more) + (f"\n\n== Conduct ==\n{test.summary()}" if test else "")
    said = {"conduct": {"confidence_set": test.confidence_set(), "warnings": test.warnings}} if test else {}
    data = as_json(result_facts(result, outcomes, more | tested) | said)
    folder.text("summary.txt", text)
    folder.text("result.json", data)
    print(data if json else text, flush=True)
    if interrupted:
        again = (
            "the same command" if "checkpoint" in study.options else "--start with it and another --output"
        )
        say(f"Interrupted. The work so far is in {folder.path / 'result.admblp'}. To go on, use {again}.")
        return INTERRUPTED

    tell(f"Writing to {folder.path}")
    folder.text("estimates.tex", compare(result).to_latex())
    folder.tables(result_tables(result, outcomes, more | tested))
    if job["output"].get("report", True):
        from admblp.output.report import write_report

        options = {key: job["output"][key] for key in ("title", "market") if key in job["output"]}
        write_report(
            result,
            folder.claim("report.html"),
            counterfactuals=outcomes,
            tables=readable(more),
            conduct=test,
            **options,
        )
    if errors:
        raise ModelError(f"{' '.join(errors)} The estimates are in {folder.path}.")
    if not result.converged:
        skipped = ", and no counterfactual was run" * bool(study.counterfactuals)
        say(f"NOT CONVERGED: the numbers are not estimates{skipped}. The summary's warnings say why.")
        return NOT_CONVERGED
    if failed := [name for name, outcome in outcomes.items() if not outcome.converged]:
        say(
            f"NOT CONVERGED: some markets have no equilibrium in {', '.join(failed)}. The summary names them."
        )
        return NOT_CONVERGED
    return 0


def run_check(job: Job, json: bool) -> int:
    """Check the data and the model, and print what they hold."""
    facts = Study(job).describe()
    if json:
        print(as_json(facts))
        return 0
    lines = [
        f"{facts['observations']:,} products in {facts['markets']:,} market{'s' * (facts['markets'] != 1)}"
    ]
    for key in ("products_per_market", "agents_per_market", "inside_share"):
        low, median, high = (
            f"{value:,.4g}" if value < 1 else f"{value:,.0f}" for value in facts[key].values()
        )
        span = low if low == high else f"{low} to {high}, median {median}"
        lines.append(f"{key.replace('_', ' ').capitalize()}: {span}")
    for key in ("parameters", "endogenous", "moments", "counterfactuals"):
        line = f"{key.capitalize()} ({len(facts[key])}): {', '.join(facts[key]) or 'none'}"
        lines.append(textwrap.fill(line, 100, subsequent_indent="  ", break_long_words=False))
    parts = ["\n".join(lines), *[warnings_text(facts["warnings"])] * bool(facts["warnings"])]
    print("\n\n".join([*parts, "The data and the model passed every check."]))
    return 0
