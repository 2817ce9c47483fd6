"""A user's program, written as the manual shows. Each part returns what later releases must keep.

Numbers are pinned only where the nodes and the start are named, or play no part. Standard errors are not
pinned, as a small-sample correction may move them.
"""

import dataclasses
import functools
import json
import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import admblp
from admblp import Vcov, gmm, model
from admblp.simulation import chia, hong_li_li, myojo_kanazawa, salanie_wolak, simulate

from .common import MODEL_FILES, RECORDS, Among, Exact, Pinned, output, run, saved, table

LINEAR = "1 + x + prices"
TASTES = {"linear": LINEAR, "random": "x", "interactions": {"x": "income"}}
START = {"sigma[x]": 1.0, "pi[x,income]": 0.5}
MERGER = {"firm_ids": {2: 1}}
PARTS, SLOW = {}, set()


def part(function):
    PARTS[function.__name__] = function
    return function


def slow(function):
    SLOW.add(function.__name__)
    return part(function)


def members(thing, names):
    return {name: getattr(thing, name) for name in names.split()}


def estimates(result):
    return {"params": Pinned(result.params), "converged": Exact(bool(result.converged))}


def problem(**changes):
    """The agents have node columns, so no default draws enter."""
    return admblp.Problem(table("products"), agents=table("agents"), **TASTES | changes)


@functools.cache
def fitted():
    return problem().fit("2s", start=START)


@functools.cache
def logit():
    return admblp.Problem(table("products"), linear=LINEAR).fit("2s")


def micro_moments():
    survey = admblp.Survey("panel", observations=500)
    return [admblp.MicroMoment("income of buyers", 1.05, survey, mean="income", given="inside")]


def copy_inputs():
    """The model files and their data, in the current folder."""
    for file in [*MODEL_FILES.glob("*.toml"), *RECORDS.glob("*.csv")]:
        shutil.copy(file, file.name)
    shutil.copy(RECORDS / "saved" / "micro.admblp", "earlier.admblp")
    products = table("products")
    with pd.ExcelWriter("book.xlsx") as book:
        products.to_excel(book, sheet_name="Sales", index=False)
        table("agents").to_excel(book, sheet_name="Households", index=False)
        entrant().to_excel(book, sheet_name="Entrant", index=False)
    entrant().to_csv("entrant.csv", index=False)
    sales = products.assign(units=1000 * products["shares"], households=1000)
    sales = sales.drop(columns=["shares", "market_ids"]).rename(columns={"prices": "p"})
    sales.to_csv("sales.csv", index=False, sep=";", decimal=",", encoding="cp1250")


def entrant():
    return table("products").head(1).assign(product_ids="new", firm_ids=9, marginal_cost=1.5)


@part
def fit():
    fit = fitted()
    fit.save("fit.admblp")
    return {
        **estimates(fit),
        **members(
            fit, "se cov warnings objective weights gradient evaluations interrupted vcov fixed tables"
        ),
        "labels": Exact(list(problem().labels)),
        "observations": Exact(fit.observations),
        "method": fit.method,
        "delta": Pinned(fit.delta),
        "xi": Pinned(fit.xi),
        "tidy": fit.tidy(level=0.9),
        "summary": fit.summary(),
        "j_test": members(fit.j_test, "statistic df pvalue"),
        "wald": members(fit.wald(["beta[x]", "sigma[x]"]), "statistic df pvalue"),
        "wald of values": fit.wald({"beta[prices]": -1}).pvalue,
        "wald of a function": fit.wald(lambda p: p["beta[x]"] / p["beta[prices]"] + 1).pvalue,
        "variance_shares": fit.variance_shares(),
        "sensitivity": fit.sensitivity(standardized=True),
        "reloaded": Pinned(admblp.load("fit.admblp", compute=admblp.Compute("cpu")).params),
    }


@part
def estimators():
    own, fit = problem(), fitted()
    held = {"fixed": {"pi[x,income]": 0.5}, "bounds": {"sigma[x]": (0, None)}}
    objective = own.objective("1s", start=START)
    return {
        "1s": estimates(own.fit("1s", start=START)),
        "iterated": estimates(own.fit("iterated", start=fit)),
        "fixed": estimates(own.fit(start={"sigma[x]": 1.0}, **held)),
        "clustered": estimates(own.fit("2s", start=START, vcov=Vcov(cluster="market_ids"))),
        "unadjusted": estimates(own.fit("2s", start=START, vcov="unadjusted")),
        "default start": own.fit().params,
        "optima": Among(own.fit(starts=2, seed=0).optima.columns),
        "evaluate": Pinned(own.evaluate(START, "1s").params),
        "objective": {"labels": Exact(list(objective.labels)), "at": Pinned(objective(objective.start))},
        "optimal_instruments": own.optimal_instruments(fit).labels,
    }


@slow
def further_estimators():
    own, fit = problem(), fitted()
    noise = Vcov(cluster="market_ids", simulation=True, share_samples=100_000, weighting=False)
    noisy, objective = own.fit("2s", start=START, vcov=noise), own.objective("1s", start=START)
    likelihood = own.quasi_likelihood("cue", start=START)
    return {
        "cue": estimates(own.fit("cue", start=START)),
        "exact cue": estimates(own.fit("cue", start=START, exact=True, vcov=Vcov(many_moments=True))),
        "lbfgs": own.fit("1s", start=fit, optimizer="lbfgs").params,
        "noise": estimates(noisy) | {"shares": noisy.variance_shares()},
        "gradient": Pinned(jax.grad(objective)(objective.start)),
        "optimal_instruments": estimates(own.optimal_instruments(fit).fit(start=fit)),
        "quasi_likelihood": {"labels": Among(likelihood.labels), "at": likelihood(likelihood.start)},
    }


@part
def closed_forms():
    products = table("products")
    absorbed = admblp.Problem(products, linear="0 + x + prices", absorb="product_ids").fit("2s")
    sales = products.assign(quantities=1e6 * products["shares"]).drop(columns=["shares", "market_ids"])
    renamed = admblp.Problem(sales, linear=LINEAR, columns={"market_ids": ["city", "year"]}, market_size=1e6)
    return {
        "logit": estimates(logit()),
        "ols": estimates(admblp.Problem(products, linear=LINEAR, endogenous=[], instruments="").fit("1s")),
        "absorbed": estimates(absorbed),
        "absorbed_coefficients": absorbed.absorbed_coefficients("1 + size", weighted=False),
        "renamed": estimates(renamed.fit()),
    }


@part
def labels():
    models = {
        "formulas": {"linear": "log(prices) + x * size + I(x**3) + C(year)"},
        "text": {"linear": f"{LINEAR} + kind"},
        "correlated": {"random": "1 + x", "correlated": True},
        "nests": {"nests": "kind", "rho_by_nest": True},
        "lognormal": {"linear": "x", "random": "I(-prices)", "distributions": {"I(-prices)": "lognormal"}},
        "supply": {"supply": admblp.Supply("1 + w", "log", ownership={(1, 2): 0.3}, floor=0.01)},
        "options": {
            "inversion": admblp.Inversion(1e-13, 1000, "auto"),
            "compute": admblp.Compute(platform="cpu", devices=1, chunk=16, memory=8),
            "zero_shares": "drop",
        },
    }
    return {name: Exact(list(problem(**own).labels)) for name, own in models.items()}


def _with_nodes(integration):
    return admblp.Problem(table("products"), linear=LINEAR, random="x", integration=integration)


@part
def named_nodes():
    rules = {
        kind: admblp.Integration(kind, 8, seed=1, shared=True)
        for kind in ("rd", "sobol", "halton", "monte_carlo", "product")
    }
    return {kind: estimates(_with_nodes(rule).fit(start={"sigma[x]": 1.0})) for kind, rule in rules.items()}


@slow
def further_models():
    start = {"sigma[x]": 1.0}
    nested = admblp.Problem(table("products"), linear=LINEAR, nests="kind")
    return {
        "defaults": admblp.Problem(table("products"), linear=LINEAR, random="x").fit().tidy(),
        "grid": estimates(_with_nodes(admblp.Integration("grid", 5)).fit(start=start)),
        "unshared": estimates(_with_nodes(admblp.Integration("rd", 8, 1, False)).fit(start=start)),
        "nests": estimates(nested.fit(start={"rho": 0.3})),
    }


@slow
def supply():
    own, start = problem(supply=admblp.Supply("1 + w")), START | {"beta[prices]": -1.5}
    fit = own.fit("2s", start=start)
    restricted = own.fit(start=fit, moments=[admblp.moments.covariance_restriction()])
    return {
        **estimates(fit),
        "omega": Pinned(fit.omega),
        "price from demand": estimates(own.fit("2s", start=START, price="demand")),
        "covariance_restriction": estimates(restricted),
    }


@slow
def moments():
    def spread(state):
        return state.xi**2 - state.params["variance"]

    own = admblp.Problem(table("products"), linear=LINEAR)
    micro = problem().fit("2s", start=START, moments=micro_moments())
    persistence = admblp.moments.ar1_innovations("year", unit=["product_ids", "city"], instruments="x")
    custom = admblp.Moment(spread, "spread", params={"variance": 0.05})
    return {
        "micro": estimates(micro) | {"table": micro.tables["Micro moments: panel"]},
        "custom": estimates(own.fit(start=logit(), moments=[custom])),
        "ar1_innovations": own.fit(moments=[persistence]).params,
    }


@part
def frac():
    own = _with_nodes(admblp.Integration("product", 8))
    frac = own.frac()
    return {
        **estimates(frac),
        **members(frac, "se cov tests warnings"),
        "tidy": frac.tidy(),
        "summary": frac.summary(),
        "wald": frac.wald(["beta[x]", "variance[x]"]).pvalue,
        "as_start": frac.as_start(),
        "as a start": own.fit(start=frac).params,
    }


@slow
def weak_instruments():
    own = admblp.Problem(table("products"), linear=LINEAR)
    found = own.s_set("beta[prices]", 0.99)
    return {
        "s_test": members(own.s_test({"beta[prices]": -1.5}), "statistic df pvalue"),
        "s_set": members(found, "intervals bounded empty searched") | {"in": -1.5 in found},
    }


@part
def questions():
    fit = fitted()
    return {
        "own_elasticities": Pinned(fit.own_elasticities()),
        "elasticities": Pinned(fit.elasticities(0)),
        "aggregate_elasticities": Pinned(fit.aggregate_elasticities(factor=0.1)),
        "diversion": Pinned(fit.diversion(0)),
        "costs": Pinned(fit.costs()),
        "markups": Pinned(fit.markups(relative=True)),
        "profits": Pinned(fit.profits()),
        "hhi": Pinned(fit.hhi()),
        "passthrough": Pinned(fit.passthrough(0)),
        "upp": Pinned(fit.upp({2: 1})),
        "consumer_surplus": Pinned(fit.consumer_surplus()),
    }


def _outcome(outcome):
    return {
        **{name: Pinned(getattr(outcome, name)) for name in ("prices", "shares", "consumer_surplus")},
        **members(outcome, "costs profits products firms markets groups effects failed gap warnings"),
        "converged": Exact(bool(outcome.converged)),
        "summary": outcome.summary(),
    }


@part
def merger():
    return _outcome(fitted().counterfactual(**MERGER))


@slow
def counterfactuals():
    changes = {
        "taxes": {"cost_factor": "1 - 0.1 * (firm_ids <= 2)", "unit_tax": "0.1 * x", "ad_valorem_tax": 0.05},
        "products": {"remove": ["p5"], "add": entrant(), "by": "income > 1"},
        "quality": {"characteristics": {"x": "x + 0.1"}, "xi_change": 0.1, "fixed_prices": ["p0"]},
        "stakes": {"ownership": {(1, 2): 0.3}, "cost_change": 0.1},
    }
    return {name: _outcome(fitted().counterfactual(**own)) for name, own in changes.items()}


@slow
def uncertainty():
    def harm(at):
        return {"rise": at.counterfactual(**MERGER).products["price_change"].mean()}

    fit = logit()
    return {
        "se": fit.own_elasticities(se=True),
        "merger": fit.counterfactual(**MERGER).tidy(),
        "derive": fit.derive(harm),
        "bootstrap": fit.bootstrap(5, seed=0).derive(harm),
        "over": fit.over(pd.DataFrame([fit.params] * 3), summarise=False).markups(),
    }


def _posterior(posterior):
    return {
        **members(posterior, "params se cov converged warnings draws diagnostics efficient"),
        **members(posterior, "divergences failures priors"),
        "tidy": posterior.tidy(0.9),
        "sandwich": posterior.sandwich(),
        "summary": posterior.summary(),
        "fit": posterior.fit.params,
    }


@part
def saved_posterior():
    posterior = saved("posterior")
    return _posterior(posterior) | {"over": posterior.over(5, level=0.9).own_elasticities()}


@slow
def sampling():
    import numpyro.distributions as dist

    prior = {"sigma[x]": dist.HalfNormal(2.0)}
    posterior = problem().sample(chains=2, draws=20, warmup=20, seed=0, prior=prior)
    posterior.save("posterior.admblp")
    return _posterior(posterior) | {
        "to_arviz": Among(posterior.to_arviz().posterior.data_vars),
        "reloaded": admblp.load("posterior.admblp").draws,
    }


@part
def tables():
    # The manual shows this one name outside the reference.
    from admblp.results.spreadsheets import write_table

    names = {"beta[prices]": "Price", "sigma[x]": "Spread"}
    compared = admblp.compare({"Logit": logit(), "Random": fitted()}, labels=names, digits=2, stars=True)
    for suffix in ("txt", "md", "tex", "html", "csv", "xlsx"):
        compared.save(f"estimates.{suffix}")
    write_table(fitted().elasticities(0), "elasticities.xlsx")
    return {
        **{form: getattr(compared, f"to_{form}")() for form in ("text", "markdown", "latex", "html")},
        "frame": Among(compared.to_frame().columns),
        "files": Among(file.name for file in Path().iterdir() if file.stat().st_size),
    }


@slow
def plots():
    fit, posterior = fitted(), saved("posterior")
    merger = fit.counterfactual(**MERGER)
    admblp.write_report({"Fit": fit}, "report.html", title="Ours", market=0, counterfactuals={"M": merger})
    return {
        "coefficients": admblp.plots.coefficients({"Logit": logit(), "Random": fit}),
        "elasticities": admblp.plots.elasticities(fit, 0, products=4),
        "tastes": admblp.plots.tastes(fit),
        "profile": admblp.plots.profile(problem(), fit, "sigma[x]", values=[0.8, 1.0, 1.2]),
        "price_changes": admblp.plots.price_changes(merger),
        "traces": admblp.plots.traces(posterior),
        "posteriors": admblp.plots.posteriors(posterior),
        "report": Exact("Ours" in Path("report.html").read_text("utf-8")),
    }


@part
def data():
    products = table("products")
    Path("sales.csv").write_text("Sales in 2024\n\nWeek;Brand;Price\n01;Škoda;1.250,5\n", encoding="cp1250")
    sales = admblp.read_table("sales.csv", decimal=",", encoding="cp1250", labels=["week"])
    built = {
        "blp": admblp.instruments.blp(products, "x"),
        "local": admblp.instruments.differentiation(products, "x"),
        "quadratic": admblp.instruments.differentiation(products, "x", version="quadratic"),
        "hausman": admblp.instruments.hausman(products, by="year"),
    }
    return {
        "read_table": Exact(sales.to_dict("list")),
        **{name: {"table": own, "head": Pinned(own.head(6))} for name, own in built.items()},
        **{
            name: dict(zip(["products", "agents"], getattr(admblp.datasets, name)(), strict=True))
            for name in ("nevo", "autos", "petrin")
        },
    }


def _simulated(data):
    return members(data, "products truth xi delta failed") | {"labels": Among(data.problem().labels)}


@slow
def simulation():
    products = table("products").drop(columns=["prices", "shares"])
    truth = {"beta[1]": 1, "beta[x]": 1, "beta[prices]": -1.5, "sigma[x]": 1, "gamma[1]": 0, "gamma[w]": 0.5}
    keywords = {"linear": LINEAR, "random": "x", "integration": admblp.Integration("product", 8)}
    data = simulate(products, truth, xi=0.0, omega=0.0, supply=admblp.Supply("1 + w", form="log"), **keywords)
    return {
        "simulate": _simulated(dataclasses.replace(data, products=data.products.assign(more=1.0))),
        "prices": Pinned(data.products["prices"]),
        "shares": Pinned(data.products["shares"]),
        "chia": _simulated(chia(0, markets=6, draws=20, true_draws=20)),
        "hong_li_li": _simulated(hong_li_li(0, markets=10, products=5, draws=10, true_draws=16)),
        "myojo_kanazawa": _simulated(myojo_kanazawa(0, draws=50, survey_draws=50)),
        "salanie_wolak": _simulated(salanie_wolak(seed=1, variances=(0, 0.5, 0.5, 0.2), draws=20)),
    }


def _regression():
    def linear(params, data):
        return data["z"] * (data["y"] - params["slope"] * data["x"])[:, None]

    x, w, prices = table("products")[["x", "w", "prices"]].to_numpy().T
    return linear, {"slope": 1.0}, {"z": np.column_stack([x, w]), "x": w, "y": prices}


@part
def any_gmm():
    found = gmm.fit(*_regression(), method="2s", vcov=gmm.Vcov())
    point = gmm.fixed_point(lambda x, slope: jnp.cos(slope * x), jnp.zeros(1), 1.0)
    return {
        **estimates(found),
        "tree": found.tree,
        "tidy": found.tidy(),
        "fixed_point": members(point, "converged iterations") | {"value": Pinned(point.value)},
    }


@slow
def any_posterior():
    draws = gmm.sample(*_regression(), "2s", chains=2, draws=20, warmup=20, seed=0)
    return members(draws, "params se draws") | {"is": Exact(isinstance(draws, gmm.Draws))}


@part
def building_blocks():
    shares, prices, x = table("products")[["shares", "prices", "x"]].head(6).to_numpy().T
    tastes, weights, mask = np.linspace(-1, 1, 8)[None], np.full(8, 1 / 8), np.ones(6, bool)
    nests = model.Nests(np.repeat(np.eye(2), 3, axis=1), np.array([0.3, 0.5]))
    found = model.invert(shares, x[:, None], tastes, weights)
    utility = found.value[:, None] + x[:, None] * tastes
    choice, nothing = model.choose(utility, mask), np.zeros((6, 0))
    priced = model.Terms(prices[:, None], nothing, ((0, lambda prices, inputs: prices),))
    products = model.Products(
        shares, prices, model.Terms(x[:, None], nothing), priced, None, np.arange(6) // 2
    )
    agents = model.Agents(weights, tastes.T)
    market = model.Market(products, agents, tastes, np.array([-1.5]), None, found.value, 3)
    markups = jax.jit(lambda: model.markups(market))()
    return {
        "invert": Pinned(found.value),
        "choose": {name: Pinned(own) for name, own in members(choice, "inside outside value").items()},
        "nested": Pinned(jax.jit(model.choose)(utility, mask, nests).inside),
        "share_jacobian": Pinned(model.share_jacobian(choice, weights)),
        "logit_delta": Pinned(jax.jit(model.logit_delta)(shares, nests)),
        "markups": Pinned(markups),
        "equilibrium": Pinned(
            jax.jit(lambda: model.equilibrium(market, prices - markups + 0.1, prices))().value
        ),
    }


def _folder(name, pinned=True):
    folder = Path(name)
    params = admblp.load(folder / "result.admblp").params
    return {
        "params": Pinned(params) if pinned else params,
        "json": json.loads((folder / "result.json").read_text("utf-8")),
        "files": Among(file.name for file in folder.iterdir() if not file.name.startswith(".")),
        "columns": {file.name: Among(pd.read_csv(file).columns) for file in sorted(folder.glob("*.csv"))},
    }


@part
def commands():
    copy_inputs()
    printed = json.loads(output("fit", "model.toml", "--json", "--no-report", "--quiet"))
    shown = output("show", "model-results", "--merge", "1,2", "--elasticities", "0", "--json")
    output("init", "products.csv", "--output", "draft.toml")
    draft = output("check", "draft.toml", "--linear", LINEAR, "--instruments", "w")
    flags = ["--column", "market_ids=city+year", "--column", "quantities=units", "--column", "prices=p"]
    flags += ["--market-size", "households", "--linear", LINEAR, "--decimal", ",", "--encoding", "cp1250"]
    output("fit", "sales.csv", *flags, "--cluster", "city", "--method", "1s", "--no-report", "-q")
    more = ["--sheet", "Sales", "--random", "x", "--interaction", "x=income", "--agents", "agents.csv"]
    more += [
        "--nests",
        "kind",
        "--absorb",
        "product_ids",
        "--costs",
        "w",
        "--merge",
        "1,2",
        "--device",
        "cpu",
    ]
    more += ["--set", "estimate.fixed.sigma[x]=0", "--checkpoint", "progress.npz", "-o", "elsewhere"]
    return {
        "model file": _folder("model-results") | {"printed": printed},
        "flags": _folder("sales-results"),
        "more flags": Exact(json.loads(output("check", "book.xlsx", *more, "--json"))["parameters"]),
        "show": json.loads(shown),
        "compare": {
            form: output("show", "model-results", "earlier.admblp", "--format", form)
            for form in ("text", "markdown", "latex", "html")
        },
        "check": json.loads(output("check", "model.toml", "--json")),
        "draft": draft,
        "devices": json.loads(output("devices", "--json")),
        "version": Exact(output("--version").split()[0]),
        "wrong model": Exact(run("fit", "products.csv", "--linear", "absent").code),
        "wrong flag": Exact(run("fit", "model.toml", "--no-such-flag").code),
    }


@slow
def long_commands():
    copy_inputs()
    output("fit", "model.toml", "--start", "earlier.admblp", "--output", "again")
    # Chains this short may or may not pass their checks.
    assert run("fit", "sample.toml").code in (0, 3)
    stuck = run("fit", "model.toml", "--set", "counterfactuals.merger.max_iterations=1", "--no-report")
    return {
        "report": _folder("again"),
        "sample": _folder("sample-results", pinned=False),
        "frac": json.loads(output("fit", "frac.toml", "--json", "--no-report")),
        "not converged": Exact(stuck.code),
        "demo": json.loads(output("demo", "--seed", "0", "--json")),
    }
