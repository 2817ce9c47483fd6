"""The records, the command line, and what it means for a value to keep to its record."""

import contextlib
import io
import json
import numbers
import os
import runpy
import sys
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import jax
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import admblp

RECORDS = Path(__file__).parent / "records"
MODEL_FILES = Path(__file__).parent / "model_files"


def read(path):
    return json.loads(path.read_text(encoding="utf-8"))


def table(name):
    return pd.read_csv(RECORDS / f"{name}.csv", float_precision="round_trip")


def saved(name):
    return admblp.load(RECORDS / "saved" / f"{name}.admblp")


class Run(NamedTuple):
    code: int
    out: str
    err: str


def run(*arguments):
    """`python -m admblp`, in this process so that compilations are shared."""
    out, err = io.StringIO(), io.StringIO()
    # A command sets these for its process; the cache must not go to the user's folder.
    names = ["jax_compilation_cache_dir", "jax_persistent_cache_min_compile_time_secs", "jax_platforms"]
    before = {name: getattr(jax.config, name) for name in names}
    jax.config.update(names[0], before[names[0]] or "")
    code = 0
    try:
        with (
            mock.patch.object(sys, "argv", ["admblp", *map(str, arguments)]),
            mock.patch.dict(os.environ, ADMBLP_DEBUG="", ADMBLP_DEVICE=""),
            contextlib.redirect_stdout(out),
            contextlib.redirect_stderr(err),
        ):
            runpy.run_module("admblp", run_name="__main__")
    except SystemExit as stop:
        code = stop.code or 0
    finally:
        for name, value in before.items():
            jax.config.update(name, value)
    return Run(code, out.getvalue(), err.getvalue())


def output(*arguments):
    done = run(*arguments)
    assert done.code == 0, done.err
    return done.out


class Pinned(NamedTuple):
    """Numbers that must stay. Of any other value only the type, shape and labels must."""

    value: object


class Exact(NamedTuple):
    """A JSON value that must stay as it is."""

    value: object


class Among(NamedTuple):
    """Names that must stay, and may be joined by others."""

    value: object


def outline(value):
    """What later releases must keep of a value, as JSON."""
    if isinstance(value, Exact):
        return {"is": "exact", "value": json.loads(json.dumps(value.value))}
    if isinstance(value, Among):
        return {"is": "names", "names": sorted(map(str, value.value))}
    if isinstance(value, Pinned):
        found = outline(value.value) | {"numbers": np.asarray(value.value, float).ravel().tolist()}
        found["numbers"] = [None if np.isnan(number) else number for number in found["numbers"]]
        return found | ({"order": found.pop("labels")} if "labels" in found else {})
    if isinstance(value, pd.Series | pd.DataFrame):
        found = {"is": "series"}
        if isinstance(value, pd.DataFrame):
            found = {"is": "table", "columns": list(map(str, value.columns))}
        # Named rows may be added to; rows by product, market or draw may not.
        if all(isinstance(label, str) for label in value.index):
            return found | {"labels": list(value.index)}
        return found | {"rows": len(value)}
    if isinstance(value, dict):
        return {"is": "mapping", "items": {str(key): outline(item) for key, item in value.items()}}
    if isinstance(value, list | tuple):
        rows = value and isinstance(value[0], dict)
        return {"is": "sequence"} | ({"columns": list(value[0])} if rows else {})
    if isinstance(value, np.ndarray | jax.Array):
        return {"is": "array", "shape": list(value.shape)} if value.ndim else outline(value.item())
    kinds = {"flag": bool | np.bool_, "number": numbers.Real, "text": str, "figure": Figure}
    for name, kind in kinds.items():
        if isinstance(value, kind):
            return {"is": name}
    return {"is": "nothing" if value is None else "object"}


def assert_keeps(now, then, where, rtol, atol):
    """Compare two outlines, allowing additions."""
    if then["is"] == "nothing":
        return
    for key, old in then.items():
        assert key in now, f"{where} was a {then['is']} with {key}, and is now {now}"
        new = now[key]
        if key == "items":
            for name, item in old.items():
                assert name in new, f"{where} has lost {name}"
                assert_keeps(new[name], item, f"{where}.{name}", rtol, atol)
        elif key == "numbers":
            np.testing.assert_allclose(np.array(new, float), np.array(old, float), rtol, atol, err_msg=where)
        elif key in ("columns", "labels", "names"):
            assert set(old) <= set(new), f"{where} has lost the {key} {set(old) - set(new)}"
        else:
            assert new == old, f"{where}: {key} was {old}, and is now {new}"


def figures(result):
    """What a saved result must give again."""
    elasticities, own = result.elasticities(0), result.own_elasticities()
    if isinstance(result, admblp.Posterior):
        elasticities, own = elasticities["mean"], own["mean"]
    return {
        "is a posterior": Exact(isinstance(result, admblp.Posterior)),
        "converged": Exact(bool(result.converged)),
        "params": Pinned(result.params),
        "se": Pinned(result.se),
        "elasticities": Pinned(elasticities),
        "own_elasticities": Pinned(own),
        "merger prices": Pinned(result.counterfactual(firm_ids={2: 1}).prices),
        "tables": dict(getattr(result, "tables", {})),
        "summary": result.summary(),
    }
