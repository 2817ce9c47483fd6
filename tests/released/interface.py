"""The public names, commands and model-file keys, described as JSON."""

import functools
import inspect
import re
import tomllib

import numpy as np

import admblp

from .common import MODEL_FILES, output, saved, table

RESULT = "params se cov tidy summary converged warnings"
QUESTIONS = (
    "own_elasticities elasticities aggregate_elasticities diversion costs markups profits passthrough upp "
    "consumer_surplus counterfactual derive"
)
# Names with a dot are reached from the package, and the others from an example of their kind.
NAMES = {
    "admblp": "Problem Supply Integration Inversion Compute Vcov Survey MicroMoment Moment read_table load "
    "compare write_report DataError ModelError Fit Posterior Frac Counterfactual",
    "admblp.moments": "covariance_restriction ar1_innovations",
    "admblp.instruments": "blp differentiation hausman",
    "admblp.datasets": "nevo autos petrin",
    "admblp.plots": "coefficients elasticities tastes profile price_changes traces posteriors",
    "admblp.simulation": "simulate Simulated chia hong_li_li myojo_kanazawa salanie_wolak",
    "admblp.gmm": "fit sample fixed_point Vcov Estimates Draws FixedPoint",
    "admblp.model": "choose share_jacobian invert logit_delta markups equilibrium Choice Nests Market "
    "Products Terms Agents Inversion",
    "Problem": "labels fit evaluate objective sample quasi_likelihood s_test s_set frac optimal_instruments",
    "Fit": f"{RESULT} {QUESTIONS} save labels objective weights j_test wald gradient evaluations interrupted "
    "optima method vcov fixed observations tables delta xi omega variance_shares sensitivity hhi "
    "absorbed_coefficients bootstrap over",
    "Posterior": f"{RESULT} {QUESTIONS} save draws to_arviz diagnostics divergences failures priors sandwich "
    "efficient fit over",
    "Frac": f"{RESULT} tests wald as_start",
    "Counterfactual": "prices shares costs profits consumer_surplus products firms markets groups effects "
    "converged failed gap warnings tidy summary",
    "Bootstrap": QUESTIONS,
    "Comparison": "to_text to_markdown to_latex to_html to_frame save",
    "Simulated": "products agents truth xi omega costs delta model problem failed",
    "Estimates": f"{RESULT} tree objective j_test wald",
    "FixedPoint": "value converged iterations",
    "Choice": "inside outside value",
}
# Users receive these and never build them, so their constructors are free to change.
RECEIVED = {"DataError", "ModelError", "Fit", "Posterior", "Frac", "Counterfactual", "Simulated"}
RECEIVED |= {"Estimates", "Draws", "FixedPoint", "Choice"}

COMMANDS = ["", "demo", "init", "check", "fit", "show", "devices"]


def _simulated():
    params = {"beta[1]": 0.0, "beta[prices]": -1.0}
    return admblp.simulation.simulate(table("products"), params, xi=0.0, linear="1 + prices")


EXAMPLES = {
    "Problem": lambda: admblp.Problem(table("products"), linear="1 + x + prices"),
    "Fit": lambda: saved("logit"),
    "Posterior": lambda: saved("posterior"),
    "Frac": lambda: admblp.Problem(table("products"), linear="1 + x + prices", random="x").frac(),
    "Counterfactual": lambda: owner("Fit").counterfactual(firm_ids={2: 1}),
    "Bootstrap": lambda: owner("Fit").bootstrap(2, seed=0),
    "Comparison": lambda: admblp.compare(owner("Fit")),
    "Simulated": _simulated,
    "Estimates": lambda: admblp.gmm.fit(lambda p, x: x - p["mean"], {"mean": 0.0}, np.eye(4, 1), "1s"),
    "FixedPoint": lambda: admblp.gmm.fixed_point(lambda x, p: x / 2 + p, np.zeros(1), 1.0),
    "Choice": lambda: admblp.model.choose(np.zeros((6, 8)), np.ones(6, bool)),
}


@functools.cache
def owner(name):
    return EXAMPLES[name]() if name in EXAMPLES else functools.reduce(getattr, name.split(".")[1:], admblp)


def describe(owner_name, name):
    """A callable's parameters as [name, kind, required]; otherwise "class" or "attribute"."""
    found = getattr(owner(owner_name), name)
    if inspect.isclass(found) and name in RECEIVED:
        return "class"
    if not callable(found):
        return "attribute"
    return [
        [own.name, own.kind.name, own.default is own.empty and not own.kind.name.startswith("VAR")]
        for own in inspect.signature(found).parameters.values()
    ]


def breaks(now, then):
    """The ways in which a call that suited the parameters `then` could fail `now`."""
    if isinstance(now, str) or isinstance(then, str):
        return [] if now == then else [f"was {then}, and is now {now}"]
    found, kinds = [], [kind for _, kind, _ in now]
    places = {name: (place, kind) for place, (name, kind, _) in enumerate(now)}
    for place, (name, kind, _) in enumerate(then):
        if kind.startswith("VAR"):
            if kind not in kinds or (kind == "VAR_POSITIONAL" and kinds.index(kind) != place):
                found.append(f"*{name} has gone or moved")
        elif name not in places:
            found.append(f"{name} has gone")
        elif places[name][1] not in (kind, "POSITIONAL_OR_KEYWORD"):
            found.append(f"{name} is now {places[name][1]}")
        elif kind != "KEYWORD_ONLY" and places[name][0] != place:
            found.append(f"{name} has moved")
    needed = {name for name, _, required in then if required}
    return found + [f"{name} is now required" for name, _, required in now if required and name not in needed]


def flags(command):
    """From a command's help: whether each flag takes a value, and how many things are required."""
    text = output(*command.split(), "--help")
    found = {}
    for names, value in re.findall(r"^  (-[\w-]+(?:(?:, | / )-[\w-]+)*)( \S)?", text, re.MULTILINE):
        found |= dict.fromkeys(re.findall(r"-[\w-]+", names), bool(value))
    return {"flags": found, "required": len(re.findall(r"required\]", text))}


def _paths(value, path):
    if isinstance(value, dict):
        for key, item in value.items():
            yield ".".join([*path, key])
            yield from _paths(item, [*path, key])
    elif isinstance(value, list):
        for item in value:
            yield from _paths(item, path)


def keys(name):
    """Every key in one of the model files, which between them use every released key."""
    return sorted(set(_paths(tomllib.loads((MODEL_FILES / f"{name}.toml").read_text("utf-8")), [])))
