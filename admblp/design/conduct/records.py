"""Models of conduct as plain values, the way that model files and saved results hold them."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np
import pandas as pd

from admblp.design.conduct.models import MODELS, Conduct, Custom, Estimated
from admblp.errors import ModelError, listing, require_choice

# The key of a table that stands for an `Estimated` weight, and holds its start.
ESTIMATE = "estimate"


def record(conduct: Conduct) -> dict[str, Any]:
    """Its "model" and its arguments. Of a user's function only the name is kept."""
    name = next((key for key, kind in MODELS.items() if isinstance(conduct, kind)), "custom")
    return {"model": name} | {key: _plain(own) for key, own in conduct.arguments.items() if key != "function"}


def _plain(value: Any) -> Any:
    if isinstance(value, Estimated):
        return {ESTIMATE: float(value.start), "name": value.name, "where": value.where}
    if isinstance(value, Mapping):
        return {key: _plain(own) for key, own in value.items()}
    return value if isinstance(value, pd.DataFrame) or np.ndim(value) == 0 else np.asarray(value, dtype=float)


def from_record(given: str | Mapping[str, Any], saved: bool = False) -> Conduct:
    """The inverse of `record`, or a model by its name alone. Only a `saved` one may be a user's own."""
    arguments = {"model": given} if isinstance(given, str) else dict(given)
    name = arguments.pop("model", "bertrand")
    arguments = {key: _stated(own) for key, own in arguments.items()}
    if saved and name == "custom":
        return Custom(None, **arguments)
    require_choice("model of conduct", name, MODELS)
    if strangers := sorted(arguments.keys() - {own.name for own in fields(MODELS[name])}):
        raise ModelError(f"The conduct '{name}' does not take {listing(strangers)}. Leave that out.")
    return MODELS[name](**arguments)


def _stated(value: Any) -> Any:
    if not isinstance(value, Mapping):
        return value
    if ESTIMATE in value and not isinstance(value[ESTIMATE], Mapping):
        if strangers := value.keys() - {ESTIMATE, "name", "where"}:
            raise ModelError(f"An estimated weight takes `name` and `where`, and not {listing(strangers)}.")
        return Estimated(value[ESTIMATE], value.get("name"), value.get("where"))
    return {key: _stated(own) for key, own in value.items()}
