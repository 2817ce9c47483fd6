"""`xp`, the array functions that the economics is written in: JAX's, or inside `uncompiled()` NumPy's."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np

from admblp.runtime.arrays import in_jax, in_numpy

_library: ContextVar[Any] = ContextVar("library", default=in_jax)


class _Namespace:
    def __getattr__(self, name: str) -> Any:
        return getattr(_library.get(), name)


xp: Any = _Namespace()


@contextmanager
def _using(library: Any) -> Iterator[None]:
    token = _library.set(library)
    try:
        # As in JAX, what is undefined becomes NaN quietly, and is looked for afterwards.
        with np.errstate(all="ignore"):
            yield
    finally:
        _library.reset(token)


def uncompiled() -> Any:
    """A context in which `xp` computes at once, in NumPy."""
    return _using(in_numpy)


class NeedsTracing(Exception):
    """A market's function cannot run in NumPy, and is to be compiled instead."""


def require_tracing() -> None:
    """For what NumPy cannot do: a user's JAX function, or a derivative of what carries one already."""
    if not xp.compiles:
        raise NeedsTracing


def traced() -> Any:
    """A context in which `xp` is JAX again."""
    return _using(in_jax)
