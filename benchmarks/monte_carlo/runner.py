"""Running a study's data sets in one process, which shares compilations, and keeping each as it ends."""

import json
import re
import sys
import time
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any
from urllib.parse import quote

from benchmarks.monte_carlo.study import Study

Record = dict[str, Any]


class StaleError(ValueError):
    """The saved rows of a case come from other options than it has now."""


def file_of(folder: Path, case: str) -> Path:
    """Where a case's records are kept, a line of JSON for each seed."""
    return folder / f"{quote(case, safe='=,')}.jsonl"


def _options(study: Study, case: str) -> str:
    return re.sub(r" at 0x[0-9a-f]+", "", repr(sorted(study.cases[case].items())))


def read(study: Study, folder: Path, case: str) -> dict[int, Record]:
    """A case's finished data sets, by seed."""
    path, records = file_of(folder, case), {}
    for line in path.read_text(encoding="utf-8").splitlines() if path.exists() else []:
        try:
            record = json.loads(line)
        except json.JSONDecodeError:
            # Cut short by an interruption: its seed is run again.
            continue
        if record["options"] != _options(study, case):
            raise StaleError(f"{path} was run with other options. Start again with --cases '{case}' --fresh.")
        records[record["seed"]] = record
    return dict(sorted(records.items()))


def _replicate(study: Study, case: str, seed: int) -> str:
    """One data set's record, as JSON. A failure is a record like any other."""
    record: Record = {"seed": seed, "options": _options(study, case), "rows": [], "error": None}
    began = time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            record["rows"] = list(study.replicate(seed, **study.cases[case]))
        except Exception as error:
            record["error"] = f"{type(error).__name__}: {error}"
    record |= {"seconds": time.perf_counter() - began, "warnings": [str(item.message) for item in caught]}
    return json.dumps(record, default=lambda value: value.item())


def run(
    study: Study,
    folder: Path,
    cases: Iterable[str],
    replications: int | Mapping[str, int],
    minutes: float | None = None,
    part: tuple[int, int] = (1, 1),
) -> int:
    """Run the data sets that `folder` lacks, starting none after `minutes`. Return how many are left.

    `part` (k, n) takes every n-th seed from the k-th, so that n processes can share a study.
    """
    deadline = time.monotonic() + 60 * (float("inf") if minutes is None else minutes)
    done = {case: read(study, folder, case) for case in cases}
    counts = replications if isinstance(replications, Mapping) else dict.fromkeys(done, replications)
    seeds = {case: range(part[0] - 1, counts[case], part[1]) for case in done}
    waiting = [(case, seed) for case in done for seed in seeds[case] if seed not in done[case]]
    for count, (case, seed) in enumerate(waiting):
        if time.monotonic() >= deadline:
            return len(waiting) - count
        if sys.stderr.isatty():
            print(f"\r\033[K{case}, seed {seed}: {count} of {len(waiting)} done", end="\r", file=sys.stderr)
        line = _replicate(study, case, seed)
        folder.mkdir(parents=True, exist_ok=True)
        with file_of(folder, case).open("a", encoding="utf-8") as file:
            # The newline comes first, so that a line that was cut short cannot spoil this one.
            file.write(f"\n{line}")
    return 0
