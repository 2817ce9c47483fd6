"""What a result's summary holds, and its setting as text or HTML."""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, field

import pandas as pd

from admblp.display.cautions import Caution
from admblp.display.frames import frame_html, table_text
from admblp.display.spelling import printable, spelt
from admblp.display.typesetting import escape_html, fragment

Sections = dict[str, pd.DataFrame]
NOT_CONVERGED = "NOT CONVERGED: these numbers are not estimates"


@dataclass(kw_only=True)
class Outline:
    """The content of a summary."""

    title: str
    facts: list[str]
    converged: bool
    warnings: list[Caution]
    sections: Sections
    estimates: pd.DataFrame | None = None  # a result's `tidy()`
    held: list[str] = field(default_factory=list)  # those of its rows that were not estimated
    posterior: bool = False
    valid: bool = True  # whether its intervals are


class Summarised:
    """A result that prints its outline, and shows it as HTML in a notebook."""

    def _outline(self) -> Outline:
        raise NotImplementedError

    def summary(self) -> str:
        """The figures, diagnostics and warnings as text."""
        outline = self._outline()
        parts = [spelt("\n".join([outline.title, *outline.facts]))]
        if outline.estimates is not None:
            parts.append(_estimates_text(outline, outline.estimates))
        parts += [f"{spelt(title)}\n{table_text(section)}" for title, section in outline.sections.items()]
        return printable("\n\n".join(parts + [warnings_text(outline.warnings)] * bool(outline.warnings)))

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return as_html(self)


def with_fixed(fact: str, fixed: Sequence[str]) -> str:
    """A line of a summary, followed by the parameters that were held."""
    return fact + (f". Fixed: {', '.join(fixed)}" if fixed else "")


def warnings_text(warnings: Sequence[Caution]) -> str:
    """Warnings as they appear in summaries."""
    items = (textwrap.fill(text, 100, initial_indent="- ", subsequent_indent="  ") for text in warnings)
    return "\n".join(["Warnings", *items])


def _estimates_text(outline: Outline, table: pd.DataFrame) -> str:
    table = table.rename(columns={"lower": "2.5%", "upper": "97.5%"})
    if not outline.posterior:
        return table_text(table, outline.held)
    title = "Credible intervals" + ("" if outline.valid else ": NOT VALID under these weights")
    return f"{title}\n{table_text(table.rename(columns={'estimate': 'mean', 'se': 'sd'}), outline.held)}"


def _legend(outline: Outline) -> str:
    if not outline.posterior:
        return '<p class="note">From lower to upper is a 95% confidence interval.</p>'
    words = "Posterior means and standard deviations; from lower to upper is a 95% credible interval."
    if outline.valid:
        return f'<p class="note">{words}</p>'
    return f'<p class="alert">{words} Under these weights it is NOT VALID for inference.</p>'


def result_html(result: Summarised) -> str:
    """The content of a result's summary, to go inside a `fragment`."""
    outline = result._outline()
    heading = "<br>".join([f"<b>{escape_html(outline.title)}</b>", *map(escape_html, outline.facts)])
    parts = ["<p>" if outline.converged else '<p class="alert">', heading, "</p>"]
    if outline.warnings:
        items = "".join(f"<li>{escape_html(text)}</li>" for text in outline.warnings)
        parts.append(f'<div class="alert"><b>Warnings</b><ul>{items}</ul></div>')
    if outline.estimates is not None:
        parts += [frame_html(outline.estimates, fixed=outline.held), _legend(outline)]
    for name, section in outline.sections.items():
        parts += [f"<p><b>{escape_html(name)}</b></p>", frame_html(section, most=60)]
    return "\n".join(parts)


def as_html(result: Summarised) -> str:
    """A fit, posterior, FRAC result or counterfactual as an HTML fragment."""
    return fragment(result_html(result))
