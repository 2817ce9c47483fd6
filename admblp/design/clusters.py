"""Which rows' errors may be correlated."""

from typing import Any

import numpy as np
import pandas as pd

from admblp.design.checks import id_codes
from admblp.design.design import Design
from admblp.errors import DataError
from admblp.runtime.trees import Codes


def cluster_codes(design: Design, cluster: Any) -> Codes | None:
    """(N,) codes of a column's or an array's clusters; None for none."""
    if cluster is None:
        return None
    table, name = design.table, cluster
    if not isinstance(cluster, str):
        ids, kept, name = np.asarray(cluster), design.products.kept, "cluster"
        if ids.shape != kept.shape:
            raise DataError(
                f"The cluster ids have shape {ids.shape}. Name a column, or give one for each product."
            )
        table = pd.DataFrame({name: ids[kept], "market_ids": table["market_ids"].array}, table.index)
    codes, ids = id_codes(table, name)
    if len(ids) < 2:
        raise DataError(
            f"All rows are in one cluster of '{name}'. Clustering needs many: choose another column."
        )
    return codes
