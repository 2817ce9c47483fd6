"""Demand estimation for differentiated products in JAX.

Importing it switches JAX to float64, because single precision changes BLP estimates, and makes each CPU
core a JAX device.
"""

import importlib
from typing import Any

import jax

from admblp import datasets, gmm, model
from admblp.design import instruments
from admblp.design.integration.nodes import Integration
from admblp.design.specification import Supply
from admblp.design.timing import Timing
from admblp.errors import DataError, ModelError
from admblp.files.reading import read_table
from admblp.gmm.vcov import Vcov
from admblp.model.inversion import Inversion
from admblp.problem import Problem
from admblp.results.fit import Fit
from admblp.runtime.devices import Compute, use_every_core

jax.config.update("jax_enable_x64", True)
use_every_core()

__all__ = [
    "Compute",
    "DataError",
    "Fit",
    "Integration",
    "Inversion",
    "ModelError",
    "Problem",
    "Supply",
    "Timing",
    "Vcov",
    "datasets",
    "gmm",
    "instruments",
    "model",
    "read_table",
]

# Loaded on first use, to keep the import quick.
_LAZY = {
    "Calibration": "results.calibration",
    "Counterfactual": "analysis.counterfactuals.outcome",
    "Frac": "results.frac",
    "MicroMoment": "estimation.micro.statistics",
    "Survey": "estimation.micro.statistics",
    "Moment": "estimation.custom.moment",
    "Posterior": "results.posterior",
    "calibrate": "calibration.calibrating",
    "compare": "output.tables",
    "from_pyblp": "conversion.problems",
    "load": "results.loading",
    "write_report": "output.report",
}
_MODULES = {
    "conduct": "conduct",
    "moments": "estimation.custom.ready_made",
    "plots": "output.plots",
    "simulation": "simulation",
}
__all__ += [*_LAZY, *_MODULES]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"admblp.{_MODULES[name]}")
    if name in _LAZY:
        return getattr(importlib.import_module(f"admblp.{_LAZY[name]}"), name)
    raise AttributeError(f"module 'admblp' has no attribute '{name}'")
