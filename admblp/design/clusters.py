"""Which rows' errors may be correlated."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from admblp.design.checks import id_codes
from admblp.design.design import Design
from admblp.errors import DataError
from admblp.gmm.clustering import combined
from admblp.gmm.labels import aligned
from admblp.gmm.vcov import cluster_columns
from admblp.runtime.trees import Codes


def per_product(design: Design, given: Any, name: str) -> NDArray:
    """A user's values for the design's rows: a Series by its index, and less any rows that were dropped."""
    kept, index = design.products.kept, design.table.index
    indexed = isinstance(given, pd.Series | pd.DataFrame)
    if np.shape(given) == kept.shape and (not indexed or given.index[kept].equals(index)):
        return np.asarray(given)[kept]
    return np.asarray(aligned(given, index, name))


def cluster_codes(design: Design, cluster: Any) -> Codes | None:
    """The codes of a column's, a Series' or an array's clusters (N,), or of two columns' (N, 3), or None."""
    if cluster is None:
        return None
    table, names = design.table, cluster_columns(cluster)
    if not names:
        ids, names = per_product(design, cluster, "the cluster ids"), ["cluster"]
        if ids.shape != (len(table),):
            raise DataError(
                f"The cluster ids have shape {ids.shape}. Name one column or a list of two, or give one id "
                "for each product."
            )
        table = pd.DataFrame({"cluster": ids, "market_ids": table["market_ids"].array}, table.index)
    found = [id_codes(table, name)[0] for name in names]
    for name, codes in zip(names, found, strict=True):
        if not codes.any():
            raise DataError(
                f"All rows are in one cluster of '{name}'. Clustering needs many: choose another column."
            )
    return combined(found)
