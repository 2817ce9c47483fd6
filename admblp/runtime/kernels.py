"""Running a function of one market over chunks of markets, from Python: in NumPy, or as a compiled kernel.

A kernel depends on the function and on the shapes in one chunk, and not on the number of markets or on
anything that is done with its results. Each call is short, so Ctrl-C is always answered.
"""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, lru_cache, partial
from threading import Lock
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from admblp.runtime.arrays.batches import Batch
from admblp.runtime.arrays.namespace import NeedsTracing, traced, uncompiled
from admblp.runtime.blocks import Blocks, MarketFunction, Plan, SizeClass
from admblp.runtime.cache import executable
from admblp.runtime.compiling import compiler_options, lock
from admblp.runtime.devices import one_blas_thread, require_float64
from admblp.runtime.processes import exchanged
from admblp.runtime.trees import Codes, PyTree

# NumPy does this much work, in passes over a product and an agent, in about the time that compiling takes.
WORTH_COMPILING = 6e7
# A product costs NumPy as much as this many of its agents do.
PRODUCT_COST = 4
# And a pass costs it as much as this many cells, however few there are.
NUMPY_OVERHEAD = 1e4
NUMPY_CHUNK_CELLS = 100_000
ALWAYS = float("inf")

_repeats: ContextVar[float] = ContextVar("repeats", default=1.0)


@contextmanager
def repeated(times: float) -> Iterator[None]:
    """Say that the work inside is one of so many alike, all of which a compilation would serve."""
    token = _repeats.set(times * _repeats.get())
    try:
        yield
    finally:
        _repeats.reset(token)


def worth_compiling(plan: Plan, passes: float, counts: list[int] | None = None) -> bool:
    """Whether so many passes, over all markets or these `counts` of each class, repay a compilation."""
    sizes, repeats = (
        zip(plan.classes, counts or [size.markets for size in plan.classes], strict=True),
        _repeats.get(),
    )
    cells = sum(count * size.products * (size.agents + PRODUCT_COST) for size, count in sizes)
    return passes * (cells * repeats + NUMPY_OVERHEAD * (repeats - 1)) > WORTH_COMPILING


def run(
    plan: Plan,
    function: MarketFunction,
    inputs: Blocks,
    common: PyTree,
    passes: float,
    only: tuple[NDArray[np.bool_], Blocks] | None = None,
) -> Blocks:
    """As `Plan.map`, from NumPy arrays to NumPy arrays. Imaginary parts are derivatives, as in `in_numpy`.

    Args:
        function: A pytree, such as a `Partial` of a module's function.
        passes: About how often it goes over products and agents, which decides whether it is compiled.
        only: The markets (markets,) to compute, and the results that stand for the others.
    """
    require_float64()
    if only is not None and not only[0].any():
        return only[1]
    chosen = plan.by_class(Blocks(markets=np.ones(plan.markets, bool) if only is None else only[0]))
    members = [np.flatnonzero(own.markets) for own in chosen]
    sizes = list(zip(plan.classes, members, strict=True))
    compiles = worth_compiling(plan, passes, list(map(len, members)))
    inputs, common = jax.tree.map(np.asarray, (inputs, common))
    jobs = []
    for k, ((size, own), blocks) in enumerate(zip(sizes, plan.by_class(inputs), strict=True)):
        if compiles:
            length, compute = size.chunk, partial(_compiled, plan, size, function, common)
        else:
            length = max(1, NUMPY_CHUNK_CELLS // (size.products * max(size.agents, size.products // 4)))
            compute = partial(_in_numpy, function, common)
        jobs += [(k, own[at : at + length], partial(compute, blocks)) for at in range(0, len(own), length)]

    results = _Results(plan, None if only is None else only[1])
    divided = only is None and compiles and len(plan.local_devices) < len(plan.devices)
    if divided:
        shares = _shares(jobs)
        jobs = shares[jax.process_index()]

    def do(lane: int, job: tuple) -> None:
        results.write(job[0], job[1], job[2](job[1], lane))

    try:
        with one_blas_thread():
            _side_by_side(do, jobs, len(plan.local_devices))
    except NeedsTracing:
        return run(plan, function, inputs, common, ALWAYS, only)
    return results.gathered(shares) if divided else results.whole


def _rows(blocks: Blocks, markets: Codes) -> Blocks:
    together = markets[-1] - markets[0] == len(markets) - 1 and (
        len(markets) < 2 or markets[-1] > markets[-2]
    )
    index = slice(markets[0], markets[-1] + 1) if together else markets
    return jax.tree.map(lambda leaf: leaf[index], blocks)


def _in_numpy(function: MarketFunction, common: PyTree, blocks: Blocks, markets: Codes, lane: int) -> Blocks:
    def batch(leaf: NDArray) -> Batch:
        # NumPy is quickest along the axis that is last in memory, so that should be the long one.
        data = Batch.of(leaf).data
        return Batch(np.ascontiguousarray(data) if len(markets) >= max(leaf.shape) else data)

    with uncompiled():
        found = function(jax.tree.map(batch, _rows(blocks, markets)), common)
    return jax.tree.map(
        lambda leaf: (
            leaf.stacked
            if isinstance(leaf, Batch)
            else np.broadcast_to(leaf, (len(markets), *np.shape(leaf)))
        ),
        found,
    )


def _compiled(
    plan: Plan,
    size: SizeClass,
    function: MarketFunction,
    common: PyTree,
    blocks: Blocks,
    markets: Codes,
    lane: int,
) -> Blocks:
    filled = (
        markets
        if len(markets) == size.chunk
        else markets[np.minimum(np.arange(size.chunk), len(markets) - 1)]
    )
    leaves, structure = jax.tree.flatten((function, _rows(blocks, filled), common))
    leaves = [np.asarray(leaf) for leaf in leaves]
    moving = tuple(k for k, leaf in enumerate(leaves) if leaf.dtype.kind == "c")
    arguments = [leaf.real for leaf in leaves] + [leaves[k].imag for k in moving]
    devices = plan.local_devices
    # Threads on one CPU device run side by side, and share one compilation.
    device = devices[0 if devices[0].platform == "cpu" else lane]
    with lock:
        kernel = _kernel(structure, tuple((leaf.shape, leaf.dtype) for leaf in arguments), moving, device)
    return jax.tree.map(lambda leaf: np.asarray(leaf)[: len(markets)], kernel(*arguments))


@lru_cache(maxsize=256)
def _kernel(structure: Any, shapes: tuple, moving: tuple[int, ...], device: Any) -> Callable[..., Blocks]:
    def market_kernel(*arguments: Any) -> Blocks:
        def over(*moved: Any) -> Blocks:
            changed = dict(zip(moving, moved, strict=True))
            leaves = [changed.get(k, leaf) for k, leaf in enumerate(arguments[: structure.num_leaves])]
            function, blocks, common = structure.unflatten(leaves)
            return jax.vmap(lambda own: function(own, common))(blocks)

        if not moving:
            return over()
        values, slopes = jax.jvp(
            over, [arguments[k] for k in moving], list(arguments[structure.num_leaves :])
        )
        return jax.tree.map(lambda a, b: jax.lax.complex(a, b) if a.dtype == float else a, values, slopes)

    sharding = jax.device_put(np.zeros(()), device).sharding
    with traced():
        lowered = jax.jit(market_kernel).lower(
            *(jax.ShapeDtypeStruct(*own, sharding=sharding) for own in shapes)
        )
    # Chunks already run side by side, so a loop that is split over the cores only waits for them.
    whole = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"} if device.platform == "cpu" else {}
    return executable(lowered, compiler_options(device.platform, True) | whole, [device])


class _Results:
    """Flat arrays that chunks are written into."""

    def __init__(self, plan: Plan, others: Blocks | None) -> None:
        self.plan, self.lock = plan, Lock()
        self.whole: Any = jax.tree.map(np.array, others)
        self.views = None if others is None else plan.by_class(self.whole)

    def write(self, position: int, markets: Codes, found: Blocks) -> None:
        with self.lock:
            if self.views is None:
                self.whole = self._blank(found)
                self.views = self.plan.by_class(self.whole)
        for view, leaf in zip(jax.tree.leaves(self.views[position]), jax.tree.leaves(found), strict=True):
            view[markets] = leaf

    def _blank(self, found: Blocks) -> Blocks:
        return Blocks(
            *(
                jax.tree.map(lambda leaf, n=count, k=axes: np.zeros((n, *leaf.shape[k:]), leaf.dtype), part)
                for part, count, axes in zip(found, self.plan.totals, (2, 2, 1), strict=True)
            )
        )

    def gathered(self, shares: list[list]) -> Blocks:
        """The whole, with the jobs that other processes did. Each sends only its own markets."""
        for position, view in enumerate(self.plan.by_class(self.whole)):
            markets = [
                np.concatenate([np.zeros(0, int), *(job[1] for job in jobs if job[0] == position)])
                for jobs in shares
            ]
            # All have to send the same shape.
            sent = np.resize(markets[jax.process_index()], max(map(len, markets)))
            for leaf in jax.tree.leaves(view):
                if leaf.size:
                    for own, values in zip(markets, exchanged(leaf[sent]), strict=True):
                        leaf[own] = values[: len(own)]
        return self.whole


def _shares(jobs: list) -> list[list]:
    """Each process's jobs. Each takes at least one, from which it learns the results' shapes."""
    count = jax.process_count()
    return [jobs[process::count] or jobs[:1] for process in range(count)]


@cache
def _pool(threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads, "admblp")


def _side_by_side(do: Callable[[int, Any], None], jobs: list, lanes: int) -> None:
    """Do the jobs on this thread and `lanes` − 1 others. All stop when one fails or is interrupted."""
    waiting = iter(jobs)

    def work(lane: int) -> None:
        try:
            for job in waiting:
                do(lane, job)
        finally:
            for _ in waiting:
                pass

    others = [_pool(lanes - 1).submit(work, lane) for lane in range(1, min(lanes, len(jobs)))]
    work(0)
    for other in others:
        if not other.cancel():
            other.result()
