"""What further moments, from surveys or from a user's function, give to the system and get from it."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import pandas as pd
from jax import Array

from admblp.gmm.labels import ByLabel
from admblp.model.market import Market, Params
from admblp.runtime.blocks import Blocks
from admblp.runtime.trees import PyTree


class Solved(NamedTuple):
    """The model at one point, over padded rows. Without supply its three arrays are None."""

    delta: Array  # (rows,)
    xi: Array  # (rows,)
    omega: Array | None  # (rows,)
    markups: Array | None  # (rows,)
    costs: Array | None  # (rows,) before any floor


class Added(NamedTuple):
    """Further moments: either `rows`, or the `mean` of statistics from another sample and their variance."""

    rows: Array | None = None  # (rows, m), zero on padding
    mean: Array | None = None  # (m,)
    variance: Array | None = None  # (m, m)
    details: PyTree = None
    scores: Array | None = None  # (rows, m) each row's influence on the rows' mean, for their covariance


class Further(Protocol):
    """A pytree of further moments. Those with rows come before those without."""

    @property
    def labels(self) -> Sequence[str]: ...

    @property
    def start(self) -> dict[str, float]:
        """Its own parameters."""

    @property
    def has_rows(self) -> bool:
        """Whether it gives rows, which may use any parameter. No parameter is then concentrated out."""

    @property
    def reverse(self) -> bool: ...

    @property
    def inputs(self) -> Blocks: ...

    @property
    def lean(self) -> "Further | None":
        """The same without its `inputs`, for a market kernel; None if it needs the whole program."""

    def in_market(self, market: Market, inputs: Blocks) -> Blocks:
        """What it needs from one market. `market.alpha` is right only with rows or with supply."""

    def finish(self, collected: Blocks, values: ByLabel, params: Params, solved: Solved) -> Added:
        """Its moments. Without rows, it may use only `collected`, `params` and `solved.delta`."""

    def tables(self, details: PyTree) -> dict[str, pd.DataFrame]:
        """What the summary shows of it."""
