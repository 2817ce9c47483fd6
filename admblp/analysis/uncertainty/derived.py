"""A user's own function of the parameters and of any built-in quantities."""

from collections.abc import Callable, Mapping
from types import SimpleNamespace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from admblp.analysis.baseline import Baseline
from admblp.analysis.counterfactuals.counterfactual import Simulation
from admblp.analysis.quantities import Outputs, Quantity, Shown
from admblp.analysis.questions import Question, Questions
from admblp.errors import ModelError
from admblp.gmm.labels import ByLabel
from admblp.runtime.compiling import compiled, trace
from admblp.runtime.trees import Floats

SHORT_NAMES = {"prices": "price", "shares": "share", "costs": "cost", "profits": "profit"}


class Analysis(Questions):
    """The post-estimation methods, and a user's own function of them."""

    def derive(self, function: Callable[[Any], Any]) -> Any:
        """A table of your own function's values with their uncertainty.

        The function takes the model at any parameters, which has `params`, `delta` and the methods above,
        returning JAX arrays. It returns a number, an array or a dict of them, computed with `jax.numpy`.
        """
        return self._ask(Question(derived, function), True)


class At(Analysis):
    """The model at any parameters, as `derive` shows it to a function. Its methods return JAX arrays.

    Attributes:
        params: The parameters by label.
    """

    def __init__(self, params: ByLabel, answer: Callable[[Question], tuple[Quantity, Outputs]]) -> None:
        self.params, self._answer = params, answer

    @property
    def delta(self) -> Any:
        """(N,) mean utilities."""
        return self._ask(Question(lambda base: base.delta), False)

    def _ask(self, question: Question, se: bool) -> Any:
        if se or question.build is derived:
            raise ModelError(
                "Inside a function for `derive`, ask for values alone: leave out `se` and `derive`."
            )
        quantity, arrays = self._answer(question)
        if not isinstance(quantity, Simulation):
            return next(iter(arrays.values()))
        tables: dict[str, Any] = {}
        for (title, name), values in arrays.items():
            tables.setdefault(title, {})[name] = values[0] if title == "effects" else values
        short = {
            name: tables["products"][own] for name, own in SHORT_NAMES.items() if own in tables["products"]
        }
        return SimpleNamespace(**tables, **short, consumer_surplus=tables["markets"]["surplus"])


class _Derived(Quantity):
    """A user's JAX function, which is compiled whole."""

    def _value(self, values: Floats, inputs: list[Outputs]) -> Outputs:
        return jax.device_get(_value(self.function, values, inputs))

    def _slope(self, point: tuple, change: tuple) -> Outputs:
        return jax.device_get(_slope(self.function, point, change))


@compiled
def _value(function: Callable[..., Outputs], values: Floats, inputs: list[Outputs]) -> Outputs:
    return function(values, *inputs)


@compiled
def _slope(function: Callable[..., Outputs], point: tuple, change: tuple) -> Outputs:
    return jax.jvp(lambda values, inputs: function(values, *inputs), point, change)[1]


def _flatten(result: Any) -> tuple[Any, list[str]]:
    """A function's array, or its dict of them, as a vector with labels."""
    parts = {
        str(name): jnp.asarray(part, float)
        for name, part in (result if isinstance(result, Mapping) else {"value": result}).items()
    }
    labels = [
        name + (f"[{','.join(map(str, place))}]" if place else "")
        for name, part in parts.items()
        for place in np.ndindex(part.shape)
    ]
    return jnp.concatenate([jnp.ravel(part) for part in parts.values()]), labels


def derived(base: Baseline, function: Callable[[At], Any]) -> Quantity:
    """Run the function once to learn what it asks for, and trace it once as a function of the answers."""
    if not callable(function):
        raise ModelError("derive takes a function, such as lambda at: at.markups().mean().")
    asked: list[Quantity] = []

    def record(question: Question) -> tuple[Quantity, Outputs]:
        asked.append(quantity := question(base))
        return quantity, {
            name: jnp.asarray(part) for name, part in quantity.view(quantity.at(base.values)).items()
        }

    labels = _flatten(function(At(ByLabel(base.labels, base.values), record)))[1]

    def replay(values: Any, *inputs: Outputs) -> Outputs:
        answers = zip(asked, inputs, strict=True)

        def recall(question: Question) -> tuple[Quantity, Outputs]:
            if any(isinstance(part, jax.core.Tracer) for part in question.parts):
                raise ModelError(
                    "Inside a function for `derive`, the arguments of a method cannot depend on the "
                    "parameters. For costs, use cost_factor or cost_change."
                )
            quantity, outputs = next(answers)
            return quantity, quantity.view(outputs)

        return {"value": _flatten(function(At(ByLabel(base.labels, values), recall)))[0]}

    try:
        traced = trace(replay, base.values, *(part.at(base.values) for part in asked), identity=function)[0]
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise ModelError(
            "The function for `derive` cannot be differentiated. Write it with jax.numpy rather than "
            "NumPy, pandas or float(), and with jnp.where rather than `if` or masks that depend on the "
            "parameters."
        ) from error
    shown = {"value": Shown("value", slice(None), (pd.Index(labels),))}
    return _Derived(traced, tuple(asked), shown, uses=range(len(base.values)))
