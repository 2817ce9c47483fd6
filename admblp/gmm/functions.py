"""GMM for any moment function."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.flatten_util import ravel_pytree

from admblp.display.cautions import Caution, warn, warn_unused
from admblp.errors import DataError, ModelError, listing, require_choice, suggestion
from admblp.gmm.clustering import combined
from admblp.gmm.estimates import Estimates
from admblp.gmm.estimator import Outcome, Settings, Task, estimate
from admblp.gmm.inference import infer
from admblp.gmm.labels import aligned, numbers_by_label, squeeze
from admblp.gmm.moments import Linear, Moments, Sample, Weighting
from admblp.gmm.search.space import Space, read_bounds
from admblp.gmm.vcov import Variance, Vcov, cluster_columns, read_vcov
from admblp.runtime.compiling import Traced, trace
from admblp.runtime.trees import PyTree


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FunctionModel:
    """A model given as rows of moments."""

    rows: Traced
    arrays: list[Array]
    sample: Sample

    @property
    def reverse(self) -> bool:
        return self.rows.reverse

    def for_gradients(self) -> "FunctionModel":
        return self

    def moments(self, x: Array, weighting: Weighting, hint: Array) -> Moments:
        rows = self.rows(x, self.arrays)
        size = rows.shape[1]
        linear = Linear(jnp.zeros(0), jnp.zeros((size, 0)), jnp.zeros((0, size)))
        spread = self.sample.spread(rows)
        return Moments(rows.mean(axis=0), spread, jnp.zeros((size, size)), linear, jnp.array(True), hint)


@dataclass(eq=False, repr=False, kw_only=True)
class FunctionEstimates(Estimates):
    """Estimates that also come as `tree`, in the structure of the starting values."""

    tree: PyTree


def flatten(start: PyTree) -> tuple[dict[str, float], Callable[[Any], PyTree]]:
    """A pytree's values by label (`beta[0]`, `cost.fixed`), and the way back from a vector (P,)."""
    try:
        start = jax.tree.map(lambda leaf: np.asarray(leaf, dtype=float), start)
    except (TypeError, ValueError) as error:
        raise ModelError(f"start must be a pytree of numbers, such as a dict of arrays: {error}.") from None
    values = {}
    for path, leaf in jax.tree.leaves_with_path(start):
        steps = [
            f"[{k.idx}]" if hasattr(k, "idx") else f".{getattr(k, 'key', getattr(k, 'name', k))}"
            for k in path
        ]
        name = "".join(steps)
        name = name[1:] if name.startswith(".") else f"theta{name}"
        for index in np.ndindex(leaf.shape):
            label = name + (f"[{','.join(map(str, index))}]" if index else "")
            if label in values:
                raise ModelError(f"Two parameters in start have the same label, '{label}'. Rename one.")
            values[label] = float(leaf[index])
    if not values:
        raise ModelError("start holds no parameters. Give each one a starting value.")
    return numbers_by_label(values, list(values), "start"), ravel_pytree(start)[1]


def _by_index(data: Any) -> tuple[Any, dict[int, pd.Index]]:
    """The data with their Series and DataFrames of each length in one order, and those orders."""
    leaves, structure = jax.tree.flatten(data)
    arrays = [leaf for leaf in leaves if isinstance(leaf, np.ndarray | Array)]
    orders: dict[int, pd.Index] = {}
    for k, leaf in enumerate(leaves):
        if isinstance(leaf, pd.Series | pd.DataFrame):
            try:
                leaves[k] = aligned(leaf, orders.setdefault(len(leaf), leaf.index), "the data")
                if leaves[k] is not leaf and any(np.shape(own)[:1] == (len(leaf),) for own in arrays):
                    raise ModelError(
                        "The data hold Series in different orders beside arrays, so it is unclear which "
                        "order the arrays follow. Put them all in one DataFrame."
                    )
            except DataError:
                _warn_by_position("Series or tables in the data have different indexes")
    return jax.tree.unflatten(structure, leaves), orders


def _warn_by_position(cause: str) -> None:
    text = f"{cause}, so they are paired by position. If that is right, pass `.to_numpy()`."
    warn([Caution("paired-by-position", text)])


def _clusters(cluster: Any, data: Any, count: int, index: pd.Index | None) -> tuple[Any, int]:
    if cluster is None:
        return None, 0
    codes = combined([_codes(own, data, count, index) for own in cluster_columns(cluster) or [cluster]])
    return codes, int(codes.max()) + 1


def _codes(cluster: Any, data: Any, count: int, index: pd.Index | None) -> Any:
    if isinstance(cluster, str):
        known = list(data) if isinstance(data, Mapping) else []
        if cluster not in known:
            raise DataError(f"The data have no '{cluster}' to cluster by. {suggestion(cluster, known)}")
        cluster = data[cluster]
    ids = np.asarray(cluster if index is None else aligned(cluster, index, "the cluster ids"))
    if ids.shape != (count,):
        raise DataError(
            f"The cluster ids have shape {ids.shape}. Name one or two columns, or give one for each of the "
            f"{count:,} rows."
        )
    codes, found = pd.factorize(ids)
    if (codes < 0).any():
        raise DataError(
            f"Cluster ids are missing in rows {listing(np.flatnonzero(codes < 0))}. Fill them in."
        )
    if len(found) < 2:
        raise DataError("All rows are in one cluster. Clustering needs many: choose another column.")
    return codes


def build_task(
    moments: Callable[[PyTree, Any], Array], start: PyTree, data: Any, fixed: Any, bounds: Any, vcov: Variance
) -> tuple[Task, Callable[[Any], PyTree]]:
    """Check a moment function and make it ready to estimate; also return the way back to its pytree."""
    if vcov.further_noise:
        raise ModelError(
            "Simulation and share-sampling noise need a demand model. Use them with Problem.fit."
        )
    values, unravel = flatten(start)
    labels = list(values)
    scale = {label: max(abs(value), 1.0) for label, value in values.items()}
    space = Space.build(values, scale, numbers_by_label(fixed, labels, "fixed"), read_bounds(bounds, labels))

    data, orders = _by_index(data)
    if isinstance(data, pd.DataFrame):
        data = {name: column.to_numpy() for name, column in data.items()}
    leaves, structure = jax.tree.flatten(data)
    leaves = [leaf.to_numpy() if isinstance(leaf, pd.Series | pd.DataFrame) else leaf for leaf in leaves]
    numeric = [
        k
        for k, leaf in enumerate(leaves)
        if isinstance(leaf, np.ndarray | Array) and leaf.dtype.kind in "biuf"
    ]
    arrays = [jnp.asarray(leaves[k]) for k in numeric]

    def rows(x: Array, arrays: list[Array]) -> Array:
        given = dict(zip(numeric, arrays, strict=True))
        result = moments(
            unravel(x), jax.tree.unflatten(structure, [given.get(k, leaf) for k, leaf in enumerate(leaves)])
        )
        shape = getattr(result, "shape", None)
        if shape is None or len(shape) != 2 or not 0 < shape[1] < shape[0]:
            found = f"a {type(result).__name__}" if shape is None else f"shape {shape}"
            raise ModelError(
                f"The moment function returned {found}. It must return one array of shape (N, M), with N "
                "above M: a row for each observation and a column for each moment, not their mean. For one "
                "moment, add [:, None]."
            )
        return jnp.asarray(result, float)

    try:
        traced, shape = trace(rows, space.start, arrays, identity=moments)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise ModelError(
            "The moment function must be written with jax.numpy rather than NumPy or math, and with "
            f"`jnp.where` rather than `if` or a boolean index: {str(error).splitlines()[0]}"
        ) from error
    count, size = shape.shape
    if size < space.free.sum():
        raise ModelError(
            f"{size} moments cannot identify {space.free.sum()} parameters. Add moments or fix parameters."
        )
    sample = Sample(
        jnp.asarray(np.float64(count)),
        jnp.asarray(np.ones(count)),
        *_clusters(vcov.cluster, data, count, orders.get(count)),
    )
    model = FunctionModel(traced, arrays, sample)
    return Task(model, space, np.zeros(0), np.eye(size), [f"moment[{m}]" for m in range(size)]), unravel


def check_start(task: Task, method: str) -> None:
    """Raise an error that says why the moments cannot be searched from the start, if they cannot."""
    model: Any = task.model
    space, surface = task.space, task.first_surface(method)
    point, labels = surface(space.start), np.array(space.labels)
    if not np.isfinite(point.moments.mean).all():
        rows, columns = np.nonzero(~np.isfinite(model.rows(space.start, model.arrays)))
        raise ModelError(
            f"At the start, moments {listing(np.unique(columns))} are NaN or infinite in rows "
            f"{listing(np.unique(rows))}. Look for missing data there, or start from other values."
        )
    if (broken := ~np.isfinite(point.slopes.mean).all(axis=0)).any():
        raise ModelError(
            f"At the start, the derivative in {listing(labels[broken])} is NaN or infinite. Start from other "
            "values, and look for a root or logarithm of zero, also inside `jnp.where`."
        )
    idle = space.free & ~point.slopes.mean.any(axis=0)
    # A derivative may vanish at the start alone, as that of a·b does at zero.
    if idle.any() and (elsewhere := surface(space.dispersed(space.start, np.random.default_rng(0)))).usable:
        idle &= ~elsewhere.slopes.mean.any(axis=0)
    if idle.any():
        raise ModelError(
            f"No moment identifies {listing(labels[idle])}: the moments' derivative in it is zero. Use it "
            "in a moment that is smooth in it, fix it, or leave it out."
        )


def read_weights(weights: Any) -> Any:
    """A user's first-step weights, as `Settings` takes them."""
    if isinstance(weights, str):
        require_choice("weights", weights, ["identity", "start"])
        return None if weights == "identity" else weights
    return weights


def settings_for(task: Task, settings: Settings) -> Settings:
    """The settings with a table of weights in the order of the task's moments. Idle ones are warned of."""
    if not task.space.free.any() and (settings.starts > 1 or settings.optimizer != "auto"):
        warn_unused("starts or optimizer", "no parameter needs a search")
    if not isinstance(table := settings.weights, pd.DataFrame) or table.shape != task.baseline.shape:
        return settings
    labels = [squeeze(label) for label in task.moment_labels]
    orders = []
    for axis in table.axes:
        names = [squeeze(name) for name in axis]
        # A moment also goes by its instrument's name, or by its number.
        spellings = (labels, [label.partition("[")[2][:-1] for label in labels], map(str, range(len(labels))))
        for wanted in map(list, spellings):
            if len(set(wanted)) == len(wanted) and set(wanted) == set(names):
                orders.append([names.index(name) for name in wanted])
                break
        else:
            _warn_by_position(
                f"The labels of weights are not the moments' ({listing(task.moment_labels, 3)})"
            )
            return replace(settings, weights=table.to_numpy())
    return replace(settings, weights=table.to_numpy()[np.ix_(*orders)])


def review_seed(seed: int, starts: int) -> None:
    """Warn of a seed for a search that draws nothing."""
    if seed != 0 and starts == 1:
        warn_unused("seed", "it disperses `starts`, and there is only one")


def read_variance(vcov: Any, settings: Settings) -> Variance:
    """A user's `vcov`, checked against the weights."""
    variance = read_vcov(vcov, settings.method)
    if variance.unadjusted and settings.method == "1s" and settings.weights is None:
        raise ModelError(
            "Unadjusted errors take the weights to be efficient, and the identity is not. Use "
            "vcov='robust', another method, or pass the efficient matrix as `weights`."
        )
    return variance


def report(
    task: Task, settings: Settings, variance: Variance, unravel: Callable[[Any], PyTree], outcome: Outcome
) -> FunctionEstimates:
    """The labelled result of a search."""
    counted = replace(variance, small_sample=False) if variance.unadjusted else variance
    result = infer(task, settings, outcome, counted, task.space.labels)
    if variance.unadjusted:
        noise = {"data": outcome.found.point.inverse / result.observations}
        result = replace(result, noise=noise, j_test=result.j_test._replace(statistic=result.objective))
    return FunctionEstimates(**vars(result), tree=unravel(result.values))


def fit(
    moments: Callable[[PyTree, Any], Array],
    start: PyTree,
    data: Any = None,
    method: str = "cue",
    *,
    fixed: Mapping[str, float] | None = None,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    optimizer: Any = "auto",
    weights: Any = "identity",
    vcov: str | Vcov = "robust",
    starts: int = 1,
    seed: int = 0,
    progress: bool | None = None,
    checkpoint: str | os.PathLike | None = None,
) -> FunctionEstimates:
    """Estimate `params` from E[moments(params, data)] = 0.

    Args:
        moments: A JAX function that returns (N, M): a row for each observation.
        start: A pytree of starting values. Its paths are the labels: `beta[0]`, `cost.fixed`.
        data: Any pytree; a DataFrame arrives as a dict of columns. Series of one length go by their index.
        weights: The first step's matrix: "identity", "start" (efficient at the start) or an array.
        vcov: "robust", a `Vcov`, or "unadjusted", which takes the weights to be efficient.

    The other arguments are those of `Problem.fit`.
    """
    settings = Settings(method, read_weights(weights), optimizer, starts, seed, progress, checkpoint)
    variance = read_variance(vcov, settings)
    task, unravel = build_task(moments, start, data, fixed, bounds, variance)
    check_start(task, method)
    review_seed(seed, starts)
    settings = settings_for(task, settings)
    return report(task, settings, variance, unravel, estimate(task, settings))
