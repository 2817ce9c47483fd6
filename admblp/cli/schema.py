"""What a model file may hold, and the check of one against that.

A shape is a type, `[shape]` for a list, `{key: shape}` for a table, `{str: shape}` for a table with keys of
the user's choosing, or a tuple of alternatives.
"""

from collections.abc import Iterator
from typing import Any

from admblp.errors import ModelError, suggestion

ID = (str, int)
NAMES = (str, [str])
NUMBERS = {str: float}
SOURCE = (str, {"file": str, "encoding": str, "decimal": str, "sheet": ID})
VCOV = {
    "cluster": (str, [str]),
    "simulation": bool,
    "share_samples": (float, str),
    "weighting": bool,
    "many_moments": bool,
    "small_sample": (bool, str),
}

_GMM = {
    "vcov": (str, VCOV),
    "seed": int,
    "start": (str, NUMBERS),
    "fixed": NUMBERS,
    "bounds": {str: [float]},
    "weights": str,
    "starts": (int, str),
    "exact": bool,
    "checkpoint": str,
    "importance_draws": int,
}
# The keys of [estimate] that each of Problem's estimators takes.
ESTIMATORS: dict[str, dict[str, Any]] = {
    "fit": _GMM
    | {"optimizer": str, "price": str, "weights_vcov": (str, {"cluster": NAMES}), "centred": bool},
    "sample": _GMM
    | dict.fromkeys(["chains", "draws", "warmup", "max_tree_depth"], int)
    | {"objective": str, "prior": {str: str}, "target_accept": float},
    "frac": {"vcov": (str, VCOV), "correction": str, "rho": (float, NUMBERS)}
    | dict.fromkeys(["order", "replications", "seed"], int)
    | dict.fromkeys(["iterate", "drop_negative", "three_stage"], bool),
}

OWNERSHIP = (str, float, [{"firm": ID, "other": ID, "weight": float}])
ESTIMATED = {"estimate": float, "name": str, "where": str}
CONDUCT = (
    str,
    {
        "model": str,
        "ownership": (str, float, ESTIMATED, [{"firm": ID, "other": ID, "weight": (float, ESTIMATED)}]),
        "retailers": str,
        "integrated": (str, {str: ID}),
        # By manufacturer, or as `ESTIMATED`.
        "weight": (float, str, {str: (float, str, ESTIMATED)}),
    },
)
BY_PRODUCT = (float, str)
COUNTERFACTUAL = {
    "merge": [(*ID, [ID])],
    "divest": (str, [ID]),
    "buyer": ID,
    "efficiency": float,
    "screens": bool,
    "markets": [(*ID, [ID])],
    "firm_ids": (str, {str: ID}),
    "ownership": OWNERSHIP,
    **dict.fromkeys(["costs", "cost_factor", "cost_change", "unit_tax", "ad_valorem_tax"], BY_PRODUCT),
    **dict.fromkeys(["xi_change", "prices"], BY_PRODUCT),
    "characteristics": {str: BY_PRODUCT},
    "remove": (str, [ID]),
    "add": SOURCE,
    "pairs": SOURCE,
    "fixed_prices": (bool, str, [ID]),
    "absorbed": NUMBERS,
    "observed_ownership": (str, float),
    "conduct": CONDUCT,
    "observed_conduct": CONDUCT,
    "by": str,
    "drop_upward": bool,
    "units": str,
    "max_iterations": int,
    "se": bool,
}
RANGE = (float, [float])
CALIBRATE = {
    "params": {str: RANGE},
    "margins": (str, [str], {str: RANGE}),
    "elasticity": (*RANGE, {str: RANGE}),
    "diversions": [{"from": ID, "to": ID, "ratio": RANGE, "market": ID}],
    "by": str,
    "outside_share": (*RANGE, str),
    "ownership": OWNERSHIP,
}

MODEL_FILE = {
    "data": {
        "products": SOURCE,
        "agents": SOURCE,
        "pairs": SOURCE,
        "encoding": str,
        "decimal": str,
        "labels": [str],
        "columns": {str: NAMES},
        "market_size": (str, float),
        "zero_shares": str,
    },
    "model": {
        **dict.fromkeys(["linear", "random", "discrete", "pairwise", "absorb", "instruments"], str),
        **dict.fromkeys(["correlated", "rho_by_nest"], bool),
        "interactions": {str: str},
        "distributions": {str: str},
        "endogenous": NAMES,
        "nests": NAMES,
        "omit": [str],
        "epsilon_scale": float,
        "types": int,
        "demand": str,
        **dict.fromkeys(["unit_tax", "ad_valorem_tax"], BY_PRODUCT),
    },
    "instruments": {"blp": str, "local": str, "quadratic": str, "hausman": (bool, *NAMES)},
    "supply": dict.fromkeys(["costs", "form", "instruments", "absorb", "quantity"], str)
    | {"ownership": OWNERSHIP, "floor": float, "ceiling": float, "endogenous": NAMES, "conduct": CONDUCT},
    "timing": {
        "period": str,
        "unit": NAMES,
        "demand": (str, {str: str}),
        "supply": (str, {str: str}),
        "phi": [str],
    },
    "integration": {"kind": str, "size": int, "seed": int, "shared": bool},
    "inversion": {"tolerance": float, "max_iterations": int, "derivative": str},
    "estimate": {"method": str} | ESTIMATORS["fit"] | ESTIMATORS["sample"] | ESTIMATORS["frac"],
    "surveys": {
        str: {
            "observations": float,
            "markets": [(*ID, [ID])],
            "weights": str,
            "agents": SOURCE,
            "records": SOURCE,
            "covariance": [[float]],
        }
    },
    "moments": [
        {
            "name": str,
            "value": float,
            "survey": str,
            "mean": str,
            "given": str,
            "covariance": [str],
            "correlation": [str],
        }
    ],
    "calibrate": CALIBRATE,
    "counterfactuals": {str: COUNTERFACTUAL},
    "compare_conduct": dict.fromkeys(["costs", "absorb", "instruments", "form"], str)
    | {"models": {str: CONDUCT}, "vcov": (str, VCOV), "adjust": bool},
    "candidate_markets": {
        str: {"products": (str, [ID]), "ssnip": float, "se": bool}
        | {"observed_ownership": (str, float), "observed_conduct": CONDUCT}
    },
    "compute": {"device": str, "devices": int, "chunk": int, "memory": float},
    "output": {"folder": str, "title": str, "market": (*ID, [ID]), "by": str, "report": bool},
}

_WORDS = {
    str: "text in quotes",
    int: "a whole number",
    float: "a number",
    bool: "true or false",
    list: "a list",
    dict: "a table",
}


def _kind(shape: Any) -> type:
    return shape if isinstance(shape, type) else type(shape)


def _options(shape: Any) -> tuple[Any, ...]:
    return shape if isinstance(shape, tuple) else (shape,)


def _fitting(value: Any, shape: Any) -> Any:
    kinds = {type(value), float} if type(value) is int else {type(value)}
    return next((option for option in _options(shape) if _kind(option) in kinds), None)


def _homes(key: str) -> Iterator[str]:
    for section, shape in MODEL_FILE.items():
        if isinstance(shape, dict) and key in shape:
            yield f"[{section}]"


def check(value: Any, where: str, shape: Any = MODEL_FILE, path: tuple[str, ...] = ()) -> None:
    """Raise a ModelError that names the first unknown key or wrong type. `where` names the source."""
    if (chosen := _fitting(value, shape)) is None:
        words = " or ".join(dict.fromkeys(_WORDS[_kind(option)] for option in _options(shape)))
        moved = " A number belongs under [data]." * (path[-2:] == ("columns", "market_size"))
        raise ModelError(f"{where}: {'.'.join(path)} must be {words}, not {value!r}.{moved}")
    if isinstance(chosen, list):
        for number, item in enumerate(value, 1):
            check(item, where, chosen[0], (*path[:-1], f"{path[-1]}[{number}]"))
    elif isinstance(chosen, dict):
        for key, item in value.items():
            if str not in chosen and key not in chosen:
                homes = " or ".join(_homes(key)) if len(path) < 2 else ""
                advice = f"It belongs under {homes}." if homes else suggestion(key, chosen)
                if key in VCOV and "vcov" in chosen:
                    advice = f"Write vcov = {{ {key} = ... }}."
                place = f"in [{'.'.join(path)}]" if path else "at the top level"
                raise ModelError(f"{where}: unknown key '{key}' {place}. {advice}")
            check(item, where, chosen[str if str in chosen else key], (*path, key))


def takes_text(keys: list[str], value: Any) -> bool:
    """Whether the key at this path takes text but not `value`, as a formula does not take the number 1."""
    shape: Any = MODEL_FILE
    for key in keys:
        table = _fitting({}, shape) or {}
        shape = table.get(key, table.get(str, ()))
    return str in _options(shape) and _fitting(value, shape) is None
