"""What a study is. Each file here that defines `STUDY` is one."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

Row = dict[str, Any]


@dataclass(frozen=True)
class Study:
    """Cases, each run on the data sets of seeds 0, 1, 2, ...

    Attributes:
        replicate: `replicate(seed, **options)` gives the rows of one data set, and takes all its randomness
            from the seed. A row has `label`, `estimate` and `truth`. It may have `variant`, `converged`,
            `se`, the ends `low` and `high` of a 95% interval, and further numbers, which are averaged.
        cases: The options of each case, by name.
        replications: How many data sets a case has by default.
        counts: The cases that have another number by default.
        report: `report(summary, raw)` gives text to print below the standard table.
    """

    replicate: Callable[..., list[Row]]
    cases: Mapping[str, Mapping[str, Any]] = field(default_factory=lambda: {"default": {}})
    replications: int = 100
    report: Callable[[pd.DataFrame, pd.DataFrame], str] | None = None
    counts: Mapping[str, int] = field(default_factory=dict)


def rows(result: Any, truth: Any, *, variant: str = "", **further: Any) -> list[Row]:
    """A row for each label of `truth`, from a result's `params`, `se` and `converged`.

    `further` adds or replaces entries. Each is one number, or numbers by label.
    """
    entries = {"estimate": result.params, "truth": truth, "converged": getattr(result, "converged", True)}
    if "se" not in further and hasattr(result, "se"):
        entries["se"] = result.se
    return [
        {"variant": variant, "label": label}
        | {
            name: value[label] if isinstance(value, Mapping | pd.Series) else value
            for name, value in (entries | further).items()
        }
        for label in dict(truth)
    ]
