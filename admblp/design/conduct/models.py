"""The models of conduct that a user can name. They hold no data."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from numbers import Real
from typing import Any, ClassVar

import numpy as np

from admblp.errors import ModelError, listing

# Margins have a pole where retailers have no power at all.
LEAST_POWER = 0.01


def is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and bool(np.isfinite(float(value)))


@dataclass(frozen=True)
class Estimated:
    """In place of a weight: a parameter `conduct[name]`, which a `Supply` has estimated with demand.

    Attributes:
        start: Where the search starts.
        name: Default: that of the argument, such as "ownership". Weights with one name are one parameter.
        where: For a profit weight, a condition such as "year >= 2008". Elsewhere the weight is zero.
    """

    start: float = 0.5
    name: str | None = None
    where: str | None = None

    def __post_init__(self) -> None:
        if not is_number(self.start):
            raise ModelError(f"Estimated takes a number to start from, not {self.start!r}.")
        if not all(isinstance(own, str | None) for own in (self.name, self.where)):
            raise ModelError("The name and the condition of an Estimated weight must be text.")

    def label(self, argument: str) -> str:
        return f"conduct[{''.join((self.name or argument).split())}]"


def estimated_in(given: Any) -> list[Estimated]:
    """The parameters in an argument: itself, or the values of a dict."""
    values = given.values() if isinstance(given, Mapping) else [given]
    return [own for own in values if isinstance(own, Estimated)]


@dataclass(frozen=True, eq=False, repr=False)
class Conduct:
    """How firms behave."""

    title: ClassVar[str]
    bounds: ClassVar[Mapping[str, tuple[float, float]]] = {
        "ownership": (0.0, 1.0),
        "weight": (LEAST_POWER, 1.0),
    }

    @property
    def arguments(self) -> dict[str, Any]:
        return {own.name: getattr(self, own.name) for own in fields(self)}

    @property
    def parameters(self) -> dict[str, tuple[float, tuple[float, float]]]:
        """By label, each estimated parameter's start and default bounds."""
        found: dict[str, tuple[float, tuple[float, float]]] = {}
        for argument, bounds in self.bounds.items():
            for own in estimated_in(self.arguments.get(argument)):
                if found.setdefault(label := own.label(argument), (own.start, bounds)) != (own.start, bounds):
                    raise ModelError(
                        f"'{label}' has two starts, or is two kinds of weight. Give it one start, or give "
                        "the weights names of their own."
                    )
        return found

    def owned(self, ownership: Any) -> "Conduct":
        """The same with this ownership, if the model takes one."""
        return replace(self, ownership=ownership) if "ownership" in self.arguments else self  # type: ignore[call-arg]

    def __repr__(self) -> str:
        given = [f"{name}={_brief(value)}" for name, value in self.arguments.items() if value is not None]
        return f"{type(self).__name__}({', '.join(given)})"


def _brief(value: Any) -> str:
    if isinstance(value, Estimated):
        return " ".join([value.name or "estimated", *[f"where {value.where}"] * bool(value.where)])
    if isinstance(value, Mapping):
        return "{" + listing(f"{key}: {_brief(own)}" for key, own in value.items()) + "}"
    return repr(value) if np.ndim(value) == 0 else "..."


@dataclass(frozen=True, eq=False, repr=False)
class Bertrand(Conduct):
    """Firms set prices.

    Attributes:
        ownership: As in `Supply`, whose ownership or else `firm_ids` is the default. One weight on all
            rivals, or any in `{(firm, other): weight}`, may be `Estimated`.
    """

    ownership: Any = None
    title = "Bertrand pricing"


@dataclass(frozen=True, eq=False, repr=False)
class Cournot(Conduct):
    """Firms set quantities. `ownership` is as in `Bertrand`."""

    ownership: Any = None
    title = "Cournot competition"


@dataclass(frozen=True, eq=False, repr=False)
class Monopoly(Conduct):
    """Prices maximise the joint profit of each market."""

    title = "joint profit maximisation"


@dataclass(frozen=True, eq=False, repr=False)
class Competitive(Conduct):
    """Prices are marginal costs."""

    title = "marginal-cost pricing"


@dataclass(frozen=True, eq=False, repr=False)
class Vertical(Conduct):
    """Manufacturers set wholesale prices, and then retailers set theirs: double marginalisation.

    Attributes:
        retailers: The column of retailer ids, or an id for each product. Default: one in each market.
        integrated: The products that have no wholesale margin, such as private labels: a column or a
            condition. Or `{manufacturer: retailer}` for those that are one firm, which then counts its
            profits at both stages in all its decisions.
        ownership: Among manufacturers, as in `Bertrand`.
    """

    retailers: Any = None
    integrated: Any = None
    ownership: Any = None
    title = "double marginalisation"


@dataclass(frozen=True, eq=False, repr=False)
class Bargaining(Conduct):
    """Each wholesale price is a Nash bargain, given the others and the retail prices, which retailers set.

    Attributes:
        retailers, integrated, ownership: As in `Vertical`.
        weight: The retailer's power, above 0 and up to 1: a number, `Estimated`, a column or an expression,
            or `{manufacturer: number or Estimated}`.
    """

    retailers: Any = None
    weight: Any = 0.5
    integrated: Any = None
    ownership: Any = None
    title = "Nash-in-Nash bargaining"


@dataclass(frozen=True, eq=False, repr=False)
class Custom(Conduct):
    """Your own first-order conditions. A plain function stands for `Custom(function)`.

    Attributes:
        function: `function(market, prices, costs, **more)` in JAX, which returns a condition for each
            product of one `Market`: zero in equilibrium, and anything where `market.mask` is false.
        columns: Numeric columns or expressions of the products, as a list or `{keyword: expression}`.
        params: `{keyword: number or Estimated}`. Like columns, they arrive with a value for each product.
        ownership: As in `Bertrand`, for `ownership_matrix(market)`.
        name: What results call it. Default: the function's name.
    """

    function: Callable[..., Any] | None
    columns: Sequence[str] | Mapping[str, str] = ()
    params: Mapping[str, Any] | None = None
    ownership: Any = None
    name: str | None = None
    title = "your own conduct"

    def __post_init__(self) -> None:
        columns = [self.columns] if isinstance(self.columns, str) else self.columns
        columns = dict(columns) if isinstance(columns, Mapping) else {own: own for own in columns}
        params = {} if self.params is None else self.params
        if not isinstance(params, Mapping) or not all(
            is_number(own) or (isinstance(own, Estimated) and own.where is None) for own in params.values()
        ):
            raise ModelError("Custom's params must be {keyword: number} or {keyword: Estimated(start)}.")
        if clash := [
            key for key in [*columns, *params] if key == "stakes" or (key in columns and key in params)
        ]:
            raise ModelError(f"The keyword '{clash[0]}' of this conduct is taken. Choose another.")
        name = self.name or getattr(self.function, "__name__", "own").replace("<lambda>", "own")
        for key, value in {"columns": columns, "params": dict(params), "name": name}.items():
            object.__setattr__(self, key, value)
        # A saved result has its name alone.
        if self.function is not None:
            _require_signature(self.function, name, [*columns, *params])

    @property
    def parameters(self) -> dict[str, tuple[float, tuple[float, float]]]:
        given = (self.params or {}).items()
        free = {own.label(key): own.start for key, own in given if isinstance(own, Estimated)}
        return super().parameters | {label: (start, (-np.inf, np.inf)) for label, start in free.items()}

    def __repr__(self) -> str:
        return f"Custom({self.name})"


def _require_signature(function: Any, name: str, keywords: list[str]) -> None:
    try:
        inspect.signature(function).bind(None, None, None, **dict.fromkeys(keywords))
    except TypeError as error:
        wanted = ", ".join(["market", "prices", "costs", *keywords])
        raise ModelError(f"The conduct '{name}' must be a function of ({wanted}): {error}.") from None


# By the names that model files and saved results use.
MODELS: dict[str, type[Conduct]] = {
    "bertrand": Bertrand,
    "cournot": Cournot,
    "monopoly": Monopoly,
    "competitive": Competitive,
    "vertical": Vertical,
    "bargaining": Bargaining,
}


def as_conduct(given: Any) -> Conduct:
    """A model of conduct from itself or from a user's function."""
    if isinstance(given, Conduct):
        return given
    if callable(given) and not isinstance(given, type):
        return Custom(given)
    raise ModelError(
        f"conduct must be a model such as admblp.conduct.Cournot(), or a function that gives first-order "
        f"conditions, not {given!r}."
    )


def settled(given: Any, ownership: Any, usual: Conduct | None, usual_ownership: Any) -> Conduct:
    """The conduct that is `given`, or else the `usual` one, with the first ownership that is stated.

    That is the argument `ownership`, then the conduct's own, and then the `usual_ownership`.
    """
    conduct = usual or Bertrand() if given is None else as_conduct(given)
    own = conduct.arguments.get("ownership")
    if ownership is not None and "ownership" not in conduct.arguments:
        raise ModelError(f"Ownership has no bearing on {conduct}. Leave it out, or name another conduct.")
    if ownership is not None and own is not None and given is not None:
        raise ModelError(f"The ownership is given twice: in {conduct}, and beside it. Keep one.")
    if estimated_in(ownership):
        raise ModelError("An Estimated weight belongs in a conduct, as in conduct=Bertrand(Estimated()).")
    return conduct.owned(next((one for one in (ownership, own) if one is not None), usual_ownership))
