"""The columns behind a survey's expressions: whose they are, and their values.

Every largest part of an expression that concerns one side alone is computed once, as an input. What is
left is a formula over inputs: `a0, ...` of the agent, `f0, ...` of the first choice, `s0, ...` of the second,
and `fp0, ...` and `sp0, ...` for the columns of the agent's pair with either choice.
"""

import ast
from collections.abc import Iterator
from string import digits
from typing import Any

import numpy as np
import pandas as pd

from admblp.design.checks import column
from admblp.design.formulas.expressions import Expression, parse
from admblp.design.pairs import wide
from admblp.design.people.agents import Population
from admblp.display.cautions import Caution, warn
from admblp.errors import DataError, ModelError, suggestion
from admblp.files.dates import holds_dates
from admblp.files.names import find_column, id_key, id_keys
from admblp.runtime.trees import Codes, Floats

OWNERS = {"agent": "a", "first": "f", "market": "f", "second": "s"}
PAIRS = {"first": "first_pair", "second": "second_pair"}
SIDES = OWNERS | {"first_pair": "fp", "second_pair": "sp"}
CODED = "#"  # ends the name of a column that is compared as ids


class Columns:
    """Inputs for R agents, and for N products followed by the outside goods of their T markets."""

    def __init__(
        self,
        products: pd.DataFrame,
        markets: Codes,
        agents: pd.DataFrame | None,
        people: Population,
        places: Codes,
    ) -> None:
        """`places` (N,) are the products' in the agents' wide columns."""
        self._table, self._places = agents, places
        self.products, self.markets, self.people = products, markets, people
        own = [] if agents is None else [name for name in agents.columns if wide.MARK not in name]
        self.agents = None if agents is None or people.rows is None else agents[own].iloc[people.rows]
        self.inputs: dict[str, Floats] = {}  # (R,), (N + T,), or for pairs (N + T, D)
        self._unused = [] if self.agents is not None else own + wide.stems(agents)
        self._firsts = np.unique(markets, return_index=True)[1]
        self._names: dict[str, str] = {}
        self._codes: dict[str, int] = {}

    def formula(self, source: str, where: str, selects: bool = False) -> Expression:
        """An expression as a formula over inputs. One that `selects` says who is counted."""
        expression = parse(source, where)
        for name in expression.names if selects else ():
            if self._qualified(name, where) == f"first.{name}" and self._describes_markets(name):
                warn(
                    [
                        Caution(
                            "market-column-in-survey",
                            f"'{name}' in {where} is the same for all the products of a market, but 0 for "
                            f"its outside good. Write market.{name} to count those who buy nothing too, or "
                            f"first.{name} to keep it so.",
                        )
                    ]
                )
        return Expression.of(self._reduce(self._resolve(expression.tree, where), where))

    def _describes_markets(self, name: str) -> bool:
        if name == "inside" or len(self._firsts) == len(self.markets):
            return False
        codes = pd.factorize(self.products[name])[0]
        return bool((codes == codes[self._firsts][self.markets]).all())

    def by_market(self) -> Iterator[tuple[Any, dict[str, Floats]]]:
        """Each market's id, and its inputs along the axes (first, second, agent), the outside good last."""
        count, people = len(self.markets), self.people.markets
        groups = np.split(np.argsort(self.markets, kind="stable"), np.cumsum(np.bincount(self.markets))[:-1])
        for code, rows in enumerate(groups):
            options = np.append(rows, count + code)
            own = slice(None) if people is None else slice(*np.searchsorted(people, [code, code + 1]))
            picks = {"f": (options, None, None), "s": (None, options, None), "a": (None, None, own)}
            seats = slice(len(self.people.weights[own]))
            picks |= {"fp": (options, None, seats), "sp": (None, options, seats)}
            inputs = {name: values[picks[name.rstrip(digits)]] for name, values in self.inputs.items()}
            yield self.products["market_ids"].iloc[rows[0]], inputs

    def _qualified(self, name: str, where: str) -> str:
        """A name as `owner.column`."""
        agents = [] if self.agents is None else list(self.agents.columns)
        products = [*self.products.columns, "inside"]
        owner, _, rest = name.partition(".")
        if owner in OWNERS and rest:
            tables = {owner: agents if owner == "agent" else products}
        elif name == "market_ids":
            return "market.market_ids"
        else:
            tables, rest = {"agent": agents, "first": products}, name
        found = [f"{owner}.{rest}" for owner, known in tables.items() if rest in known] or [
            f"{owner}.{match}" for owner, known in tables.items() if (match := find_column(known, rest))
        ]
        if self.agents is not None and (side := PAIRS.get(list(tables)[-1])):
            if find_column(wide.stems(self._table, marked=True), rest) and found:
                raise ModelError(
                    f"'{rest}' in {where} is a column of the pairs, and of the agents or the products too. "
                    "Rename or drop one."
                )
            if not found and (stem := find_column(set(wide.stems(self._table)), rest)):
                return f"{side}.{stem}"
        if len(found) > 1:
            raise ModelError(
                f"'{name}' in {where} is a column of both the agents and the products. Write {found[0]} or "
                f"{found[1]}."
            )
        if not found and rest in self._unused:
            raise ModelError(
                f"'{name}' in {where} is an agent column, but tastes do not vary, so it has no bearing on "
                "choices. Use it in `interactions`."
            )
        if not found:
            known = [item for names in tables.values() for item in names]
            raise DataError(f"There is no column '{name}', which {where} uses. {suggestion(rest, known)}")
        return found[0]

    def _series(self, name: str) -> pd.Series:
        owner, _, rest = name.partition(".")
        if owner == "agent":
            assert self.agents is not None
            return column(self.agents, rest, "agents")
        if owner in PAIRS.values():
            return pd.Series([0.0])
        if rest != "inside":
            return column(self.products, rest)
        if "inside" in self.products and not (self.products["inside"] == 1).all():
            raise DataError("In micro moments `inside` is 1 for every product. Rename the column 'inside'.")
        return pd.Series(np.ones(len(self.products)))

    def _code(self, key: str) -> int:
        return self._codes.setdefault(key, len(self._codes))

    def _resolve(self, node: Any, where: str) -> Any:
        """The tree with qualified names, and with ids that are compared turned into codes."""
        if isinstance(node, list):
            return [self._resolve(item, where) for item in node]
        if isinstance(node, ast.Name):
            return ast.Name(self._qualified(node.id, where))
        if not isinstance(node, ast.expr):
            return node
        node = type(node)(
            **{k: v if k == "func" else self._resolve(v, where) for k, v in ast.iter_fields(node)}
        )
        match node:
            case ast.Compare(
                left=ast.Name() | ast.Constant() as left,
                ops=[ast.Eq() | ast.NotEq()],
                comparators=[ast.Name() | ast.Constant() as right],
            ) if self._is_id(left) or self._is_id(right):
                for side, other in ((left, right), (right, left)):
                    if (
                        isinstance(side, ast.Name)
                        and not self._is_id(other)
                        and holds_dates(self._series(side.id))
                    ):
                        raise _dated(side.id.partition(".")[2], where)
                left, right = (
                    ast.Name(side.id + CODED)
                    if isinstance(side, ast.Name)
                    else ast.Constant(self._code(id_key(side.value)))
                    for side in (left, right)
                )
                return ast.Compare(left, node.ops, [right])
        return node

    def _is_id(self, node: ast.Name | ast.Constant) -> bool:
        if isinstance(node, ast.Constant):
            return isinstance(node.value, str)
        return node.id.endswith("_ids") or self._series(node.id).dtype.kind not in "biuf"

    def _values(self, name: str, where: str) -> Floats:
        """(R,) or (N + T,) a column; NaN where it is missing."""
        plain = name.removesuffix(CODED)
        series, (owner, _, rest) = self._series(plain), plain.partition(".")
        if owner in PAIRS.values():
            if name != plain:
                raise DataError(f"'{rest}' in {where} is compared as ids, but pairs hold only numbers.")
            return self._cells(rest)
        if name != plain:
            keys, codes = np.unique(id_keys(series), return_inverse=True)
            values = np.array([self._code(key) if key else np.nan for key in keys], dtype=float)[codes]
        elif holds_dates(series):
            raise _dated(rest, where)
        else:
            try:
                values = series.to_numpy(dtype=float, na_value=np.nan)
            except (TypeError, ValueError):
                raise DataError(
                    f"'{rest}' in {where} does not hold numbers. Correct it, or compare it, as in {rest} == "
                    "'a'."
                ) from None
        if owner == "agent":
            return values
        if owner != "market":
            # The outside good has no id, so that it is not taken for the firm or brand numbered 0.
            return np.append(values, np.full(len(self._firsts), 0.0 if name == plain else -1.0))
        if not np.allclose(values, values[self._firsts][self.markets], rtol=1e-9, atol=0, equal_nan=True):
            raise DataError(f"'{rest}' varies within markets, so {where} cannot use market.{rest}.")
        return np.append(values, values[self._firsts])

    def _cells(self, name: str) -> Floats:
        """(N + T, D) a pair column, which is zero for the outside goods."""
        assert self._table is not None and self.people.rows is not None
        seated = wide.seats(self.people.rows, self.people.markets, len(self._firsts))[0]
        values = wide.read_cells(self._table, name, seated, self.markets, self._places)
        if wide.restricts(self._table) and np.isnan(values).any():
            # What no one can choose needs no value.
            chance = wide.read_cells(self._table, wide.AVAILABILITY, seated, self.markets, self._places)
            values = np.where(np.isnan(values) & (chance == 0), 1.0, values)
        return np.vstack([values, np.zeros(seated.shape)])

    def _reduce(self, node: Any, where: str) -> Any:
        if isinstance(node, list):
            return [self._reduce(item, where) for item in node]
        if not isinstance(node, ast.expr) or not (part := Expression.of(node)).names:
            return node
        if len(sides := {SIDES[name.partition(".")[0]] for name in part.names}) > 1:
            fields = ast.iter_fields(node)
            return type(node)(**{k: v if k == "func" else self._reduce(v, where) for k, v in fields})
        if part.source not in self._names:
            columns = {name: self._values(name, where) for name in part.names}
            # A comparison would hide a missing value.
            missing = np.isnan(list(columns.values())).any(axis=0)
            self._names[part.source] = name = f"{sides.pop()}{len(self.inputs)}"
            self.inputs[name] = np.where(missing, np.nan, part.evaluate(columns.__getitem__))
        return ast.Name(self._names[part.source])


def _dated(name: str, where: str) -> DataError:
    return DataError(
        f"'{name}' in {where} holds dates or durations, which are not numbers. Make a column in the unit "
        f"that you mean, such as the year, or match one date, as in {name} == '2020-01-31'."
    )


def _evaluated(formula: Expression, inputs: dict[str, Floats]) -> Floats:
    """Its values, with NaN for a missing input, which a comparison would hide."""
    values = formula.evaluate(inputs.__getitem__)
    for name in formula.names:
        if (missing := np.isnan(inputs[name])).any():
            values = np.where(missing, np.nan, values)
    return values


def check_values(
    columns: Columns,
    covered: Any,
    weights: Expression,
    means: dict[tuple[Expression, Expression], str],
    name: str,
) -> None:
    """Raise an error for negative weights, and for means that are undefined or are taken over no one."""
    empty = dict(means)
    for chosen, (market, inputs) in zip(covered, columns.by_market(), strict=True):
        if not chosen:
            continue
        sizes = [values.shape[1] for key, values in inputs.items() if key.startswith("s")]
        possible = ~np.eye(sizes[0], dtype=bool)[:, :, None] if sizes else True
        chance = _evaluated(weights, inputs)
        if (possible & ~(np.isfinite(chance) & (chance >= 0))).any():
            raise DataError(
                f"The weights of survey '{name}' are negative, missing or infinite in market {market}. They "
                "are chances of being sampled: correct them, and mind that product columns are 0 for the "
                "outside good."
            )
        sampled = possible & (chance > 0)
        for (mean, given), moment in means.items():
            value, condition = _evaluated(mean, inputs), _evaluated(given, inputs)
            if (mean, given) in empty and (sampled & (condition != 0)).any():
                del empty[mean, given]
            if np.isfinite(value).all() and np.isfinite(condition).all():
                continue
            if (sampled & (condition != 0) & ~(np.isfinite(value) & np.isfinite(condition))).any():
                raise DataError(
                    f"Micro moment '{moment}' is missing or infinite for some agents or choices in market "
                    f"{market}. Fill in missing values; and as product columns are 0 for the outside good, "
                    "take their logarithms or divide by them only with given='inside'."
                )
    if empty:
        raise DataError(
            f"No one in survey '{name}' meets the `given` of micro moment '{next(iter(empty.values()))}'. "
            "Check its spelling, and the survey's markets and weights."
        )
