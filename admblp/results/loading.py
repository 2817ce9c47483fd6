"""Reading saved results, from this release or any earlier one."""

import json
import os
import zipfile
import zlib
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from admblp.design.conduct.records import from_record
from admblp.design.design import Design
from admblp.design.people.agents import Population
from admblp.design.products import ProductTable
from admblp.design.specification import Specification
from admblp.errors import DataError, ModelError, listing
from admblp.gmm.reference import Law, Reference
from admblp.results.calibration import Calibration
from admblp.results.fit import Fit
from admblp.results.posterior import Posterior
from admblp.results.storage.archive import Reader, decode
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
from admblp.results.storage.migrations import migrate
from admblp.runtime.devices import Compute


def _specification(model: Mapping[str, Any]) -> Specification:
    parts: dict[str, Any] = {
        name: None
        if model.get(name) is None
        else kind(**{k: model[name][k] for k in names if k in model[name]})
        for name, (kind, names) in MODEL_PARTS.items()
    }
    if parts["supply"] and (conduct := model["supply"].get("conduct")):
        parts["supply"] = replace(parts["supply"], conduct=from_record(conduct, saved=True))
    # Settings that are newer than the file keep their defaults.
    return Specification(**({name: model[name] for name in MODEL if name in model} | parts))


def load(path: str | os.PathLike, *, compute: Compute | None = None) -> Any:
    """Read the `Fit` or `Posterior` that `save` wrote. Nothing in the file is run as code.

    Args:
        path: The file, from this release or any earlier one.
        compute: The devices for what is computed from it.

    Raises:
        DataError: The file is missing, damaged, of another kind, or from a newer release.
    """
    path = Path(path).expanduser()
    try:
        with open(path, "rb") as file:
            return _read(file, path, compute or Compute())
    except OSError as error:
        raise DataError(f"Cannot open {path}: {error.strerror}. Check the path.") from None


# What zipfile, json, NumPy and Arrow raise on bytes or values that are not what they should be.
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError),
    *(ValueError, LookupError, TypeError, AttributeError, ArithmeticError),
)


def _read(file: Any, path: Path, compute: Compute) -> Any:
    foreign = DataError(
        f"{path} is not a saved admblp result. Give a file that `fit.save` or `admblp fit` wrote."
    )
    if not b"PK\x03\x04".startswith(file.read(4)):
        raise foreign
    try:
        with Reader(file, str(path)) as archive:
            manifest = json.loads(archive.member(MANIFEST)) if MANIFEST in archive.namelist() else None
            if not isinstance(manifest, dict) or manifest.get("format") != FORMAT:
                raise foreign
            if manifest["version"] > VERSION:
                raise DataError(
                    f"{path} was written by a newer release ({manifest.get('written_by')}), in version "
                    f"{manifest['version']} of the format; this one reads up to {VERSION}. Upgrade admblp."
                )
            return _result(migrate(decode(manifest, archive)), path, compute)
    except (DataError, ModelError):
        raise
    except _DAMAGE as error:
        raise DataError(
            f"{path} is truncated or damaged ({type(error).__name__}: {error}). Copy it again, or save the "
            "result again."
        ) from None


def _design(saved: Mapping[str, Any], compute: Compute) -> Design:
    products, people = saved["products"], saved["population"]
    traits = np.column_stack([people["nodes"], *people["demographics"].values()])
    return Design(
        _specification(saved["model"]),
        ProductTable(**fields(products, PRODUCTS), market_ids=products["market_ids"].index),
        saved["agents"],
        compute,
        Population(**fields(people, POPULATION), traits=traits),
    )


def _result(saved: Mapping[str, Any], path: Path, compute: Compute) -> Any:
    design = _design(saved, compute)
    found = [*design.labels, *design.heterogeneity.demographics.names]
    if found != (wanted := [*saved["labels"], *saved["population"]["demographics"]]):
        raise DataError(
            f"The model in {path} does not give the parameters that were saved with it: see "
            f"{listing(sorted(set(found) ^ set(wanted)) or found)}. Use an unedited copy of the file."
        )
    reference = Reference(efficient=saved["fit"]["method"] != "1s")
    if "reference" in saved:
        reference = Reference(
            **fields(saved["reference"], REFERENCE), moments=Law(**saved["reference"]["moments"])
        )
    j_test = reference.moments.test(**saved["fit"]["j_test"])
    kind = partial(Calibration, corners=saved["corners"]) if "corners" in saved else Fit
    fit = kind(**fields(saved["fit"], FIT), j_test=j_test, reference=reference, design=design)
    if "integration_error" in saved:
        fit.integration_error[:] = saved["integration_error"]
    if saved["posterior"] is None:
        return fit
    return Posterior(**fields(saved["posterior"], POSTERIOR), fit=fit, design=design)
