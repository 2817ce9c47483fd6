"""A model as the user wrote it: names and formulas, with no data."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any

import numpy as np

from admblp.design.conduct.models import as_conduct, settled
from admblp.design.integration.nodes import Integration
from admblp.design.timing import Timing
from admblp.errors import ModelError, require_choice
from admblp.gmm.vcov import require_flags
from admblp.model.inversion import Inversion
from admblp.model.tastes import DISTRIBUTIONS

MOST_TYPES = 50
DEFAULT_COLUMNS = (
    "market_ids",
    "product_ids",
    "firm_ids",
    "shares",
    "prices",
    "quantities",
    "market_size",
    "weights",
)


@dataclass(frozen=True, eq=False)
class Supply:
    """Firms' pricing, with marginal costs that are estimated jointly with demand.

    Attributes:
        costs: The formula for marginal cost, or its logarithm. Terms that use `shares` or `quantities`
            are endogenous, and follow the shares in counterfactuals.
        form: "linear" or "log".
        instruments: The formula of excluded instruments. Default: the `supply_instruments*` columns.
        absorb: Fixed effects in costs.
        ownership: Who sets prices: a column of firm ids; one weight on all rivals' profits;
            profit weights `{(firm, other): weight}` or a table
            of them, firms by firms; or an array with each product's row of its market's ownership matrix.
            Default: the columns `ownership0`, `ownership1`, ..., or else `firm_ids`.
        floor: The lowest marginal cost. Lower ones are raised to it, and counted.
        quantity: A column that is proportional to shares, which is then treated as `shares` is.
        ceiling: The highest marginal cost, as `floor` is the lowest.
        endogenous: Further columns whose terms in `costs` need excluded instruments.
        conduct: A model from `admblp.conduct`, or a function of first-order conditions. Default: Bertrand.
    """

    costs: str = "1"
    form: str = "linear"
    instruments: str | None = None
    absorb: str | None = None
    ownership: Any = None
    floor: float | None = None
    quantity: str | None = None
    ceiling: float | None = field(default=None, kw_only=True)
    endogenous: str | Sequence[str] = field(default=(), kw_only=True)
    conduct: Any = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        require_choice("form of costs", self.form, ["linear", "log"])
        settled(self.conduct, self.ownership, None, None)
        if self.conduct is not None:
            object.__setattr__(self, "conduct", as_conduct(self.conduct))
            for name in ("retailers", "integrated", "weight"):
                if np.ndim(self.conduct.arguments.get(name)):
                    raise ModelError(f"In a supply side, `{name}` cannot be an array. Name a column.")
        if self.floor is not None and (not isinstance(self.floor, int | float) or self.floor != self.floor):
            raise ModelError(f"The cost floor must be a number, not {self.floor!r}.")
        if self.floor is not None and self.form == "log" and self.floor <= 0:
            raise ModelError(f"Log costs need a floor above zero, not {self.floor}.")
        least = max(self.limits[0], 0 if self.form == "log" else -np.inf)
        if self.ceiling is not None and not (isinstance(self.ceiling, int | float) and self.ceiling > least):
            raise ModelError(f"The cost ceiling must be a number above {least:g}, not {self.ceiling!r}.")
        names = () if self.endogenous is None else self.endogenous
        names = (
            list(filter(None, re.split(r"\s*[+,]\s*", names.strip()))) if isinstance(names, str) else names
        )
        if not (np.iterable(names) and all(isinstance(name, str) for name in names)):
            raise ModelError(f"Supply's endogenous must name columns, not {self.endogenous!r}.")
        object.__setattr__(self, "endogenous", tuple(names))

    @property
    def limits(self) -> tuple[float, float]:
        """The floor and the ceiling, infinite where there is none."""
        return -np.inf if self.floor is None else self.floor, np.inf if self.ceiling is None else self.ceiling


@dataclass(frozen=True, eq=False)
class Specification:
    """The arguments of `Problem`, other than its tables."""

    linear: str = "1 + prices"
    random: str | None = None
    interactions: Mapping[str, str] = field(default_factory=dict)
    correlated: bool = False
    distributions: Mapping[str, str] = field(default_factory=dict)
    omit: Sequence[str] = ()
    nests: str | Sequence[str] | None = None
    rho_by_nest: bool = False
    absorb: str | None = None
    instruments: str | None = None
    endogenous: str | Sequence[str] | None = None
    integration: Integration = field(default_factory=Integration)
    supply: Supply | None = None
    timing: Timing | None = None
    inversion: Inversion = field(default_factory=Inversion)
    columns: Mapping[str, Any] = field(default_factory=dict)
    market_size: str | float | None = None
    zero_shares: str = "error"
    pairwise: str | None = None
    epsilon_scale: float = 1.0
    discrete: str | None = None
    types: int = 2
    demand: str = "unit"
    unit_tax: str | float | None = None
    ad_valorem_tax: str | float | None = None

    def __post_init__(self) -> None:
        kinds: dict[str, Any] = {"interactions": Mapping, "distributions": Mapping, "columns": Mapping}
        kinds |= {"integration": Integration, "inversion": Inversion, "supply": Supply}
        kinds["timing"] = Timing
        for name, kind in kinds.items():
            if not isinstance(value := getattr(self, name), kind | None):
                wanted = {Mapping: "a dict"}.get(kind, f"an admblp.{kind.__name__}(...)")
                raise ModelError(f"{name} must be {wanted}, not {type(value).__name__}.")
        if not isinstance(self.market_size, str | None) and np.ndim(self.market_size):
            raise ModelError(
                "market_size must be one number or a column's name. Put sizes that differ by market into the "
                "products, as in products.assign(size=...), and pass market_size='size'."
            )
        require_choice("demand", self.demand, ["unit", "expenditure"])
        for name in ("unit_tax", "ad_valorem_tax"):
            if isinstance(tax := getattr(self, name), str | None):
                continue
            if isinstance(tax, bool) or not isinstance(tax, Real) or not np.isfinite(float(tax)):
                raise ModelError(
                    f"{name} must be one number, a column's name or an expression. Put taxes that differ "
                    f"into the products, as in products.assign(tax=...), and pass {name}='tax'."
                )
            object.__setattr__(self, name, float(tax))
        require_flags(correlated=self.correlated, rho_by_nest=self.rho_by_nest)
        if not isinstance(self.omit, list | tuple):
            raise ModelError(
                f"omit must be a list of labels, such as ['sigma[x,prices]'], not {self.omit!r}."
            )
        for name, given in self.columns.items():
            if not isinstance(given, str | None) and not name.endswith("_ids"):
                raise ModelError(
                    f"columns['{name}'] must be one column's name: only ids can join several. Name "
                    "instruments in `instruments`, and nodes one by one."
                )
            if not name.startswith(("nodes", "demand_instruments", "supply_instruments")):
                require_choice("default column in `columns`:", name, DEFAULT_COLUMNS)
        for distribution in self.distributions.values():
            require_choice("distribution", distribution, DISTRIBUTIONS)
        require_choice("zero_shares", self.zero_shares, ["error", "drop"])
        scale = self.epsilon_scale
        if isinstance(scale, bool) or not isinstance(scale, Real) or not 0 < scale < float("inf"):
            raise ModelError(f"epsilon_scale must be a number above 0, not {scale!r}.")
        if not isinstance(self.types, Integral) or not 2 <= int(self.types) <= MOST_TYPES:
            raise ModelError(f"types must be a whole number from 2 to {MOST_TYPES}, not {self.types!r}.")
        if self.types != 2 and not self.discrete:
            raise ModelError("types needs terms whose taste differs between them. Name those in `discrete`.")
        self._read_nests()

    def _read_nests(self) -> None:
        """A list of one column is that column."""
        if not isinstance(names := self.nests, str | None):
            if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
                raise ModelError(
                    "nests must be a column's name, or a list of names from the outside in, not "
                    f"{type(names).__name__}."
                )
            if len(set(names)) < len(names):
                raise ModelError(f"nests names a column twice, in {list(names)}. Give each level its own.")
            object.__setattr__(self, "nests", list(names) if len(names) > 1 else next(iter(names), None))
        if self.rho_by_nest and self.nests is None:
            raise ModelError("rho_by_nest needs nests. Name their column in `nests`.")
        if self.rho_by_nest and len(self.levels) > 1:
            raise ModelError("rho_by_nest is for one level of nests. With several, each level has one ρ.")

    @property
    def levels(self) -> list[str]:
        """The columns of nests, from the outside in."""
        return [self.nests] if self.nests and isinstance(self.nests, str) else list(self.nests or ())

    @property
    def expenditure(self) -> bool:
        """Whether shares are of a budget."""
        return self.demand == "expenditure"

    @property
    def taxed(self) -> bool:
        """Whether the observed prices include taxes."""
        return self.unit_tax is not None or self.ad_valorem_tax is not None

    def names(self, column: str) -> bool:
        """Whether a formula or an option names this column."""
        texts = [
            *vars(self).values(),
            *self.levels,
            *self.interactions,
            *self.interactions.values(),
            *self.columns.values(),
        ]
        texts += vars(self.supply).values() if self.supply else []
        word = re.compile(rf"\b{re.escape(column)}\b", re.IGNORECASE)
        return any(isinstance(text, str) and word.search(text) for text in texts)
