"""`xp` in NumPy, on plain arrays and on batches of markets.

A derivative travels as a tiny imaginary part (Squire and Trapp 1998), which is exact to rounding because
nothing is subtracted. It can carry one derivative at a time, so it never nests.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import jax
import numpy as np

from admblp.runtime.arrays.batches import REAL_RULES, Batch, by_market, over
from admblp.runtime.trees import PyTree

compiles = False
STEP = 2.0**-100


def __getattr__(name: str) -> Any:
    function = getattr(np, name)
    if isinstance(function, np.ufunc) and function in REAL_RULES:
        return lambda *arrays: over(REAL_RULES[function], *arrays)
    return function


def asarray(values: Any, dtype: Any = None) -> Any:
    return over(lambda data: np.asarray(data, None if np.iscomplexobj(data) else dtype), values)


def stop_gradient(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: leaf.real, tree)


def while_loop(unfinished: Callable, advance: Callable, state: PyTree) -> PyTree:
    """As `lax.while_loop`. In a batch, each market stops when it is finished."""
    while (going := by_market(active := unfinished(state))).any():
        moved = advance(state)
        state = (
            moved if going.all() else jax.tree.map(lambda new, old: np.where(active, new, old), moved, state)
        )
    return state


def segment_sum(values: Any, codes: Any, count: int) -> Any:
    if np.iscomplexobj(values):
        return segment_sum(values.real, codes, count) + 1j * segment_sum(values.imag, codes, count)
    if values.ndim == 1:
        return np.bincount(codes, values, count)
    return np.array([np.bincount(codes, column, count) for column in values.T]).reshape(-1, count).T


def put(array: Any, positions: Any, values: Any) -> Any:
    result = np.array(array, np.result_type(array, values))
    result[positions] = values
    return result


def block_diag(*blocks: Any) -> Any:
    ends = np.cumsum([block.shape for block in blocks], axis=0)
    result = np.zeros(ends[-1])
    for block, (row, column) in zip(blocks, ends, strict=True):
        result[row - block.shape[0] : row, column - block.shape[1] : column] = block
    return result


def _or_nan(function: Callable, *stacks: Any) -> Any:
    """A LAPACK function over stacks (T, n, ...) of matrices, with NaN for those on which it fails."""
    with suppress(np.linalg.LinAlgError):
        return function(*stacks)
    result = np.full(stacks[-1].shape, np.nan, np.result_type(*stacks))
    for k, matrices in enumerate(zip(*stacks, strict=True)):
        with suppress(np.linalg.LinAlgError):
            result[k] = function(*matrices)
    return result


def _each(function: Callable, *matrices: Any) -> Any:
    if not (counts := [own.data.shape[-1] for own in matrices if isinstance(own, Batch)]):
        return _or_nan(function, *(own[None] for own in matrices))[0]
    stacks = (
        own.stacked if isinstance(own, Batch) else np.broadcast_to(own, (counts[0], *own.shape))
        for own in matrices
    )
    return Batch.of(_or_nan(function, *stacks))


def solve(matrix: Any, right: Any, product: Any = None) -> Any:
    found = _each(np.linalg.solve, matrix, right[:, None] if right.ndim == 1 else right)
    return found[:, 0] if right.ndim == 1 else found


solve_dominant = solve


def cholesky(matrix: Any) -> Any:
    return _each(np.linalg.cholesky, (matrix + matrix.T) / 2)


def solve_triangular(matrix: Any, right: Any, lower: bool) -> Any:
    # NumPy has none, and SciPy's is slow to import. Pivoting leaves an upper triangle as it is.
    return solve(matrix[::-1, ::-1], right[::-1])[::-1] if lower else solve(matrix, right)


def positive_definite(matrix: Any) -> Any:
    return np.isfinite(cholesky(matrix.real)).all()


def jacobian(function: Callable, point: Any) -> Any:
    columns = [function(point + STEP * 1j * direction).imag / STEP for direction in np.eye(len(point))]
    return np.stack(columns, axis=1)


def along(function: Callable, size: int) -> tuple[Any, Any]:
    value, rest = function(np.zeros(size))
    moved = [function(STEP * 1j * direction)[0] for direction in np.eye(size)]

    def slopes(at: Any, *others: Any) -> Any:
        return (
            np.stack([other.imag / STEP for other in others], axis=-1)
            if others
            else at[..., None] * np.zeros(0)
        )

    return jax.tree.map(slopes, value, *moved), rest


def custom_root(gap: Callable, start: Any, find: Callable, tangent: Callable) -> tuple[Any, Any]:
    root, status = find(frozen(gap, start), start.real)
    if (direct := gap(root)).dtype.kind != "c":
        return root, status
    right = -direct.imag
    # Far above the derivatives inside `gap`, whose rounding remains where they cancel in `right`.
    size = np.maximum(np.max(np.abs(right)), 1e6 * STEP)
    return root + 1j * tangent(lambda u: (gap(root + 1j * size * u).imag + right) / size, right), status


def frozen(function: Callable, example: Any) -> Callable:
    return lambda x: function(x).real
