"""Estimates that a question rests on and that are no parameters: absorbed effects and tastes."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from admblp.runtime.trees import Codes, Floats


class BorrowedEffects(NamedTuple):
    """The sums of fixed effects that A added products take."""

    side: str  # "demand" or "supply"
    groups: list[Codes]  # (N + A,) for each effect


@dataclass(eq=False)
class Unseen:
    """What building a question has used, in order, and the errors to build it with.

    A table stands for the coefficients from `absorbed_coefficients`.
    """

    errors: list[Floats] | None = None
    used: list[BorrowedEffects | pd.DataFrame] = field(default_factory=list)

    def error(self, estimates: BorrowedEffects | pd.DataFrame, size: int) -> Floats:
        """(size,) what to add to these estimates."""
        self.used.append(estimates)
        return np.zeros(size) if self.errors is None else self.errors[len(self.used) - 1]
