"""A first model file for a table of products."""

import itertools
import json
import re
from collections import defaultdict

import numpy as np
import pandas as pd

from admblp.design.formulas.factors import quote
from admblp.design.products import numbered
from admblp.files.names import find_column
from admblp.runtime.trees import Floats

# Other names that the default columns go by.
_SYNONYMS = {
    "market_ids": ["market_id", "market", "mkt", "cdid"],
    "product_ids": ["product_id", "product", "upc", "sku", "model", "item", "brand"],
    "firm_ids": ["firm_id", "firm", "manufacturer", "company", "owner", "parent", "maker", "producer"],
    "prices": ["price", "p"],
    "shares": ["share", "market_share", "market_shares", "s"],
    "quantities": [
        "quantity",
        "units",
        "qty",
        "qu",
        "q",
        "volume",
        "sales",
        "units_sold",
        "unit_sales",
        "sold",
    ],
    "market_size": ["msize", "potential_market", "potential", "households", "population", "pop", "customers"],
}
_PLACES = ["country", "region", "state", "city", "dma", "store", "year", "quarter", "month", "week", "date"]
_MOST_TERMS = 8
# Words in a column's name that make it no exogenous characteristic, by what it then seems to be.
_WORDS = {
    "ids": r"ids?|codes?|keys?|index|idx|row|unnamed|upc|ean|gtin|sku|zip|fips"
    r"|(firm|brand|market|product)ids?",
    "prices or costs": r".*(price|cost).*|l?n?prc?|logp|lnp|msrp|discount"
    r"|wholesale|freight|shipping|wages?|tax(es)?",
    "outcomes": r".*(share|revenue|profit|margin|markup|quantit).*|(l|ln|log)?(sales|units|qty|move)"
    r"|sold|turnover|spend|expenditure|delta|xi|outside|(ln|log)[qs]",
}
# As a column's whole name, these number categories.
_CATEGORIES = [
    "brand",
    "nest",
    "segment",
    "category",
    "group",
    "class",
    "type",
    "chain",
    "retailer",
    "period",
]
# A column whose correlation with price or sales is above this is another measure of them.
_SAME = 0.98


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


def _named_kind(name: str) -> str | None:
    """What a column's name says that it is, if not a characteristic."""
    words = re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())
    if re.fullmatch(r"column_\d+", name) or (len(words) > 1 and words[-1] in ("no", "nr", "num", "number")):
        return "ids"
    for kind, pattern in _WORDS.items():
        if any(re.fullmatch(pattern, word) for word in words):
            return kind
    whole: dict[str, list[str]] = {"ids": [*_PLACES, *_CATEGORIES], "prices or costs": [], "outcomes": []}
    for role, others in _SYNONYMS.items():
        whole["ids" if role.endswith("_ids") else "prices or costs" if role == "prices" else "outcomes"] += (
            others
        )
    return next((kind for kind, names in whole.items() if _among(name, names)), None)


def _among(name: str, names: list[str]) -> bool:
    return any(find_column([name], other) for other in names)


def _measures(cells: pd.Series, other: pd.Series) -> bool:
    """Whether a column is nearly another one, or its logarithm, in other units."""
    other = pd.to_numeric(other, errors="coerce").astype(float)
    versions = (other, np.log(other.where(other > 0)))
    return any(own.nunique() > 2 and abs(cells.corr(own)) > _SAME for own in versions)


def _new_direction(cells: pd.Series, basis: list[Floats]) -> list[Floats]:
    """The unit vector (N,) that a column adds to an orthonormal basis, if it adds one."""
    if not np.isfinite(cells).all():
        return []
    rest = centred = (cells - cells.mean()).to_numpy()
    for direction in basis:
        rest = rest - direction * (direction @ rest)
    length = np.linalg.norm(rest)
    return [rest / length] if length > 1e-6 * np.linalg.norm(centred) else []


def _sorted_columns(table: pd.DataFrame, roles: dict[str, list[str]]) -> dict[str, list[str]]:
    """The numeric columns that have no role, by what they seem to be. Characteristics are under ""."""
    taken = set(itertools.chain(*roles.values()))
    kinds: dict[str, list[str]] = defaultdict(list)
    measured = {"prices": "prices or costs", "shares": "outcomes", "quantities": "outcomes"}
    # A regressor that the instruments already span would be refused.
    basis, numbers = [np.full(len(table), max(len(table), 1) ** -0.5)], table.select_dtypes("number")
    for name in numbered(numbers, "demand_instruments"):
        basis += _new_direction(numbers[name].astype(float), basis)
    for name, cells in table.select_dtypes(["number", "bool"], exclude="timedelta").items():
        if name in taken or "instrument" in name.lower() or cells.nunique() < 2:
            continue
        cells, kind = cells.astype(float), _named_kind(name)
        if not kind and not np.isfinite(cells).all():
            kind = "incomplete"
        if not kind and len(cells) > 20 and (cells.diff().iloc[1:] == 1).all():
            kind = "ids"
        for role, meaning in measured.items():
            if not kind and any(_measures(cells, table[own]) for own in roles.get(role, [])):
                kind = meaning
        if not kind and len(kinds[""]) < _MOST_TERMS:
            basis += (new := _new_direction(cells, basis))
            kind = None if new else "collinear with other terms or the instruments"
        kinds[kind or ""].append(quote(name))
    return kinds


def _doubts(table: pd.DataFrame, roles: dict[str, list[str]]) -> list[str]:
    """Comments on guessed market columns that may instead say where a firm is from."""
    places, firms = roles["market_ids"], roles["firm_ids"]
    return [
        f"# CHECK: each firm has one {quoted(name)}. If that is its origin, leave it out of market_ids."
        for name in places * (len(places) > 1 and bool(firms))
        if table[name].nunique() > 1 and table.groupby(firms, observed=True)[name].nunique().max() == 1
    ]


def draft(table: pd.DataFrame, file: str, options: dict[str, object]) -> str:
    """The text of a model file for the table in `file`, which was read with these options."""
    roles = _roles(table)
    kinds = _sorted_columns(table, roles)
    terms = kinds.pop("", [])
    # Until the sales are found, any column may be them.
    most = _MOST_TERMS if roles.get("shares") or roles.get("quantities") else 0
    margins = next(filter(None, (find_column(table.columns, name) for name in ("margin", "margins"))), None)
    chosen, given = " + ".join(terms[:most]), numbered(table, "demand_instruments")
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
        *_doubts(table, roles),
        "",
        "[model]",
        f"linear = {quoted(' + '.join(filter(None, ['1 + prices', chosen])))}",
        *[f"# Other numeric columns: {', '.join(terms[most:])}"] * (len(terms) > most),
        *(f"# Left out, as they seem to be {kind}: {', '.join(names)}" for kind, names in kinds.items()),
        f"# random = {quoted(' + '.join(['prices', *terms[:1]]))}",
        '# absorb = "product_ids"  # advisable in a panel; drop the terms that are constant for a product',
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
        *[
            "# [calibrate]  # with no instruments: in place of [estimate]",
            f"# margins = {quoted(margins)}",
            "",
        ]
        * bool(margins),
        "# [counterfactuals.merger]",
        '# merge = ["one firm", "another"]',
    ]
    return "\n".join(lines) + "\n"
