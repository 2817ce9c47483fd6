"""The arrays and formulations of a `pyblp.Problem`, as tables and formulas."""

import re
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from admblp.design.formulas.factors import quote
from admblp.design.formulas.formula import Formula
from admblp.errors import DataError, ModelError
from admblp.files.names import id_keys
from admblp.files.reading import read_table
from admblp.gmm.labels import squeeze
from admblp.runtime.trees import Floats

# Columns that mean something here, whatever a formula of PyBLP's meant by them.
_RESERVED = re.compile(
    r"quantities|marketsize|weights|(market|product|firm|agent|nesting|clustering)ids"
    r"|(nodes|ownership|availability|(demand|supply|covariance)instruments)\d*"
)
_HARMLESS = ("market_size", "quantities")


def _reserved(name: str) -> bool:
    return bool(_RESERVED.fullmatch(re.sub(r"[ _]", "", name).lower()))


class Term(NamedTuple):
    """A column of one of PyBLP's matrices."""

    text: str  # as a formula here
    label: str
    uses: frozenset[str]  # columns of the table


class Table:
    """The columns of products or of agents, gathered from one of PyBLP's record arrays."""

    def __init__(self, records: Any, name: str) -> None:
        self.records, self.name = records, name
        self.columns: dict[str, Any] = {}

    def field(self, name: str) -> Any:
        """(n, K) with K zero if PyBLP has none."""
        present = name in self.records.dtype.names
        return np.asarray(self.records[name]) if present else np.empty((len(self.records), 0))

    def formulations(self, matrix: str) -> Sequence[Any]:
        """What PyBLP knows of each column of a matrix."""
        return self.records.dtype.fields[matrix][2]

    def add(self, name: str, values: Any, own: bool = False) -> str:
        """Keep a column (n,) under this name, or under another if it is taken, or reserved and not `own`."""
        while not (
            np.array_equal(self.columns[name], values) if name in self.columns else own or not _reserved(name)
        ):
            name, own = f"given_{name}", False
        self.columns[name] = values
        return name

    def add_ids(self, name: str, values: Any, own: bool = True) -> str:
        """Keep ids (n,). Those of several factors, or that read alike, become numbers."""
        ids = pd.Series(list(values))
        codes, distinct = pd.factorize(ids)
        if isinstance(values[0], tuple) or len(set(id_keys(pd.Series(distinct)))) < len(distinct):
            return self.add(name, codes, own)
        return self.add(name, ids.to_numpy(), own)

    def add_numbered(self, stem: str, matrix: Floats) -> list[str]:
        """Keep the columns of (n, K) as `stem0`, `stem1`, ..."""
        return [self.add(f"{stem}{k}", own.astype(float), own=True) for k, own in enumerate(matrix.T)]

    def term(self, formulation: Any) -> Term:
        """A column of X₁, X₂ or X₃ as a term, with the variables that it needs kept."""
        expression = formulation.expression
        symbols = sorted(expression.free_symbols, key=str)
        names = [self.add(_plain(own.name), self.field(own.name)[:, 0].astype(float)) for own in symbols]
        stand_ins = {own: type(own)(f"_{k:04}_") for k, own in enumerate(symbols)}
        text = _as_term(re.sub(r"\bE\b", "exp(1)", str(expression.xreplace(stand_ins).doit())))
        text = re.sub(r"_(\d{4})_", lambda found: quote(names[int(found[1])]), text)
        table = pd.DataFrame({name: self.columns[name] for name in names}, range(len(self.records)))
        formula = Formula.read(text, table, constant=False, where="from_pyblp")
        wanted = np.reshape(formulation.evaluate(self.records), (-1, 1))
        if len(formula.names) != 1 or not np.allclose(formula.values(table), wanted, rtol=1e-10):
            raise ModelError(f"PyBLP's term {formulation} cannot be carried over. Compute it as a column.")
        return Term(text, formula.names[0], frozenset(names))

    def demographic(self, formulation: Any, values: Floats) -> Term:
        """A demographic (n,) under PyBLP's label for it. PyBLP does not keep the variables behind it."""
        if str(formulation) == "1":
            return Term("1", "1", frozenset())
        name = self.add(_label(formulation), values)
        return Term(quote(name), name, frozenset([name]))

    def pair_column(self, formulation: Any, values: Floats, products: "Table") -> Term:
        """A demographic (n, J) that differs between products."""
        name = _label(formulation)
        name = f"given_{name}" if name in products.columns or _reserved(name) else name
        self.add_numbered(f"{name}_", values)
        return Term(quote(name), name, frozenset([name]))

    def frame(self, source: Any) -> pd.DataFrame:
        """Its columns, and the others of the user's own table `source`, whose index it then takes."""
        table = pd.DataFrame(self.columns)
        if source is None:
            return table
        given = read_table(source, name=self.name)
        shared = [name for name in ("market_ids", "shares", "weights") if name in given and name in table]
        if len(given) != len(table) or not all(_same(given[name], table[name]) for name in shared):
            raise DataError(
                f"The {self.name} do not have the rows of PyBLP's problem, in its order. Pass the table that "
                f"it was built from, or leave `{self.name}` out."
            )
        table.index = given.index
        further = [name for name in given if name not in table and (name in _HARMLESS or not _reserved(name))]
        return table.assign(**{name: given[name].array for name in further})


def _plain(name: str) -> str:
    """An indicator's name as it is labelled here: brand[a], not brand['a'] or year[np.int64(1990)]."""
    return re.sub(r"['`]", "", re.sub(r"np\.\w+\((.*?)\)\]", r"\1]", name))


def _label(formulation: Any) -> str:
    return _as_term(squeeze(_plain(str(formulation.expression.doit()))))


def _same(given: pd.Series, own: pd.Series) -> bool:
    if own.dtype.kind == given.dtype.kind == "f":
        return np.allclose(given, own, rtol=1e-9, atol=0)
    return np.array_equal(pd.factorize(given)[0], pd.factorize(own)[0])


def _as_term(arithmetic: str) -> str:
    """Arithmetic as one term of a formula."""
    if re.fullmatch(r"1|[^\W\d][\w\[\]]*(\*[^\W\d][\w\[\]]*)*", arithmetic):
        return arithmetic.replace("*", ":")
    return arithmetic if re.fullmatch(r"(log|exp|sqrt)\([^()]*\)", arithmetic) else f"I({arithmetic})"


def formula_of(terms: Iterable[Term]) -> str:
    """A formula with just these terms."""
    texts = [term.text for term in terms]
    return " + ".join(texts if "1" in texts else ["0", *texts])
