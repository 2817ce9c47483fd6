"""What a saved result holds.

Files outlive releases, so every name in one is listed here rather than taken from a class. Changing what
a name means needs a new VERSION, and a step in `migrations` that converts the older files.
"""

from collections.abc import Mapping
from typing import Any

from admblp.design.integration.nodes import Integration
from admblp.design.specification import Supply
from admblp.design.timing import Timing
from admblp.model.inversion import Inversion

FORMAT, VERSION, MANIFEST = "admblp result", 2, "manifest.json"

MODEL = (
    *("linear", "random", "interactions", "correlated", "distributions", "nests", "rho_by_nest", "absorb"),
    *("instruments", "endogenous", "columns", "market_size", "zero_shares", "pairwise", "epsilon_scale"),
    *("discrete", "types"),
    "omit",
    *("demand", "unit_tax", "ad_valorem_tax"),
)
MODEL_PARTS: dict[str, tuple[type, tuple[str, ...]]] = {
    "integration": (Integration, ("kind", "size", "seed", "shared")),
    "inversion": (Inversion, ("tolerance", "max_iterations", "derivative")),
    "supply": (
        Supply,
        ("costs", "form", "instruments", "absorb", "ownership", "floor", "quantity", "ceiling", "endogenous"),
    ),
    "timing": (Timing, ("period", "unit", "demand", "supply", "phi")),
}
PRODUCTS = ("table", "sources", "markets", "shares", "kept", "notes")
POPULATION = ("markets", "weights", "rows", "drawn", "notes")
FIT = (
    *("labels", "values", "fixed", "method", "vcov", "observations", "objective", "converged", "interrupted"),
    *("gradient", "evaluations", "warnings", "moment_labels", "moment_values", "weights", "influence"),
    *("noise", "optima", "tables", "rows", "given"),
)
REFERENCE = ("dof", "variance", "inflation", "efficient", "bounds", "pivots", "anchor", "scores", "releases")
POSTERIOR = (
    *("labels", "values", "stats", "diagnostics", "priors", "fixed", "method", "vcov", "warmup", "efficient"),
    *("converged", "interrupted", "warnings", "sandwich_cov", "choice"),
)


def fields(source: Any, names: tuple[str, ...]) -> dict[str, Any]:
    return {name: source[name] if isinstance(source, Mapping) else getattr(source, name) for name in names}
