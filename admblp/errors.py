"""The two errors that bad input raises, and helpers that word them."""

import datetime
import difflib
from collections.abc import Iterable


class DataError(ValueError):
    """The data cannot be used as they are. The message names the place and the remedy."""


class ModelError(ValueError):
    """The model or an option is wrong. The message names the cause and the remedy."""


def _text(item: object) -> str:
    return str(item).removesuffix(" 00:00:00") if isinstance(item, datetime.datetime) else str(item)


def listing(items: Iterable[object], most: int = 5) -> str:
    """The first few items, and how many more there are."""
    every = list(items)
    shown = ", ".join(map(_text, every[:most]))
    return shown if len(every) <= most else f"{shown} and {len(every) - most:,} more"


def suggestion(name: object, known: Iterable[object]) -> str:
    """A sentence that offers the nearest known name, or else lists them."""
    names = {str(item).lower(): str(item) for item in known}
    nearest = difflib.get_close_matches(str(name).lower(), names, n=1)
    if nearest:
        return f"Did you mean '{names[nearest[0]]}'?"
    return f"The choices are: {listing(names.values(), 15)}."


def require_choice(option: str, value: object, choices: Iterable[object]) -> None:
    """Raise a ModelError unless `value` is one of `choices`."""
    known = list(choices)
    if value not in known:
        raise ModelError(f"Unknown {option} {value!r}. {suggestion(value, known)}")
