"""Which rows' errors may be correlated."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from admblp.design.checks import id_codes
from admblp.design.design import Design
from admblp.errors import DataError
from admblp.gmm.labels import aligned
from admblp.runtime.trees import Codes


def per_product(design: Design, given: Any, name: str) -> NDArray:
    """A user's values for the design's rows: a Series by its index, and less any rows that were dropped."""
    kept, index = design.products.kept, design.table.index
    indexed = isinstance(given, pd.Series | pd.DataFrame)
    if np.shape(given) == kept.shape and (not indexed or given.index[kept].equals(index)):
        return np.asarray(given)[kept]
    return np.asarray(aligned(given, index, name))


def cluster_codes(design: Design, cluster: Any) -> Codes | None:
    """(N,) codes of a column's, a Series' or an array's clusters; None for none."""
    if cluster is None:
        return None
    table, name = design.table, cluster
    if not isinstance(cluster, str):
        ids, name = per_product(design, cluster, "the cluster ids"), "cluster"
        if ids.shape != (len(table),):
            raise DataError(
                f"The cluster ids have shape {ids.shape}. Name a column, or give one for each product."
            )
        table = pd.DataFrame({name: ids, "market_ids": table["market_ids"].array}, table.index)
    codes, ids = id_codes(table, name)
    if len(ids) < 2:
        raise DataError(
            f"All rows are in one cluster of '{name}'. Clustering needs many: choose another column."
        )
    return codes
