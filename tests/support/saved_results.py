"""The small study behind the files in tests/results/saved.

Those files stand for what users have on disk, so they are never written again. After raising the format's
version, add that version's with `python -m tests.support.saved_results`.
"""

import functools
import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import admblp
from admblp.results.storage.format import VERSION

FOLDER = Path(__file__).parents[1] / "results" / "saved"
MARKET = ("Köln", 2021)
INSTRUMENTS = "w + I(x**2) + rivals + income + w:income"
MODEL = {
    "linear": "1 + x + Price",
    "random": "x",
    "interactions": {"Price": "income"},
    "integration": admblp.Integration("monte_carlo", 12, seed=3, shared=False),
    "columns": {"market_ids": ["city", "year"], "prices": "Price"},
}


@functools.cache
def tables():
    """Renamed and joined columns, an index, a dropped row, demographics, and nodes that are drawn."""
    rng = np.random.default_rng(1)
    markets = pd.MultiIndex.from_product([["Köln", "NA", "007"], range(2020, 2024)], names=["city", "year"])
    markets = markets.to_frame(index=False)
    products = markets.merge(
        pd.DataFrame({"product_ids": list("abcdef"), "firm_ids": list("AABBCC")}), "cross"
    )
    agents = markets.merge(pd.DataFrame({"agent": range(4)}), "cross")
    agents["income"] = rng.normal(size=len(agents))
    x, w, xi = rng.normal(size=(3, len(products)))
    products = products.assign(x=x, w=w, Price=4 + 0.6 * w + 0.2 * xi)
    truth = {"sigma[x]": 1, "pi[Price,income]": 0.15, "beta[1]": 2, "beta[x]": 1, "beta[Price]": -1.2}
    products["shares"] = admblp.simulation.simulate(
        products, truth, xi=0.05 * xi, agents=agents, **MODEL
    ).products["shares"]
    products["income"] = np.repeat(agents["income"].to_numpy().reshape(-1, 4).mean(axis=1), 6)
    products["rivals"] = products.groupby(["city", "year"])["x"].transform("sum") - x
    products = pd.concat([products, products[:1].assign(product_ids="unsold", shares=0.0)])
    products = products.set_axis(pd.Index([f"r{k}" for k in range(len(products))], name="key"))
    return products.astype({"firm_ids": "category"}).sample(frac=1, random_state=0), agents


def problem():
    products, agents = tables()
    with warnings.catch_warnings(action="ignore"):
        return admblp.Problem(products, agents=agents, instruments=INSTRUMENTS, zero_shares="drop", **MODEL)


def figures(fit):
    """What a user would publish from a fit."""
    return {
        "params": fit.params.tolist(),
        "se": fit.se.tolist(),
        "elasticities": fit.elasticities(MARKET).to_numpy().ravel().tolist(),
        "merger prices": fit.counterfactual(firm_ids={"B": "A"}).prices.tolist(),
    }


if __name__ == "__main__":
    assert not list(FOLDER.glob(f"*-v{VERSION}.*")), "This version's files exist, and must stay as they are."
    fit = problem().fit(starts=2)
    posterior = problem().sample("2s", chains=2, draws=100, warmup=100)
    fit.save(FOLDER / f"fit-v{VERSION}.admblp")
    posterior.save(FOLDER / f"posterior-v{VERSION}.admblp")
    expected = {"fit": figures(fit), "posterior": posterior.tidy().to_dict("list")}
    (FOLDER / f"figures-v{VERSION}.json").write_text(json.dumps(expected) + "\n")
