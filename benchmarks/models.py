"""The classic models' settings, for the benchmarks and the tests."""

from typing import Any

NEVO = {
    "linear": "0 + prices",
    "absorb": "product_ids",
    "random": "1 + prices + sugar + mushy",
    "interactions": {
        "1": "income + age",
        "prices": "income + income_squared + child",
        "sugar": "income + age",
        "mushy": "income + age",
    },
}


AUTO_TERMS = "1 + hpwt + air + mpd + space"
AUTO_COSTS = "1 + log(hpwt) + air + log(mpg) + log(space) + trend"
AUTO_SIGMA = {"1": 3.612, "hpwt": 4.628, "air": 1.818, "mpd": 1.05, "space": 2.056}
AUTO_PI = -43.501


def nevo_problem(**options: Any) -> Any:
    """Nevo's (2000) cereal model."""
    import admblp

    products, agents = admblp.datasets.nevo()
    return admblp.Problem(products, agents=agents, **NEVO | options)


def autos_problem(**options: Any) -> Any:
    """The automobile model of Berry, Levinsohn and Pakes (1995)."""
    import admblp

    products, agents = admblp.datasets.autos()
    model = {"linear": AUTO_TERMS, "random": AUTO_TERMS, "interactions": {"prices": "I(1/income)"}}
    supply = admblp.Supply(AUTO_COSTS, "log", floor=0.001)
    return admblp.Problem(products, agents=agents, **model | {"supply": supply} | options)


def autos_options() -> dict[str, Any]:
    """The arguments of `fit` that estimate it as PyBLP's tutorial does, from the published values."""
    import admblp

    sigma = {f"sigma[{term}]": value for term, value in AUTO_SIGMA.items()}
    return {
        "start": sigma | {"pi[prices,I(1/income)]": AUTO_PI},
        "bounds": dict.fromkeys(sigma, (0, None)),
        "weights": "start",
        "vcov": admblp.Vcov("clustering_ids"),
    }
