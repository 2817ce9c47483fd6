"""The command line: arguments and model files in, a call to the library, output out."""

import codecs
import functools
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from admblp.cli.console import BAD_INPUT, FAILURE, say
from admblp.display.spelling import spelt
from admblp.errors import DataError, ModelError

__all__ = ["main"]

# The library words its remedies for Python. These give the same remedy here.
_REMEDIES = {
    "decimal=": "--decimal , or --decimal . (in a model file: decimal under [data])",
    "encoding=": "--encoding NAME (in a model file: encoding under [data])",
    "sheet=": "--sheet NAME (in a model file: products = {file = ..., sheet = ...})",
    "columns={": "--column DEFAULT=YOURS (in a model file: [data.columns])",
    "`market_size`": "--market-size COLUMN (in a model file: market_size under [data])",
    "Vcov(cluster=": "--cluster COLUMN (in a model file: vcov = { cluster = ... } under [estimate])",
    "no column 'prices'": "--column prices=YOURS (in a model file: [data.columns])",
    "zero_shares=": "--set data.zero_shares=drop",
    "endogenous=[]": "--instruments FORMULA, --set instruments.blp=FORMULA or --set 'model.endogenous=[]'",
    "labels=[": "--set 'data.labels=[\"COLUMN\"]'",
}


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    """Run a command and exit. An error is one message on standard error."""
    from admblp.cli.commands import app

    codecs.register_error("admblp", _spell)
    for stream in (sys.stdout, sys.stderr):
        # Help, errors and the user's own names may hold letters that a legacy code page lacks.
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="admblp")
    with warnings.catch_warnings():
        warnings.showwarning = functools.partial(_show_warning, set())
        try:
            app(arguments, prog_name="admblp")
        except Exception as error:
            if os.environ.get("ADMBLP_DEBUG"):
                raise
            say(f"Error: {_message(error)}")
            sys.exit(BAD_INPUT if isinstance(error, DataError | ModelError | OSError) else FAILURE)
    sys.exit(0)


def _spell(error: Any) -> tuple[str, int]:
    return spelt(error.object[error.start : error.end]).encode(
        "ascii", "backslashreplace"
    ).decode(), error.end


def _show_warning(seen: set[str], message: Any, *place: Any, **more: Any) -> None:
    if str(message) not in seen:
        seen.add(str(message))
        say(f"Warning: {_with_remedies(str(message))}")


def _with_remedies(text: str) -> str:
    remedies = [remedy for python, remedy in _REMEDIES.items() if python in text]
    return f"{text} On the command line, use {'; '.join(remedies)}." if remedies else text


def _message(error: Exception) -> str:
    if isinstance(error, DataError | ModelError):
        return _with_remedies(str(error))
    if isinstance(error, OSError):
        return str(error)
    if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error):
        return "The job ran out of memory. Use fewer draws, or compute less at once: --set compute.chunk=1."
    cause = str(error).strip().partition("\n")[0]
    return (
        f"admblp failed unexpectedly ({type(error).__name__}: {cause}). Set the environment variable "
        "ADMBLP_DEBUG=1 to see where, and report it."
    )
