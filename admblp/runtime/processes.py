"""Keeping several processes in step, and summing over the rows that they divide. All make the same calls."""

import signal
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from admblp.errors import DataError, listing


def exchanged(values: Any) -> NDArray:
    """(processes, ...) what each process has, in one shape."""
    from jax.experimental.multihost_utils import process_allgather

    values = np.asarray(values)
    # Each length is compiled, so there are few.
    sent = np.zeros(max(256, 1 << (values.size - 1).bit_length()), values.dtype)
    sent[: values.size] = values.ravel()
    found = process_allgather(sent)
    return found[:, : values.size].reshape(len(found), *values.shape)


def from_first(contents: bytes | None) -> bytes | None:
    """What the first process has."""
    if jax.process_count() == 1:
        return contents
    if (size := int(exchanged(-1 if contents is None else len(contents))[0])) < 0:
        return None
    return exchanged(np.frombuffer((contents or b"").ljust(size)[:size], np.uint8))[0].tobytes()


def _mark(tree: Any) -> float:
    """A number that changes with any value in some arrays (n, ...), or its place, but not with rounding."""
    parts = []
    for leaf in map(np.asarray, jax.tree.leaves(tree)):
        weights = np.cos(np.arange(len(leaf)))
        for column in leaf.reshape(len(leaf), -1).T if leaf.size else ():
            values = np.nan_to_num(column.astype(float), posinf=1.0, neginf=-1.0)
            size = np.linalg.norm(values) or 1.0
            parts += [weights @ values / size, np.log(size)]
    return float(np.cos(np.arange(len(parts))) @ parts)


def require_same(parts: Mapping[str, Any]) -> None:
    """Raise an error in every process unless all have the same arrays, which are given by what they hold."""
    if jax.process_count() == 1:
        return
    marks = exchanged([_mark(part) for part in parts.values()])
    if (apart := ~np.isclose(marks, marks[0], rtol=0, atol=1e-8)).any():
        raise DataError(
            f"The processes differ in their {listing(np.array(list(parts))[apart.any(axis=0)])}: process 0 "
            f"against {listing(np.flatnonzero(apart.any(axis=1)))}. Give each the whole of the same tables, "
            "with the rows in the same order, and the same model."
        )


@contextmanager
def interrupted_together() -> Iterator[Callable[[], bool]]:
    """With several processes, hold Ctrl-C back. The function that it gives says whether any has had one."""
    if jax.process_count() == 1:
        yield lambda: False
        return
    heard, usual = threading.Event(), signal.getsignal(signal.SIGINT)
    held = usual is signal.default_int_handler and threading.current_thread() is threading.main_thread()
    if held:
        signal.signal(signal.SIGINT, lambda *_: heard.set())
    try:
        yield lambda: bool(exchanged(heard.is_set()).any())
    finally:
        if held:
            signal.signal(signal.SIGINT, usual)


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
