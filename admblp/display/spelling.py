"""Text that any stream can print: Windows consoles and redirected output often lack Greek."""

import re
import sys
import unicodedata

_SIGNS = {"−": "-", "–": "-", "—": "--", "’": "'", "′": "'", "…": "...", "×": "x", "·": "*", "≤": "<="}
_SIGNS |= {"≥": ">=", "≠": "!=", "≈": "~", "∞": "inf", "∪": "U", "²": "2", "³": "3", "½": "1/2", "√": "sqrt"}
# A Greek letter beside another is part of a word in the user's data.
_SYMBOL = re.compile(rf"(?<![Ά-ώ])[Α-ΡΣ-Ωα-ρσ-ω](?![Ά-ώ])|[{''.join(_SIGNS)}]")


def _name(match: re.Match) -> str:
    if match[0] in _SIGNS:
        return _SIGNS[match[0]]
    name = unicodedata.name(match[0]).split()[-1].replace("LAMDA", "LAMBDA")
    return name.capitalize() if match[0].isupper() else name.lower()


def spelt(text: str) -> str:
    """The text with its mathematical symbols in ASCII, as in `chi2` and `sigma`."""
    return _SYMBOL.sub(_name, text)


def printable(text: str) -> str:
    """The text, with whatever standard output cannot encode spelt out, or else escaped."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    try:
        text.encode(encoding)
    except UnicodeEncodeError:
        return spelt(text).encode(encoding, "backslashreplace").decode(encoding)
    return text
