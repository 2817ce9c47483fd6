"""An array of one market that stands for those of many: `jax.vmap` for NumPy, with nothing to trace.

The markets are a hidden last axis, so NumPy's own broadcasting lines up the others. What is not
implemented here raises an error.
"""

from collections.abc import Callable, Iterator
from functools import partial, partialmethod
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

# Up to this many multiplications in a market's matrix product, a call to BLAS costs more than it saves.
SMALL_PRODUCT = 600

# These have no complex form, or not the one that carries a derivative.
REAL_RULES: dict[Any, Callable] = {
    np.absolute: lambda a: np.where(a.real < 0, -a, a) if np.iscomplexobj(a) else np.absolute(a),
    np.sign: lambda a: np.sign(a.real),
    np.floor: lambda a: np.floor(a.real),
    np.ceil: lambda a: np.ceil(a.real),
    np.floor_divide: lambda a, b: np.floor_divide(a.real, b.real),
    np.remainder: lambda a, b: a - b * np.floor_divide(a.real, b.real),
}
REAL_RULES |= {
    test: lambda a, b, test=test: test(a.real, b.real)
    for test in (np.less, np.less_equal, np.greater, np.greater_equal, np.equal, np.not_equal)
}


def _reduce(function: Callable, batch: "Batch", axis: int | None = None, **options: Any) -> "Batch":
    return Batch(
        function(batch.data, axis=tuple(range(batch.ndim)) if axis is None else axis % batch.ndim, **options)
    )


class Batch(NDArrayOperatorsMixin):
    """What looks like an array of some shape, and holds one (*shape, T) for each of T markets."""

    def __init__(self, data: Any) -> None:
        self.data = data

    @classmethod
    def of(cls, stacked: Any) -> "Batch":
        """From (T, *shape)."""
        return cls(stacked.transpose(*range(1, stacked.ndim), 0))

    @property
    def stacked(self) -> Any:
        """(T, *shape)."""
        return self.data.transpose(self.ndim, *range(self.ndim))

    shape = property(lambda self: self.data.shape[:-1])
    ndim = property(lambda self: self.data.ndim - 1)
    dtype = property(lambda self: self.data.dtype)
    real = property(lambda self: Batch(self.data.real))
    imag = property(lambda self: Batch(self.data.imag))
    T = property(lambda self: Batch(self.data.swapaxes(0, 1)) if self.ndim == 2 else self)
    sum, max, min, any, all = (
        partialmethod(
            lambda self, function, *given, **named: _reduce(function, self, *given, **named), ufunc.reduce
        )
        for ufunc in (np.add, np.maximum, np.minimum, np.logical_or, np.logical_and)
    )

    def astype(self, dtype: Any) -> "Batch":
        return Batch(self.data.astype(dtype))

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator["Batch"]:
        return (self[k] for k in range(len(self)))

    def __getitem__(self, index: Any) -> "Batch":
        return Batch(self.data[(*(index if isinstance(index, tuple) else (index,)), slice(None))])

    def __bool__(self) -> bool:
        raise TypeError("A batch differs by market, so it is neither true nor false. Use `where`.")

    def __array__(self, *_: Any, **__: Any) -> Any:
        raise TypeError("A batch of markets is not one array.")

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, out: Any = None) -> Any:
        # `out` comes from `+=`, which as in JAX makes a new array.
        if method != "__call__":
            return NotImplemented
        if ufunc is np.matmul:
            return _matmul(*inputs)
        return Batch(REAL_RULES.get(ufunc, ufunc)(*map(_data, inputs)))

    def __array_function__(self, function: Callable, _: Any, arguments: Any, options: Any) -> Any:
        return _FUNCTIONS[function](*arguments, **options) if function in _FUNCTIONS else NotImplemented


def _data(array: Any) -> Any:
    if isinstance(array, Batch):
        return array.data
    return array[..., None] if isinstance(array, np.ndarray) else array


def by_market(array: Any) -> Any:
    """A batch's (*shape, T), or the (*shape, 1) of an array that is the same in every market."""
    return array.data if isinstance(array, Batch) else np.asarray(array)[..., None]


def over(function: Callable, *arrays: Any) -> Any:
    """An elementwise function of arrays, any of which may be batches."""
    if any(isinstance(array, Batch) for array in arrays):
        return Batch(function(*map(_data, arrays)))
    return function(*arrays)


def _matmul(left: Any, right: Any) -> Batch:
    if left.ndim == 1:
        return _matmul(left[None], right)[0]
    if right.ndim == 1:
        return _matmul(left, right[:, None])[:, 0]
    (rows, inner), columns = left.shape, right.shape[1]
    count = (left if isinstance(left, Batch) else right).data.shape[-1]
    if inner == 1:
        return left * right
    if count >= max(rows, inner, columns):
        if not isinstance(right, Batch):
            return Batch(right.T @ left.data)
        if not isinstance(left, Batch):
            return Batch((left @ right.data.reshape(inner, columns * count)).reshape(rows, columns, count))
        if rows * inner * columns <= SMALL_PRODUCT:
            return Batch(np.einsum("ijt,jkt->ikt", left.data, right.data))
    stacks = [np.ascontiguousarray(own.stacked) if isinstance(own, Batch) else own for own in (left, right)]
    return Batch.of(stacks[0] @ stacks[1])


def _join(function: Callable, arrays: Any, axis: int = 0) -> Batch:
    parts = [by_market(array) for array in arrays]
    count = max(part.shape[-1] for part in parts)
    return Batch(
        function([np.broadcast_to(part, (*part.shape[:-1], count)) for part in parts], axis - (axis < 0))
    )


def _diag(batch: Batch) -> Batch:
    steps = np.arange(len(batch))
    if batch.ndim == 2:
        return batch[steps, steps]
    matrix = np.zeros_like(batch.data[None].repeat(len(batch), axis=0))
    matrix[steps, steps] = batch.data
    return Batch(matrix)


_FUNCTIONS: dict[Callable, Callable] = {
    **{function: partial(_reduce, function) for function in (np.sum, np.max, np.min, np.any, np.all)},
    **{function: partial(over, function) for function in (np.where, np.zeros_like, np.ones_like)},
    **{function: partial(_join, function) for function in (np.stack, np.concatenate)},
    np.column_stack: lambda parts: _join(
        np.concatenate, [p[:, None] if p.ndim == 1 else p for p in parts], 1
    ),
    np.vstack: lambda parts: _join(np.concatenate, [np.atleast_2d(part) for part in parts]),
    np.broadcast_to: lambda batch, shape: Batch(np.broadcast_to(batch.data, (*shape, batch.data.shape[-1]))),
    np.atleast_2d: lambda batch: batch if batch.ndim == 2 else batch[None],
    np.outer: lambda left, right: left[:, None] * right[None],
    np.diag: _diag,
}
