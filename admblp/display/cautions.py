"""Warnings with stable codes. docs/warnings.md explains each code."""

import inspect
import warnings
from collections.abc import Iterable

from admblp.display.spelling import spelt


class Caution(str):
    """A warning's text. Its wording may change between releases; its `code` does not."""

    code: str

    def __new__(cls, code: str, text: str) -> "Caution":
        caution = super().__new__(cls, spelt(text))
        caution.code = code
        return caution

    def __reduce__(self) -> tuple[type, tuple[str, str]]:
        return Caution, (self.code, str(self))


def warn(cautions: Iterable[Caution]) -> None:
    """Issue each as a `UserWarning` with a `code`, at the caller's own line however deep this is."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("admblp."):
        frame, level = frame.f_back, level + 1
    for caution in cautions:
        warning = UserWarning(str(caution))
        warning.code = caution.code  # type: ignore[attr-defined]
        warnings.warn(warning, stacklevel=level)


def warn_unused(argument: str, cause: str) -> None:
    """Say that an argument changes nothing."""
    warn([Caution("argument-unused", f"{argument} has no effect, as {cause}. Leave it out.")])
