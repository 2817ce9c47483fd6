"""A formula's text as names, numbers, calls and operators."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from admblp.design.formulas.conditions import QUOTED
from admblp.design.formulas.expressions import excerpt
from admblp.errors import ModelError

_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?(?![\w.]))"
    r"|(?P<code>[\w.]+\(|\{)|(?P<name>[\w.]+|`[^`]+`)|(?P<operator>\*\s*\*|%in%|\S)"
)
_BRACKET = re.compile(rf"{QUOTED}|[(){{}}]")


class Token(NamedTuple):
    kind: str  # "number", "name", "code", "operator" or "end"
    text: str
    start: int
    stop: int


def tokens(formula: str, where: str) -> Iterator[Token]:
    """The tokens in order. A call, or what stands in braces, is one."""
    position = 0
    while match := _TOKEN.search(formula, position):
        kind, text, position = str(match.lastgroup), match[0], match.end()
        if kind == "code":
            position = _closing(formula, position, where)
            text = formula[match.end() : position - 1] if text == "{" else formula[match.start() : position]
        elif kind == "operator" or text == ".":
            kind, text = "operator", "**" if text == "^" else "".join(text.split())
        elif kind == "name":
            text = text.strip("`")
        yield Token(kind, text, match.start(), position)
    yield Token("end", "", len(formula), len(formula))


def _closing(formula: str, position: int, where: str) -> int:
    depth = 1
    for match in _BRACKET.finditer(formula, position):
        depth += (match[0] in ("(", "{")) - (match[0] in (")", "}"))
        if not depth:
            return match.end()
    raise ModelError(f"Cannot read the formula '{excerpt(formula)}' in {where}: a bracket is not closed.")
