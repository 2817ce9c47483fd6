"""Writing a fit or a posterior, with its data, to one file."""

import importlib.metadata
import json
import os
import zipfile
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from admblp.design.conduct.models import Custom
from admblp.design.conduct.records import record
from admblp.design.specification import Specification
from admblp.display.cautions import Caution, warn
from admblp.errors import ModelError
from admblp.results.storage.archive import encode, write_member
from admblp.results.storage.format import (
    FIT,
    FORMAT,
    MANIFEST,
    MODEL,
    MODEL_PARTS,
    POPULATION,
    POSTERIOR,
    PRODUCTS,
    REFERENCE,
    VERSION,
    fields,
)
from admblp.runtime.checkpoints import atomic


def _model(spec: Specification) -> dict[str, Any]:
    model = fields(spec, MODEL)
    for name, (_, names) in MODEL_PARTS.items():
        model[name] = None if (part := getattr(spec, name)) is None else fields(part, names)
    model |= {"epsilon_scale": float(spec.epsilon_scale), "types": int(spec.types)}
    # Any sequence serves as a list of columns, and anything array-like as rows of ownership matrices.
    if not isinstance(spec.endogenous, str | None):
        model["endogenous"] = list(spec.endogenous)
    model["columns"] = {k: v if isinstance(v, str | None) else list(v) for k, v in spec.columns.items()}
    if spec.supply and isinstance(spec.supply.ownership, Real):
        model["supply"]["ownership"] = float(spec.supply.ownership)
    elif spec.supply and not isinstance(spec.supply.ownership, str | Mapping | pd.DataFrame | None):
        model["supply"]["ownership"] = np.asarray(spec.supply.ownership, dtype=float)
    if spec.supply and (conduct := spec.supply.conduct):
        model["supply"]["conduct"] = record(conduct)
        if isinstance(conduct, Custom) and conduct.function is not None:
            text = (
                f"The function of the conduct '{conduct.name}' is not saved, as files hold no code. The "
                "estimates are. For costs, markups and counterfactuals after loading, pass it again."
            )
            warn([Caution("conduct-not-saved", text)])
    return model


def _contents(result: Any) -> dict[str, Any]:
    fit = getattr(result, "fit", result)
    design, people = fit.design, fit.design.population
    nodes, demographics = np.hsplit(people.traits, [design.heterogeneity.dimensions])
    names = design.heterogeneity.demographics.names
    return {
        "model": _model(design.spec),
        "labels": design.labels,
        "products": fields(design.products, PRODUCTS)
        | {"market_ids": pd.DataFrame(index=design.products.market_ids)},
        "agents": design.agent_table,
        "population": fields(people, POPULATION)
        | {"nodes": nodes, "demographics": dict(zip(names, demographics.T, strict=True))},
        "fit": fields(fit, FIT) | {"j_test": fit.j_test._asdict()},
        "reference": fields(fit.reference, REFERENCE) | {"moments": fit.reference.moments._asdict()},
        "integration_error": fit.integration_error.to_numpy(),
        **({"corners": fit.corners} if hasattr(fit, "corners") else {}),
        "posterior": None if result is fit else fields(result, POSTERIOR),
    }


def save(result: Any, path: str | os.PathLike) -> None:
    """Write a `Fit` or a `Posterior`, with its data, to one file. A file at `path` is replaced."""
    if not hasattr(getattr(result, "fit", result), "rows"):
        raise ModelError(
            f"Only a Problem's fits and posteriors can be saved, not a {type(result).__name__}. "
            "Write its tidy() table to a file instead."
        )
    try:
        release = importlib.metadata.version("admblp")
    except importlib.metadata.PackageNotFoundError:
        release = "unknown"
    header = {"format": FORMAT, "version": VERSION, "written_by": f"admblp {release}"}
    with atomic(path) as file, zipfile.ZipFile(file, "w") as archive:
        manifest = header | encode(_contents(result), archive)
        write_member(archive, MANIFEST, json.dumps(manifest, indent=1, allow_nan=False).encode())
