"""Columns and arguments that version 1 of the format read differently."""

from typing import Any


def keep_meaning(saved: dict[str, Any]) -> None:
    """Make explicit, in place, what a file of version 1 meant by its columns and arguments."""
