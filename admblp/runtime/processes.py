"""Sums over rows that several processes have divided among them. Every process makes the same calls."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray


def exchanged(values: Any) -> NDArray:
    """(processes, ...) what each process has, in one shape."""
    from jax.experimental.multihost_utils import process_allgather

    values = np.asarray(values)
    # Each length is compiled, so there are few.
    sent = np.zeros(max(256, 1 << (values.size - 1).bit_length()), values.dtype)
    sent[: values.size] = values.ravel()
    found = process_allgather(sent)
    return found[:, : values.size].reshape(len(found), *values.shape)


@dataclass(frozen=True)
class Peers:
    """Whether other processes hold some of the rows. If none do, every method returns what it is given.

    Groups of rows, such as clusters, are numbered so that the `shared` ones, which lie in several processes,
    come first. Only their sums are exchanged.
    """

    divided: bool = False

    def total(self, own: Any) -> Any:
        """The sum over processes, to the same last digit in all of them."""
        return exchanged(own).sum(axis=0) if self.divided else own

    def largest(self, own: float) -> float:
        return float(exchanged(own).max()) if self.divided else own

    def all(self, own: Any) -> Any:
        return exchanged(own).all() if self.divided else own

    def completed(self, sums: Any, shared: int) -> Any:
        """Sums by group (G, ...), with what the other processes' rows add."""
        return np.concatenate([self.total(sums[:shared]), sums[shared:]]) if shared else sums

    def once(self, sums: Any, shared: int) -> Any:
        """Completed sums (G, ...), less those that another process will count in a `total`."""
        if not shared or jax.process_index() == 0:
            return sums
        return np.concatenate([np.zeros_like(sums[:shared]), sums[shared:]])


ALONE = Peers()
