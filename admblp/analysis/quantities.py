"""Functions of the parameters, as small graphs.

Each step runs in NumPy, with its market function compiled only if there is enough work for that to pay. A
derivative passes through as an imaginary part. A step that fails in a market returns NaN there.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
import pandas as pd

from admblp.display.cautions import Caution
from admblp.runtime.arrays.in_numpy import STEP
from admblp.runtime.arrays.namespace import uncompiled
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
    """`function(parameters (K,), *outputs of inputs)`, which returns a dict of float arrays."""

    function: Callable[..., Outputs]
    inputs: tuple["Quantity", ...] = ()
    shown: dict[Any, Shown] = field(default_factory=dict)
    review: Callable[[Outputs], list[Caution]] = lambda _: []  # what to warn of in its outputs
    notes: list[Caution] = field(default_factory=list)  # and whatever they are
    uses: Any = ()  # the positions of the parameters that `function` itself reads
    guess: bool = False  # it only says where a later step is to start, and has no derivative
    latest: tuple[Floats, Outputs] | None = None

    @property
    def parameters(self) -> list[int]:
        """The positions of all the parameters that it depends on."""
        return sorted({*map(int, self.uses), *(k for part in self.inputs for k in part.parameters)})

    def view(self, outputs: Outputs) -> Outputs:
        """The arrays that the user sees, without padding."""
        return {name: outputs[part.output][part.where] for name, part in self.shown.items()}

    def at(self, values: Floats) -> Outputs:
        """Its outputs at these parameters (K,)."""
        if self.latest is None or not np.array_equal(self.latest[0], values):
            inputs = [part.at(values) for part in self.inputs]
            self.latest = (values, self._value(values, inputs))
        return self.latest[1]

    def slope(self, values: Floats, direction: Floats, found: dict["Quantity", Outputs]) -> Outputs:
        """The outputs' derivatives in one `direction` (K,). `found` keeps those of shared inputs."""
        if self not in found:
            if self.guess or not direction[self.parameters].any():
                found[self] = {name: np.zeros(np.shape(own)) for name, own in self.at(values).items()}
            else:
                point = (values, [part.at(values) for part in self.inputs])
                change = (direction, [part.slope(values, direction, found) for part in self.inputs])
                found[self] = self._slope(point, change)
        return found[self]

    def remarks(self, values: Floats) -> list[Caution]:
        """Everything to warn of at these parameters (K,), in it and in its inputs."""
        earlier = [text for part in self.inputs for text in part.remarks(values)]
        return list(dict.fromkeys([*earlier, *self.review(self.at(values)), *self.notes]))

    def _value(self, values: Floats, inputs: list[Outputs]) -> Outputs:
        with uncompiled():
            return self.function(values, *inputs)

    def _slope(self, point: tuple, change: tuple) -> Outputs:
        moved = self._value(*jax.tree.map(lambda at, by: at + STEP * 1j * by, point, change))
        return {name: np.imag(own) / STEP for name, own in moved.items()}
