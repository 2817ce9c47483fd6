"""The output folder, in which only files that an earlier run wrote are ever replaced."""

import itertools
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from admblp.display.cautions import Caution, warn
from admblp.display.frames import in_percent, table_text
from admblp.display.spelling import printable
from admblp.errors import DataError, ModelError
from admblp.output.tables import is_posterior
from admblp.results.calibration import Calibration
from admblp.results.fit import Fit
from admblp.results.spreadsheets import write_table, write_workbook
from admblp.runtime.checkpoints import atomic

# Lists the files that the last run wrote.
RECORD = ".admblp-files"
FILES = ("result.admblp", "result.json", "summary.txt", "estimates.tex", "report.html", "tables.xlsx")
TABLES = ("estimates", "products", "draws")
Further = Mapping[str, pd.DataFrame]
COUNTERFACTUAL_TABLES = ("effects", "firms", "markets", "products", "groups")
# Excel files are slow to write, and longer tables are of little use in them.
WORKBOOK_ROWS = 100_000
PRINTED_MARKETS = 20


def _stem(name: str) -> str:
    return re.sub(r"\W+", "-", name).strip("-").lower()[:60] or "counterfactual"


def saved_result(path: Path) -> Path:
    """The file itself, or the one in an output folder."""
    if not path.is_dir():
        return path
    if not (path / "result.admblp").exists():
        raise DataError(f"{path} holds no result.admblp. Name the output of a fit; FRAC's is not saved.")
    return path / "result.admblp"


def _held(file: Path) -> bool:
    """Whether another program keeps the file from being replaced, as Excel does on Windows."""
    try:
        os.replace(file, file)
    except OSError as error:
        return isinstance(error, PermissionError)
    return False


class Folder:
    """Where a run's files go. Whatever would stop them being written is found before estimating."""

    def __init__(
        self, path: Path, inputs: Sequence[Path], counterfactuals: Iterable[str], further: Iterable[str] = ()
    ) -> None:
        self.path, self.written = path, list[str]()
        if len(set(stems := [_stem(name) for name in counterfactuals])) < len(stems):
            raise ModelError("Two counterfactuals would have the same file name. Give them distinct names.")
        tables = [*TABLES, *(f"{stem}-{table}" for stem in stems for table in COUNTERFACTUAL_TABLES)]
        tables += map(_stem, further)
        if len(set(tables)) < len(tables):
            raise ModelError("Two tables would have the same file name. Give them distinct names.")
        try:
            path.mkdir(parents=True, exist_ok=True)
            record = (path / RECORD).read_text("utf-8").splitlines() if (path / RECORD).exists() else []
        except OSError as error:
            raise DataError(
                f"Cannot use the output folder {path}: {error.strerror}. Choose another."
            ) from None
        if not os.access(path, os.W_OK):
            raise DataError(f"The output folder {path} is not writable. Choose another with --output.")
        self._earlier = [file for file in path.iterdir() if file.name in record]
        for file in [
            *self._earlier,
            *(path / name for name in [*FILES, *(f"{name}.csv" for name in tables)]),
        ]:
            if file.exists() and any(given.exists() and file.samefile(given) for given in inputs):
                raise DataError(
                    f"The output would replace the input {file}. Choose another folder with --output."
                )
            if file.exists() and file.name not in record:
                raise DataError(
                    f"The output would replace {file}, which admblp did not write. Choose another "
                    "folder with --output."
                )

    def claim(self, name: str) -> Path:
        """The path of a file that is about to be written: another, if that one is open in some program."""
        earlier = [file.name for file in self._earlier]
        if _held(wanted := self.path / name):
            others = (wanted.with_stem(f"{wanted.stem}.{number}") for number in itertools.count(2))
            name = next(file.name for file in others if not file.exists())
            text = f"{wanted} is open in another program, so this run's is {name}."
            warn([Caution("output-file-open", text)])
        self.written.append(name)
        with atomic(self.path / RECORD) as file:
            file.write("\n".join(dict.fromkeys([*self.written, *earlier])).encode())
        return self.path / name

    def clear(self) -> None:
        """Remove what is left of the earlier run, so that its numbers cannot be taken for this one's."""
        left = [file for file in self._earlier if file.name not in self.written]
        self._earlier = []
        for file in left:
            try:
                file.unlink(missing_ok=True)
            except PermissionError:
                self._earlier.append(file)
                text = f"{file} cannot be removed while it is open. It holds an earlier run's numbers."
                warn([Caution("output-file-open", text)])

    def text(self, name: str, text: str) -> None:
        with atomic(self.claim(name)) as file:
            file.write(f"{text.rstrip()}\n".encode())

    def tables(self, tables: Mapping[str, pd.DataFrame]) -> None:
        """Write each table as CSV, and all in one workbook, where ids such as 007 survive Excel."""
        for name, table in tables.items():
            write_table(table, self.claim(f"{name}.csv"))
        sheets = {name: table for name, table in tables.items() if len(table) <= WORKBOOK_ROWS}
        write_workbook(sheets, self.claim("tables.xlsx"))


def _products(fit: Fit) -> pd.DataFrame:
    """Each product's ids, and what the fit says of it. Costs need firms."""
    design = fit.design
    names = [
        name for name in ("market_ids", "product_ids", "firm_ids", "shares", "prices") if name in design.table
    ]
    table = design.table[names].assign(**fit.rows)
    if fit.converged and design.has_prices:
        table["own_elasticity"] = fit.own_elasticities()
        if design.supply or "firm_ids" in table:
            table["cost"] = fit.costs()
            table["markup"] = design.net_prices - table["cost"]
    return table


def result_tables(result: Any, outcomes: Mapping[str, Any], further: Further) -> dict[str, pd.DataFrame]:
    """The tables of a result and its counterfactuals, by the stems of their files."""
    tables = {"estimates": result.tidy().rename_axis("label").assign(converged=bool(result.converged))}
    if isinstance(result, Fit):
        tables["products"] = _products(result).rename_axis("row").reset_index()
    elif is_posterior(result):
        tables["draws"] = result.draws
    for name, outcome in outcomes.items():
        own = {table: getattr(outcome, table) for table in COUNTERFACTUAL_TABLES} | {
            "effects": _effects(outcome)
        }
        own["products"] = own["products"].rename_axis("row").reset_index()
        tables |= {f"{_stem(name)}-{title}": table for title, table in own.items() if table is not None}
    return tables | {_stem(title): table for title, table in further.items()}


def _effects(outcome: Any) -> pd.DataFrame:
    table = outcome.effects.to_frame("estimate") if outcome.intervals is None else outcome.intervals
    return table.rename_axis("effect")


def result_facts(result: Any, outcomes: Mapping[str, Any], further: Further | None = None) -> dict[str, Any]:
    """What `--json` prints of a result and its counterfactuals."""
    calibrated = isinstance(result, Calibration)
    gmm = isinstance(result, Fit) and not calibrated
    facts = {
        "estimator": "calibration"
        if calibrated
        else "gmm"
        if gmm
        else "sample"
        if is_posterior(result)
        else "frac",
        "method": result.method,
        "converged": bool(result.converged),
        "interrupted": bool(getattr(result, "interrupted", False)),
        "observations": result.observations,
        "markets": len(result.design.products.market_ids),
        "vcov": result.vcov,
    }
    if gmm:
        facts |= {
            "small_sample": bool(result.reference.words),
            "objective": result.objective,
            "j_test": result.j_test._asdict() | {"p": result.j_test.pvalue},
        }
    facts |= {
        "estimates": result.tidy(),
        "tables": {**getattr(result, "tables", {}), **(further or {})},
        "warnings": result.warnings,
        "warning_codes": [own.code for own in result.warnings],
    }
    facts["counterfactuals"] = {
        name: {
            "converged": outcome.converged,
            "failed": outcome.failed,
            "effects": _effects(outcome),
            "firms": outcome.firms,
            "warnings": outcome.warnings,
            "warning_codes": [own.code for own in outcome.warnings],
        }
        for name, outcome in outcomes.items()
    }
    return facts


def _readable(title: str, table: pd.DataFrame) -> tuple[str, pd.DataFrame]:
    if "market" in table.attrs:
        where = f"{title}, in market {table.attrs['market']}"
        return where, (100 * table).rename_axis("% of lost sales") if title.startswith("Diversion") else table
    if len(table) > 1 and "profit_change" in table:
        title += f": the rise pays in {(table['profit_change'] > 0).sum():,} of {len(table):,} markets"
    fractions = ("price_rise", "largest_rise", "critical_loss", "actual_loss")
    table = in_percent(table, {name: f"{name}, %" for name in fractions})
    return title, table.rename(columns=lambda name: name.replace("_", " "))


def readable(further: Further) -> dict[str, pd.DataFrame]:
    """Further tables for people: in percentages, under fuller titles, and without those by product."""
    return dict(_readable(title, own) for title, own in further.items() if own.index.name != "row")


def result_text(result: Any, outcomes: Mapping[str, Any], further: Further | None = None) -> str:
    """The summaries of a result and its counterfactuals."""
    parts = [f"== {name} ==\n{outcome.summary()}" for name, outcome in outcomes.items()]
    for title, table in readable(further or {}).items():
        shown = table.head(PRINTED_MARKETS) if title.startswith("Candidate market") else table
        cut = f"\nThe first {len(shown)} of {len(table):,} rows" * (len(shown) < len(table))
        parts.append(printable(f"== {title} ==\n{table_text(shown)}{cut}"))
    return "\n\n".join([result.summary(), *parts])
