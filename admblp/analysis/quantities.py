"""Functions of the parameters, as small graphs of compiled programs.

Each program is compiled once, whatever uses it and at however many parameter values. One that fails in a
market returns NaN there.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
import pandas as pd

from admblp.display.cautions import Caution
from admblp.runtime.compiling import compiled
from admblp.runtime.trees import Floats

Outputs = dict[Any, Any]


@dataclass(frozen=True)
class Shown:
    """Where an array that the user sees lies in an output, and the labels of its axes."""

    output: Hashable
    where: Any
    axes: tuple[pd.Index, ...]

    @property
    def flat_index(self) -> pd.Index:
        return self.axes[0] if len(self.axes) == 1 else pd.MultiIndex.from_product(self.axes)

    def labelled(self, values: Floats, name: Hashable) -> Any:
        if len(self.axes) == 1:
            return pd.Series(values, self.axes[0], name=name, copy=True)
        return pd.DataFrame(values, *self.axes, copy=True)


@dataclass(eq=False)
class Quantity:
    """`function(parameters (K,), *outputs of inputs)`, a pytree that returns a dict of float arrays."""

    function: Callable[..., Outputs]
    inputs: tuple["Quantity", ...] = ()
    shown: dict[Any, Shown] = field(default_factory=dict)
    review: Callable[[Outputs], list[Caution]] = lambda _: []  # what to warn of in its outputs
    notes: list[Caution] = field(default_factory=list)  # and whatever they are
    latest: tuple[Floats, Outputs] | None = None

    def __post_init__(self) -> None:
        # Once, rather than at each of many draws.
        self.function = jax.tree.map(
            lambda leaf: leaf if isinstance(leaf, jax.Array) else jax.device_put(leaf), self.function
        )

    def view(self, outputs: Outputs) -> Outputs:
        """The arrays that the user sees, without padding."""
        return {name: outputs[part.output][part.where] for name, part in self.shown.items()}

    def at(self, values: Floats) -> Outputs:
        """Its outputs at these parameters (K,)."""
        if self.latest is None or not np.array_equal(self.latest[0], values):
            inputs = [part.at(values) for part in self.inputs]
            self.latest = (values, jax.device_get(_value(self.function, values, inputs)))
        return self.latest[1]

    def slope(self, values: Floats, direction: Floats, found: dict["Quantity", Outputs]) -> Outputs:
        """The outputs' derivatives in one `direction` (K,). `found` keeps those of shared inputs."""
        if self not in found:
            point = (values, [part.at(values) for part in self.inputs])
            change = (direction, [part.slope(values, direction, found) for part in self.inputs])
            found[self] = jax.device_get(_slope(self.function, point, change))
        return found[self]

    def remarks(self, values: Floats) -> list[Caution]:
        """Everything to warn of at these parameters (K,), in it and in its inputs."""
        earlier = [text for part in self.inputs for text in part.remarks(values)]
        return list(dict.fromkeys([*earlier, *self.review(self.at(values)), *self.notes]))


@compiled
def _value(function: Callable[..., Outputs], values: Floats, inputs: list[Outputs]) -> Outputs:
    return function(values, *inputs)


@compiled
def _slope(function: Callable[..., Outputs], point: tuple, change: tuple) -> Outputs:
    return jax.jvp(lambda values, inputs: function(values, *inputs), point, change)[1]
