"""Write the records that are missing: `python -m released.record`, from `tests/`, at a release.

It refuses to overwrite a record, since one made by later code would guard nothing.
"""

import contextlib
import json
import tempfile

import numpy as np
import pandas as pd

import admblp

from . import interface, program
from .common import MODEL_FILES, RECORDS, figures, outline, output, table
from .program import LINEAR, START, TASTES, problem

MARKETS, PRODUCTS, AGENTS = 24, 6, 8


def agents():
    rng, rows = np.random.default_rng(0), MARKETS * AGENTS
    markets = np.repeat(np.arange(MARKETS), AGENTS)
    income = rng.uniform(0.3, 1.7, MARKETS)[markets] * rng.uniform(0.5, 1.5, rows)
    columns = {"weights": 1 / AGENTS, "nodes0": rng.normal(size=rows), "nodes1": rng.normal(size=rows)}
    return pd.DataFrame({"market_ids": markets, **columns, "income": income, "age": rng.uniform(size=rows)})


def products():
    rng, rows = np.random.default_rng(1), MARKETS * PRODUCTS
    markets, own = np.divmod(np.arange(rows), PRODUCTS)
    found = pd.DataFrame({"market_ids": markets, "city": markets // 2, "year": 2020 + markets % 2})
    found = found.assign(product_ids=[f"p{k}" for k in own], firm_ids=own // 2 + 1, size=own % 4)
    found["kind"] = np.where(own % 2, "large", "small")
    found["x"], found["w"] = rng.uniform(0, 2, (2, rows)).round(3)
    truth = {"beta[1]": 0.5, "beta[x]": 0.5, "beta[prices]": -1.5, "gamma[1]": 1, "gamma[w]": 0.5} | START
    xi, omega = rng.normal(scale=0.1, size=(2, rows))
    keywords = {"agents": table("agents"), "supply": admblp.Supply("1 + w"), **TASTES}
    found = admblp.simulation.simulate(found, truth, xi=xi, omega=omega, **keywords).products
    x, w = found["x"], found["w"]
    income = table("agents").groupby("market_ids")["income"].mean().to_numpy()[markets]
    rivals, nest = x.groupby(markets).transform("sum") - x, w.groupby([markets, own % 2]).transform("sum") - w
    demand, supply = [w, x**2, rivals, x * income, x * rivals, nest], [x, rivals]
    found = found.assign(**{f"demand_instruments{k}": z for k, z in enumerate(demand)})
    return found.assign(**{f"supply_instruments{k}": z for k, z in enumerate(supply)})


def _plain(products=None, **model):
    return admblp.Problem(table("products") if products is None else products, **{"linear": LINEAR} | model)


def _dated(terms):
    found = table("products")
    found["date"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(30 * (found["market_ids"] % 3), "D")
    return _plain(found, linear=f"{LINEAR} + {terms}").fit()


def _ignored_columns():
    found = table("products")
    # Firms 1 and 3 are one in these columns, so reading them would move the merger's prices.
    owners = found["firm_ids"].replace(3, 1).to_numpy()
    found = found.assign(**{f"ownership{k}": 1.0 * (owners == owners[k]) for k in range(PRODUCTS)})
    found = found.assign(nesting_ids=found["kind"], quantities=10 * found["shares"]).drop(columns="shares")
    return _plain(found, market_size=10, supply=admblp.Supply("1 + w + quantities")).fit()


RESULTS = {
    "logit": lambda: _plain().fit(),
    "nests": lambda: _plain(nests="kind").fit(),
    "default_nodes": lambda: _plain(random="x").fit(),
    "supply": lambda: problem(supply=admblp.Supply("1 + w")).fit(),
    "micro": lambda: problem().fit(moments=program.micro_moments()),
    "posterior": lambda: problem().sample(chains=2, draws=20, warmup=50, seed=0),
    # Outside I(), 0.1.0 reads x**2 as x, and a/b as a + a:b.
    "bare_power": lambda: _plain(linear="1 + x**2 + prices").fit(),
    "bare_ratio": lambda: problem(interactions={"x": "income/age"}).fit(),
    "bare_reciprocal": lambda: problem(linear="1 + x", interactions={"prices": "1/income"}).fit(),
    # 0.1.0 refuses a bare date, but counts one in arithmetic in its column's unit of time.
    "date_arithmetic": lambda: _dated("I(date) + size:date"),
    "date_levels": lambda: _dated("C(date)"),
    "ignored_columns": _ignored_columns,
}


def _text(value, depth=2):
    """JSON with a line for each entry, and none for each number."""
    if not (isinstance(value, dict) and value and depth):
        return json.dumps(value, ensure_ascii=False, allow_nan=False)
    indent = "  " * (3 - depth)
    lines = [f"{indent}{_text(key)}: {_text(item, depth - 1)}" for key, item in value.items()]
    return "{\n" + ",\n".join(lines) + f"\n{indent[2:]}}}"


def _missing(name):
    if (RECORDS / name).exists():
        print(f"Refusing to overwrite {name}")
        return False
    (RECORDS / name).parent.mkdir(parents=True, exist_ok=True)
    print(f"Recording {name}", flush=True)
    return True


def _write(name, value):
    text = _text(value)
    with (RECORDS / name).open("x", encoding="utf-8") as file:
        file.write(f"{text}\n")


@contextlib.contextmanager
def _elsewhere():
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        yield


def main():
    for make in (agents, products):
        if _missing(name := f"{make.__name__}.csv"):
            make().to_csv(RECORDS / name, index=False, float_format="%.6g", mode="x")
    for name, make in RESULTS.items():
        if _missing(f"saved/{name}.admblp") and _missing(f"saved/{name}.json"):
            # The figures are those of the result before it was saved.
            result = make()
            _write(f"saved/{name}.json", outline(figures(result)))
            result.save(RECORDS / "saved" / f"{name}.admblp")
    for name, part in program.PARTS.items():
        if _missing(f"program/{name}.json"):
            with _elsewhere():
                _write(f"program/{name}.json", outline(part()))
    if _missing(name := f"interface/{output('--version').split()[1]}.json"):
        modules = [admblp, admblp.gmm, admblp.model, admblp.simulation]
        found = {
            "exports": {module.__name__: sorted(module.__all__) for module in modules},
            "names": {
                f"{owner}.{own}": interface.describe(owner, own)
                for owner, names in interface.NAMES.items()
                for own in names.split()
            },
            "commands": {command: interface.flags(command) for command in interface.COMMANDS},
            "keys": {file.stem: interface.keys(file.stem) for file in sorted(MODEL_FILES.glob("*.toml"))},
        }
        _write(name, found)


if __name__ == "__main__":
    main()
