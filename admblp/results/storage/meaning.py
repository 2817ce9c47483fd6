"""Columns and arguments that version 1 of the format read differently.

Most need no step here. `quantities` becomes a supply side's quantity only when a user's tables are first
read; `nesting_ids` and `endogenous` mean what they did.
"""

from typing import Any

from admblp.files.names import find_column


def keep_meaning(saved: dict[str, Any]) -> None:
    """Make explicit, in place, what a file of version 1 meant by its columns and arguments."""
    products = saved["products"]
    first = find_column(products["table"].columns, "ownership0")
    # Ownership came from firm_ids. A column that the model names is not read as ownership today either.
    if first and first.lower() not in repr(saved["model"]).lower():
        products["table"] = products["table"].rename(columns={first: f"unused_{first}"})
    # Every product was available to every agent.
    first = None if saved.get("agents") is None else find_column(saved["agents"].columns, "availability0")
    if first and first.lower() not in repr(saved["model"]).lower():
        saved["agents"] = saved["agents"].rename(columns={first: f"unused_{first}"})
