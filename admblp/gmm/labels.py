"""Parameter labels, whose look-ups ignore spaces."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from admblp.errors import DataError, ModelError, listing, suggestion


def squeeze(label: object) -> str:
    """A label without its spaces."""
    return "".join(str(label).split())


class Labels(pd.Index):
    """An index in which `pi[prices, income]` finds `pi[prices,income]`."""

    def _spelt(self, key: Any) -> Any:
        if not isinstance(key, str) or super().__contains__(key):
            return key
        return next((label for label in self if squeeze(label) == squeeze(key)), key)

    def __contains__(self, key: Any) -> bool:
        return super().__contains__(self._spelt(key))

    def get_loc(self, key: Any) -> Any:
        return super().get_loc(self._spelt(key))

    def get_indexer(self, target: Any, *args: Any, **kwargs: Any) -> Any:
        return super().get_indexer([self._spelt(key) for key in target], *args, **kwargs)


def label_index(labels: Iterable[str]) -> pd.Index:
    """An index of `labels` whose look-ups ignore spaces."""
    return Labels._simple_new(np.array(list(labels), dtype=object))


def find_label(label: object, known: Sequence[str], where: str) -> str:
    """The known label that `label` spells. `where` names the argument in the error."""
    for candidate in known:
        if squeeze(candidate) == squeeze(label):
            return candidate
    raise ModelError(f"Unknown parameter '{label}' in {where}. {suggestion(squeeze(label), known)}")


def by_label(values: Any, known: Sequence[str], where: str) -> dict[str, Any]:
    """A mapping or Series from labels, with each label spelt as in `known`."""
    if values is None:
        return {}
    if not isinstance(values, Mapping | pd.Series):
        example = f"{{'{known[0]}': ...}}" if known else "{}"
        raise ModelError(f"{where} must map labels to values, as in {example}, not {type(values).__name__}.")
    found = {}
    for spelling, value in values.items():
        if (label := find_label(spelling, known, where)) in found:
            raise ModelError(f"{where} gives '{label}' twice. Keep one.")
        found[label] = value
    return found


def numbers_by_label(values: Any, known: Sequence[str], where: str) -> dict[str, float]:
    """As `by_label`, for finite numbers."""
    found = {}
    for label, value in by_label(values, known, where).items():
        try:
            found[label] = float(value)
        except (TypeError, ValueError):
            found[label] = np.nan
        if not np.isfinite(found[label]):
            raise ModelError(f"{where} gives '{label}' the value {value!r}. Give it one finite number.")
    return found


class ByLabel(Mapping):
    """Parameter values (K,), which may be traced, as a mapping from their labels."""

    def __init__(self, labels: Sequence[str], values: Any) -> None:
        self._labels, self._values = list(labels), values

    def __getitem__(self, label: str) -> Any:
        return self._values[self._labels.index(find_label(label, self._labels, "the parameters"))]

    def __contains__(self, label: object) -> bool:
        return label in label_index(self._labels)

    def __iter__(self) -> Any:
        return iter(self._labels)

    def __len__(self) -> int:
        return len(self._labels)


def aligned(given: Any, index: pd.Index, name: str) -> Any:
    """A Series or DataFrame in the order of `index`. Anything else goes by position, and is left as it is."""
    if not isinstance(given, pd.Series | pd.DataFrame) or given.index.equals(index):
        return given
    if not (given.index.is_unique and index.is_unique):
        cause = "an index repeats labels"
    elif len(lacking := index[~index.isin(given.index)]):
        cause = f"it lacks {listing(lacking)}"
    else:
        return given.reindex(index)
    raise DataError(
        f"The index of {name} does not match the rows': {cause}. Give it the same index as the table, or "
        "pass `.to_numpy()` to pair them by position."
    )
