"""The field trial's specifications: what an analyst might try on five real data sets.

They were written down before any was run. Add to them, but do not drop or mend one because it fails.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import pandas as pd

import admblp
from admblp import Supply, Vcov
from benchmarks import models, panels, petrin_case

# Most juice specifications take the first few of the 83 stores, so that 30 starts are affordable.
FEW_STORES = 4


class Case(NamedTuple):
    """The name of a data set, and the arguments of `Problem` and of its `fit`."""

    data: str
    model: dict[str, Any]
    options: Callable[[], dict[str, Any]] = dict

    def problem(self) -> admblp.Problem:
        products, agents = tables(self.data)
        return admblp.Problem(products, agents=agents if "interactions" in self.model else None, **self.model)


@cache
def tables(name: str) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    """A data set's products, and its agents if it has any."""
    if name == "tuna":
        products = panels.tuna()
        return products.assign(
            large=products["product_ids"].isin([3, 5, 6]), quarter=products["market_ids"] // 13
        ), None
    if name == "juice":
        products = panels.juice()
        return products.assign(premium=products["product_ids"].isin([1, 2, 3]).astype(float)), None
    if name == "stores":
        products = tables("juice")[0]
        return products[products["store"].isin(sorted(set(products["store"]))[:FEW_STORES])], None
    return getattr(admblp.datasets, name)()


# The buyer of each firm that is bought.
MERGERS = {
    "nevo": {2: 1},
    "autos": {16: 18},
    "petrin": {16: 18},
    "tuna": {2: 1},
    "juice": {3: 1},
    "stores": {3: 1},
}


def _by(column: str) -> Callable[[], dict[str, Any]]:
    return lambda: {"vcov": Vcov(cluster=column)}


def _micro() -> dict[str, Any]:
    return {"vcov": Vcov(cluster="clustering_ids"), "moments": petrin_case.petrin_moments()}


LOGNORMAL = {"random": "I(-prices)", "distributions": {"I(-prices)": "lognormal"}}
CEREAL = {"linear": "0 + prices", "absorb": "product_ids"}
CARS = {"linear": f"{models.AUTO_TERMS} + prices"}
BLP = {"linear": models.AUTO_TERMS, "random": models.AUTO_TERMS, "interactions": {"prices": "I(1/income)"}}
VANS = {"linear": f"{petrin_case.LINEAR} + prices"}
PETRIN = {
    "linear": petrin_case.LINEAR,
    "random": " + ".join(petrin_case.SIGMA),
    "interactions": {"I(-prices)": " + ".join(petrin_case.INCOMES)}
    | dict.fromkeys(petrin_case.BODIES, petrin_case.FAMILY),
}
CANS = {"linear": "prices + promoted", "absorb": "product_ids"}
JUICE = {"linear": "prices + deal + promoted", "absorb": "store:product_ids + week"}
WHOLESALE = Supply("cost", absorb="product_ids", instruments="promoted")

CASES = {
    "nevo-logit": Case("nevo", CEREAL),
    "nevo-nested": Case("nevo", CEREAL | {"nests": "mushy"}, _by("city_ids")),
    "nevo-price": Case("nevo", CEREAL | {"random": "prices"}),
    "nevo-tastes": Case("nevo", CEREAL | {"random": "1 + prices + sugar"}),
    "nevo-correlated": Case("nevo", CEREAL | {"random": "prices + sugar", "correlated": True}),
    "nevo-nested-taste": Case("nevo", CEREAL | {"random": "prices", "nests": "mushy"}),
    "nevo-lognormal": Case("nevo", CEREAL | LOGNORMAL | {"linear": "0"}),
    "nevo-characteristics": Case("nevo", {"linear": "1 + prices + sugar + mushy", "random": "1 + sugar"}),
    "nevo-income": Case(
        "nevo",
        CEREAL | {"random": "1 + prices", "interactions": {"prices": "income + child"}},
        _by("city_ids"),
    ),
    "nevo-published": Case("nevo", models.NEVO),
    "nevo-published-correlated": Case("nevo", models.NEVO | {"correlated": True}),
    "autos-logit": Case("autos", CARS, _by("clustering_ids")),
    "autos-nested": Case("autos", CARS | {"nests": "region"}),
    "autos-rho-by-nest": Case("autos", CARS | {"nests": "region", "rho_by_nest": True}),
    "autos-price": Case("autos", CARS | {"random": "prices"}),
    "autos-tastes": Case("autos", CARS | {"random": "prices + hpwt + space"}, _by("clustering_ids")),
    "autos-correlated": Case("autos", CARS | {"random": "1 + prices", "correlated": True}),
    "autos-lognormal": Case("autos", LOGNORMAL | {"linear": models.AUTO_TERMS}),
    "autos-firm-effects": Case(
        "autos", {"linear": "hpwt + air + mpd + space + prices", "absorb": "firm_ids", "random": "space"}
    ),
    "autos-logit-supply": Case("autos", CARS | {"supply": Supply(models.AUTO_COSTS)}),
    "autos-demand": Case("autos", BLP),
    "autos-published": Case(
        "autos", BLP | {"supply": Supply(models.AUTO_COSTS, "log")}, _by("clustering_ids")
    ),
    "petrin-logit": Case("petrin", VANS),
    "petrin-nested": Case("petrin", VANS | {"nests": "region"}, _by("clustering_ids")),
    "petrin-tastes": Case("petrin", VANS | {"random": "prices + space"}),
    "petrin-nested-supply": Case("petrin", VANS | {"nests": "region", "supply": Supply(petrin_case.COSTS)}),
    "petrin-published": Case("petrin", PETRIN | {"supply": Supply(petrin_case.COSTS, "log")}, _micro),
    "tuna-logit": Case("tuna", CANS),
    "tuna-nested": Case("tuna", CANS | {"nests": "large"}, _by("quarter")),
    "tuna-price": Case("tuna", CANS | {"random": "prices"}),
    "tuna-tastes": Case("tuna", CANS | {"random": "1 + prices + promoted"}),
    "tuna-correlated": Case("tuna", CANS | {"random": "1 + prices", "correlated": True}),
    "tuna-lognormal": Case("tuna", CANS | LOGNORMAL | {"linear": "promoted"}),
    "tuna-nested-taste": Case("tuna", CANS | {"nests": "large", "random": "prices"}),
    "tuna-quarter-effects": Case("tuna", CANS | {"absorb": "product_ids + quarter", "random": "prices"}),
    "tuna-supply": Case("tuna", CANS | {"random": "prices", "supply": WHOLESALE}),
    "stores-nested": Case("stores", JUICE | {"nests": "premium"}, _by("week")),
    "stores-price": Case("stores", JUICE | {"random": "prices"}),
    "stores-tastes": Case("stores", JUICE | {"random": "1 + prices + premium"}, _by("week")),
    "stores-correlated": Case("stores", JUICE | {"random": "1 + prices", "correlated": True}),
    "stores-lognormal": Case("stores", JUICE | LOGNORMAL | {"linear": "deal + promoted"}),
    "stores-nested-taste": Case("stores", JUICE | {"nests": "premium", "random": "prices"}),
    "stores-supply": Case("stores", JUICE | {"random": "prices", "supply": WHOLESALE}),
    "juice-logit": Case("juice", JUICE, _by("store")),
    "juice-nested": Case("juice", JUICE | {"nests": "premium"}, _by("store")),
    "juice-price": Case("juice", JUICE | {"random": "prices"}, _by("store")),
}
