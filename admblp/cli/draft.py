"""A first model file for a table of products."""

import itertools
import json
import re

import pandas as pd

from admblp.design.formulas.factors import quote
from admblp.design.products import numbered
from admblp.files.names import find_column

# Other names that the default columns go by.
_SYNONYMS = {
    "market_ids": ["market_id", "market", "mkt", "cdid"],
    "product_ids": ["product_id", "product", "upc", "sku", "model", "item"],
    "firm_ids": ["firm_id", "firm", "manufacturer", "company", "owner", "parent"],
    "prices": ["price", "p"],
    "shares": ["share", "market_share", "market_shares", "s"],
    "quantities": ["quantity", "units", "qty", "qu", "q", "volume", "sales"],
    "market_size": ["msize", "potential_market", "households", "population", "pop"],
}
_PLACES = ["country", "region", "state", "city", "dma", "store", "year", "quarter", "month", "week", "date"]
_MOST_TERMS = 8


def quoted(value: object) -> str:
    """Text, a number or a list of them as TOML."""
    return json.dumps(value, ensure_ascii=False)


def _roles(table: pd.DataFrame) -> dict[str, list[str]]:
    """The columns that seem to play each default role."""
    roles = {}
    for default, others in _SYNONYMS.items():
        found = filter(None, (find_column(table.columns, name) for name in [default, *others]))
        roles[default] = list(found)[:1]
    if not roles["market_ids"]:
        roles["market_ids"] = [own for name in _PLACES if (own := find_column(table.columns, name))]
    if roles["shares"]:
        del roles["quantities"], roles["market_size"]
    elif roles["quantities"]:
        del roles["shares"]
    return roles


def _characteristics(table: pd.DataFrame, taken: set[str]) -> list[str]:
    """Numeric columns that vary, and are neither ids nor outcomes."""
    known = itertools.chain(_PLACES, _SYNONYMS, *_SYNONYMS.values())
    outcomes = {find_column(table.columns, name) for name in known}
    other = re.compile(r"(.*_)?ids?|column_\d+|.*(instrument|share|price|revenue|cost).*", re.IGNORECASE)
    return [
        name
        for name, cells in table.select_dtypes(["number", "bool"], exclude="timedelta").items()
        if name not in taken | outcomes and not other.fullmatch(name)
        if cells.nunique() > 1 and cells.notna().all()
    ]


def draft(table: pd.DataFrame, file: str, options: dict[str, object]) -> str:
    """The text of a model file for the table in `file`, which was read with these options."""
    roles = _roles(table)
    terms = [quote(name) for name in _characteristics(table, {name for v in roles.values() for name in v})]
    chosen, given = " + ".join(terms[:_MOST_TERMS]), numbered(table, "demand_instruments")
    source = ", ".join(f"{key} = {quoted(value)}" for key, value in ({"file": file} | options).items())
    lines = [
        "# A draft, guessed from the names of the columns. Edit it, and then run `admblp check` on it.",
        "",
        "[data]",
        f"products = {{ {source} }}" if options else f"products = {quoted(file)}",
        '# agents = "agents.csv"',
        "",
        "[data.columns]",
    ]
    for default, names in roles.items():
        if not names:
            need = "optional" if default in ("product_ids", "firm_ids") else "NOT FOUND: name your column"
            lines.append(f'# {default} = ""  # {need}')
        else:
            lines.append(f"{default} = {quoted(names if len(names) > 1 else names[0])}")
    lines += [
        "",
        "[model]",
        f"linear = {quoted(' + '.join(filter(None, ['1 + prices', chosen])))}",
        *[f"# Other numeric columns: {', '.join(terms[_MOST_TERMS:])}"] * (len(terms) > _MOST_TERMS),
        f"# random = {quoted(' + '.join(['prices', *terms[:1]]))}",
        '# absorb = "product_ids"',
        f"# The {len(given)} demand_instruments columns are the instruments, unless you name others:"
        if given
        else "# Price needs instruments, such as cost shifters. Name them, and keep them out of `linear`:",
        '# instruments = ""',
        "",
        "# [instruments]  # or build them from exogenous characteristics and firm_ids",
        f"# local = {quoted(chosen)}",
        "",
        "[estimate]",
        'method = "2s"  # or "1s", "iterated", "cue", "sample", "frac"',
        '# vcov = { cluster = "product_ids" }',
        "",
        "# [counterfactuals.merger]",
        '# merge = ["one firm", "another"]',
    ]
    return "\n".join(lines) + "\n"
