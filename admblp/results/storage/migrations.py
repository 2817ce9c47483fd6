"""Bringing the contents of an older file up to the present format, with the meaning that they had."""

import re
from typing import Any

from admblp.design.checks import id_codes
from admblp.display.cautions import Caution
from admblp.results.storage.meaning import keep_meaning
from admblp.results.storage.old_formulas import keep_formulas


def migrate(saved: dict[str, Any]) -> dict[str, Any]:
    """The decoded contents of a file of any version, as the present version holds them."""
    if saved["version"] < 2:
        _code_warnings(saved)
        _keep_clusters(saved)
        keep_formulas(saved)
        keep_meaning(saved)
    if saved["posterior"] is not None:
        saved["posterior"].setdefault("choice", "")
    return saved


def _code_warnings(saved: dict[str, Any]) -> None:
    for part, key in (
        ("products", "notes"),
        ("population", "notes"),
        ("fit", "warnings"),
        ("posterior", "warnings"),
    ):
        if saved[part] is not None:
            saved[part][key] = [Caution("saved-without-code", text) for text in saved[part][key]]


def _keep_clusters(saved: dict[str, Any]) -> None:
    """Version 1 had only the name of the clusters' column, in the words that describe the errors."""
    if named := re.match(r"clustered by (.*?)(?:, (?:with|many)|$)", saved["fit"]["vcov"]):
        saved["fit"]["rows"]["clusters"] = id_codes(saved["products"]["table"], named[1])[0]
