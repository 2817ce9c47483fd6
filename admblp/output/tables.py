"""Several results side by side."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from admblp.display import typesetting
from admblp.display.spelling import printable
from admblp.display.typesetting import figures
from admblp.errors import ModelError, require_choice
from admblp.gmm.estimates import shown_objective
from admblp.gmm.labels import find_label
from admblp.results.calibration import Calibration
from admblp.results.spreadsheets import write_table, write_workbook
from admblp.runtime.checkpoints import atomic

Selection = str | Sequence[str] | Mapping[str, str] | None
ESTIMATORS = {"1s": "One-step", "2s": "Two-step", "iterated": "Iterated", "cue": "CUE"}
STARS = (0.1, 0.05, 0.01)
# How each statistic is printed.
FORMATS = {"Objective": ".5g", "Hansen's J": ".5g", "p-value of J": ".3f", "Largest R-hat": ".3f"}


def named(results: Any) -> dict[str, Any]:
    """One result, a list or a mapping of them, by name."""
    if not isinstance(results, Mapping):
        several = isinstance(results, Iterable) and not isinstance(results, str)
        results = {f"({k})": result for k, result in enumerate(results if several else [results], 1)}
    found = {str(name): result for name, result in results.items()}
    if not found or len(found) < len(results):
        raise ModelError("Give at least one result, and each its own name.")
    for name, result in found.items():
        if not hasattr(result, "tidy"):
            raise ModelError(
                f"Result {name} is a {type(result).__name__}. Give a fit, a posterior or a FRAC result."
            )
    return found


def is_posterior(result: Any) -> bool:
    """Whether the result is a sample, whose intervals are credible ones."""
    return hasattr(result, "draws")


def held(result: Any) -> list[str]:
    """The parameters that were not estimated: given, or set to zero by FRAC."""
    return [*result.fixed, *getattr(result, "dropped", ())]


def select(known: Iterable[str], labels: Selection) -> dict[str, str]:
    """The labels to show, with the name that each is shown under. By default all, grouped by kind."""
    every = list(dict.fromkeys(known))
    if labels is None:
        kinds = [label.partition("[")[0] for label in every]
        labels = sorted(every, key=lambda label: kinds.index(label.partition("[")[0]))
    if isinstance(labels, Mapping):
        chosen = {find_label(label, every, "labels"): str(name) for label, name in labels.items()}
    else:
        found = [
            find_label(label, every, "labels") for label in ([labels] if isinstance(labels, str) else labels)
        ]
        chosen = dict(zip(found, found, strict=True))
    if not chosen:
        raise ModelError("labels is empty. Name at least one parameter, or leave it out to show all.")
    return chosen


def _statistics(result: Any) -> dict[str, Any]:
    found: dict[str, Any] = {"Estimator": "FRAC"}
    if is_posterior(result):
        found = {"Estimator": "LTE", "Draws": len(result.draws)}
        found["Largest R-hat"] = result.diagnostics["r_hat"].max()
    elif isinstance(result, Calibration):
        found = {"Estimator": "Calibration"}
    elif hasattr(result, "objective"):
        found = {"Estimator": ESTIMATORS[result.method], "Objective": shown_objective(result)}
        found["Moments"] = len(result.moment_labels)
        if result.j_test.df > 0 and np.isfinite(result.j_test.statistic):
            found |= {"Hansen's J": result.j_test.statistic, "p-value of J": result.j_test.pvalue}
    if (design := getattr(result, "design", None)) is not None:
        found |= {"Observations": len(design.table), "Markets": len(design.products.market_ids)}
        found |= {"Fixed effects": "yes"} if design.spec.absorb else {}
    else:
        found["Observations"] = result.observations
    return found | {"Converged": "yes" if result.converged else "NO"}


def _uncertainty(result: Any, intervals: bool) -> str:
    if isinstance(result, Calibration):
        return "the ranges of a calibration, which have no level" if intervals else "no standard errors"
    if is_posterior(result) and result.efficient:
        return "credible intervals" if intervals else "posterior standard deviations"
    words = "confidence intervals" if intervals else "standard errors"
    corrected = ", corrected for a small sample" * bool(
        hasattr(result, "reference") and result.reference.words
    )
    return f"{'sandwich ' * is_posterior(result)}{words}, {result.vcov}{corrected}"


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """A table of results. It prints as text, and shows as HTML in a notebook."""

    grid: typesetting.Grid
    _sheets: dict[str, pd.DataFrame]

    def to_text(self) -> str:
        """Plain text."""
        return typesetting.as_text(self.grid)

    def to_markdown(self) -> str:
        """A pipe table and its notes."""
        return typesetting.as_markdown(self.grid)

    def to_latex(self) -> str:
        """A booktabs `tabular`, or a `longtable` if it would not fit on a page."""
        return typesetting.as_latex(self.grid)

    def to_html(self) -> str:
        """An HTML fragment."""
        return typesetting.fragment(typesetting.html_table(self.grid))

    def to_frame(self) -> pd.DataFrame:
        """The unrounded numbers, with a row for each parameter of each result."""
        return self._sheets["Estimates"].copy()

    def save(self, path: str | os.PathLike) -> None:
        """Write a .txt, .md, .tex, .html, .csv or .xlsx file."""
        texts = {
            ".txt": lambda: self.to_text() + "\n",
            ".md": self.to_markdown,
            ".tex": self.to_latex,
            ".html": lambda: typesetting.page("Estimates", typesetting.html_table(self.grid)),
        }
        require_choice("file type", suffix := Path(path).suffix.lower(), [*texts, ".csv", ".xlsx"])
        if suffix == ".xlsx":
            write_workbook(self._sheets, path)
        elif suffix == ".csv":
            write_table(self._sheets["Estimates"], path)
        else:
            with atomic(path) as file:
                file.write(texts[suffix]().encode())

    def __repr__(self) -> str:
        return printable(self.to_text())

    _repr_html_ = to_html


def estimates_of(results: Mapping[str, Any], labels: Selection, level: float) -> pd.DataFrame:
    """A row for each chosen parameter of each result that has it, in the order of the parameters."""
    # Under weights that are not efficient, a posterior's own spread is no guide to the sampling error.
    tables = {
        name: result.sandwich(level).drop(columns="p")
        if is_posterior(result) and not result.efficient
        else result.tidy(level)
        for name, result in results.items()
    }
    chosen = select((label for table in tables.values() for label in table.index), labels)
    return pd.DataFrame(
        {"result": name, "label": label, "name": shown}
        | {
            key: table[key][label] if key in table else np.nan
            for key in ("estimate", "se", "p", "lower", "upper")
        }
        | {"fixed": label in held(results[name]), "converged": bool(results[name].converged)}
        for label, shown in chosen.items()
        for name, table in tables.items()
        if label in table.index
    )


def _cells(row: Any, digits: int | None, intervals: bool, stars: bool) -> tuple[str, str]:
    estimate, se, lower, upper = figures([row.estimate, row.se, row.lower, row.upper], row.se, digits)
    if row.fixed:
        return estimate, "(fixed)"
    marks = "*" * sum(row.p < size for size in STARS) if stars and row.converged else ""
    return estimate + marks, f"[{lower}, {upper}]" if intervals else f"({se})"


def _footer(statistics: list[dict[str, Any]]) -> list[list[Any]]:
    order = [
        "Estimator",
        "Fixed effects",
        "Observations",
        "Markets",
        "Moments",
        "Draws",
        *FORMATS,
        "Converged",
    ]
    return [
        [key, *(own.get(key, "no" if key == "Fixed effects" else None) for own in statistics)]
        for key in order
        if any(key in own for own in statistics)
    ]


def _printed(key: str, value: Any) -> str:
    if value is None or isinstance(value, str):
        return value or ""
    if key == "p-value of J":
        return typesetting.p_value(value)
    return "n/a" if np.isnan(value) else format(value, FORMATS.get(key, ","))


def _notes(results: Mapping[str, Any], intervals: bool, level: float, stars: bool) -> list[str]:
    users: dict[str, list[str]] = {}
    for name, result in results.items():
        users.setdefault(_uncertainty(result, intervals), []).append(name)
    kinds = [words + f" for {', '.join(names)}" * (len(users) > 1) for words, names in users.items()]
    where = f"In brackets, at {100 * level:g}%" if intervals else "In parentheses"
    notes = [f"{where}: {'; '.join(kinds)}."]
    if any(map(is_posterior, results.values())):
        notes.append("LTE is the Laplace-type estimator: the mean of the quasi-posterior.")
    if stars:
        notes.append(
            "Stars: * p < 0.1, ** p < 0.05, *** p < 0.01; none for posteriors or without convergence."
        )
    if (stars or intervals) and any(
        getattr(getattr(result, "reference", None), "pivots", None) for result in results.values()
    ):
        notes.append("A sigma near zero is tested through its square, and not by estimate / standard error.")
    return notes


def compare(
    results: Any,
    *,
    labels: Selection = None,
    digits: int | None = None,
    intervals: bool = False,
    level: float = 0.95,
    stars: bool = False,
) -> Comparison:
    """Put fits, posteriors and FRAC results side by side. Every format marks those that did not converge.

    Args:
        results: One result, a list, or `{column name: result}`.
        labels: The parameters to show, in order: a list, or `{label: name to show}`.
        digits: Decimals. Default: three, or more where a standard error needs them.
        intervals: Show intervals at `level` in place of standard errors.
        stars: Mark p-values below 0.1, 0.05 and 0.01.
    """
    if digits is not None and (not isinstance(digits, int | np.integer) or digits < 0):
        raise ModelError(f"digits is a number of decimals, such as 3, not {digits!r}.")
    results = named(results)
    frame, body = estimates_of(results, labels, level), []
    for _, rows in frame.groupby("label", sort=False):
        cells = {row.result: _cells(row, digits, intervals, stars) for row in rows.itertuples()}
        above, below = zip(*(cells.get(name, ("", "")) for name in results), strict=True)
        body += [[rows["name"].iloc[0], *above], ["", *below]]
    footer = _footer([_statistics(result) for result in results.values()])
    failed = [name for name, result in results.items() if not result.converged]
    warnings = [(name, text) for name, result in results.items() for text in result.warnings]
    grid = typesetting.Grid(
        header=["", *(name + " NOT CONVERGED" * (name in failed) for name in results)],
        blocks=[body, [[key, *(_printed(key, value) for value in values)] for key, *values in footer]],
        alerts=[f"NOT CONVERGED: {', '.join(failed)}. Those numbers are not estimates."] * bool(failed),
        notes=_notes(results, intervals, level, stars),
        warnings=[f"Warning for {name}: {text}" for name, text in warnings],
    )
    sheets = {
        "Estimates": frame,
        "Statistics": pd.DataFrame(footer, columns=["statistic", *results], dtype=object),
        "Notes": pd.DataFrame(
            {"note": [*grid.alerts, *_notes(results, False, level, False), *grid.warnings]}
        ),
    }
    return Comparison(grid, sheets)
