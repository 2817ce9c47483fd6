"""Parameters that are a Cholesky factor L, on which the moments depend mostly through LL′."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from admblp.runtime.trees import Codes, Floats

# A standard deviation this small, relative to its scale, is zero. Its derivative still shows which way to go.
ZERO = 1e-6


@dataclass(frozen=True)
class Factor:
    """E entries of a K × K lower triangle, which may be its diagonal alone."""

    entries: Codes  # (E,) positions in x
    rows: Codes  # (E,)
    columns: Codes  # (E,)
    # (K,) the size of a column, relative to its scale, below which its sign matters as much as its square.
    # Zero if its sign does not matter at all.
    asymmetry: Floats
    incidental: bool = False  # whether asymmetry is only the error of a rule that nobody asked for

    @cached_property
    def diagonal(self) -> Codes:
        """(K,) positions in x."""
        return self.entries[self.rows == self.columns]

    @property
    def symmetric(self) -> NDArray[np.bool_]:
        """(K,) the columns whose sign does not matter."""
        return self.asymmetry == 0

    @property
    def correlated(self) -> bool:
        return len(self.entries) > len(self.asymmetry)

    @cached_property
    def lone(self) -> Codes:
        """The positions in x of the entries that matter only through their own squares."""
        return self.diagonal[self.symmetric & (np.bincount(self.columns, minlength=len(self.asymmetry)) == 1)]

    def flipped(self, x: Floats, which: NDArray[np.bool_]) -> Floats:
        """(P,) `x` with the signs of these columns (K,) changed."""
        moved = x.copy()
        moved[self.entries[which[self.columns]]] *= -1
        return moved

    def opposed(self, x: Floats, other: Floats) -> NDArray[np.bool_]:
        """(K,) the columns whose diagonal entries have opposite signs at two points (P,)."""
        return (x[self.diagonal] < 0) != (other[self.diagonal] < 0)

    @cached_property
    def products(self) -> Floats:
        """(E, E, E) the second derivatives in the entries of LL′, which has an element for each entry."""
        same = self.columns[:, None] == self.columns
        high, low = np.maximum.outer(self.rows, self.rows), np.minimum.outer(self.rows, self.rows)
        feeds = (self.rows[:, None, None] == high) & (self.columns[:, None, None] == low)
        return feeds * same * (1.0 + (high == low))


_NONE = np.zeros(0, dtype=int)
NO_FACTOR = Factor(_NONE, _NONE, _NONE, np.zeros(0))
