"""A job made ready: its problem, its estimator and its counterfactuals, all checked before any is run."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from admblp.analysis.arguments import Rows
from admblp.analysis.counterfactuals.changes.assortment import extend
from admblp.analysis.counterfactuals.changes.pairs import changed_cells
from admblp.analysis.counterfactuals.scenario import chosen_markets
from admblp.cli.conduct import check_conduct, comparison
from admblp.cli.mergers import calibrated, check_questions, further_titles, with_deal
from admblp.cli.model_file import Job
from admblp.cli.output import saved_result
from admblp.cli.problems import build_problem, read_source, require, with_weights
from admblp.cli.schema import BY_PRODUCT, COUNTERFACTUAL, ESTIMATORS
from admblp.design.design import Design
from admblp.errors import ModelError, listing, require_choice
from admblp.estimation.micro.statistics import MicroMoment, Survey
from admblp.estimation.tasks import Options, prepare, read_weights
from admblp.gmm.estimator import METHODS, Settings
from admblp.gmm.vcov import Vcov
from admblp.problem import design_of
from admblp.results.loading import load

# NumPyro's distributions that a model file may name, with their arguments.
PRIORS = {
    **dict.fromkeys(["Normal", "LogNormal", "Cauchy"], "location, scale"),
    **dict.fromkeys(["HalfNormal", "HalfCauchy"], "scale"),
    "StudentT": "df, location, scale",
    "Uniform": "low, high",
    "Exponential": "rate",
    "Gamma": "shape, rate",
    "Beta": "a, b",
}


def _prior(label: str, text: str) -> Any:
    from numpyro import distributions

    name, _, rest = text.strip().partition("(")
    require_choice(f"prior of '{label}':", name := name.strip(), PRIORS)
    try:
        numbers = [float(part) for part in re.sub(r"\)$", "", rest).split(",")]
        if len(numbers) == len(PRIORS[name].split(",")) and (name != "Uniform" or numbers[0] < numbers[1]):
            return getattr(distributions, name)(*numbers, validate_args=True)
    except ValueError:
        pass
    raise ModelError(
        f"Cannot use '{text}' as the prior of '{label}'. Write {name}({PRIORS[name]}) in numbers."
    )


def _moments(job: Job) -> tuple[list[MicroMoment], dict[Survey, Any]]:
    """The stated moments, and the records of the surveys that have them."""
    records: dict[Survey, Any] = {}
    surveys, moments = {}, []
    for name, given in job["surveys"].items():
        options = dict(given)
        table = read_source(job, options.pop("records"), "records") if "records" in options else None
        options = options if table is None else {"observations": len(table)} | options
        require(options, ["observations"], f"[surveys.{name}]")
        own = {"agents": read_source(job, options["agents"], "agents")} if "agents" in options else {}
        surveys[name] = Survey(name, **(options | own))
        records |= {} if table is None else {surveys[name]: table}
    for number, options in enumerate(job["moments"], 1):
        require(options, ["name", "value", "survey"], f"Entry {number} of [[moments]]")
        if not surveys:
            raise ModelError(
                f"[[moments]] need a survey. Add [surveys.{options['survey']}], with `observations`."
            )
        require_choice("survey", options["survey"], surveys)
        moments.append(MicroMoment(**(options | {"survey": surveys[options["survey"]]})))
    if (
        idle := surveys.keys()
        - {options["survey"] for options in job["moments"]}
        - {own.name for own in records}
    ):
        raise ModelError(f"No moment uses the survey {listing(sorted(idle))}. Add [[moments]], or remove it.")
    return moments, records


def _estimator(job: Job) -> tuple[str, dict[str, Any]]:
    """The name of the method of `Problem` to call, and its arguments."""
    options = dict(job["estimate"])
    require_choice("method", method := options.pop("method", "2s"), [*METHODS, "sample", "frac"])
    name = "fit" if method in METHODS else method
    if strangers := [key for key in options if key not in ESTIMATORS[name]]:
        hint = " The number of integration nodes is `size` under [integration]." * ("draws" in strangers)
        raise ModelError(f"The method '{method}' does not take {listing(strangers)}. Leave that out.{hint}")
    if name == "frac" and (job["moments"] or job["surveys"] or job["counterfactuals"] or further_titles(job)):
        raise ModelError(
            "FRAC is an approximation that has neither micro moments nor counterfactuals. Leave them out, or "
            "choose another method."
        )
    for key in ("vcov", "weights_vcov"):
        if isinstance(options.get(key), dict):
            options[key] = Vcov(**options[key])
    if isinstance(options.get("start"), str):
        options["start"] = load(saved_result(Path(options["start"])))
    if "prior" in options:
        options["prior"] = {label: _prior(label, text) for label, text in options["prior"].items()}
    if name != "frac":
        options["method"] = options.pop("objective", "auto") if name == "sample" else method
    return name, options


def _changes(job: Job, name: str, design: Design) -> dict[str, Any]:
    """The arguments of `counterfactual`, checked as far as they can be without estimates."""
    changes = with_weights(job["counterfactuals"][name])
    if not changes:
        raise ModelError(
            f'[counterfactuals.{name}] changes nothing. Add a change, such as merge = ["A", "B"].'
        )
    if changes.pop("screens", False) and (
        {"add", "conduct"} & set(changes) or not {"merge", "firm_ids", "ownership"} & set(changes)
    ):
        raise ModelError(
            f"[counterfactuals.{name}] has `screens`, which need new owners, no added products and no "
            "change of conduct."
        )
    chosen_markets(design, changes.get("markets"))
    if "add" in changes:
        changes["add"] = read_source(job, changes["add"], "added products")
    if "pairs" in changes:
        changes["pairs"] = read_source(job, changes["pairs"], "pairs")
    rows = Rows(design, (products := extend(design, changes.get("add"))).table)
    changed_cells(design, products, changes.get("pairs"))
    changes = with_deal(changes, rows, f"[counterfactuals.{name}]")
    rows.new_firms(
        changes.get("firm_ids"),
        rows.observed_firms(changes.get("observed_ownership"), changes.get("observed_conduct")),
    )
    if "firm_ids" in changes and not {"conduct", "observed_conduct"} & set(changes):
        owners = map(changes.get, ("firm_ids", "ownership", "observed_ownership"))
        rows.new_ownership(products.markets, *owners)
    for key, value in changes.items():
        if COUNTERFACTUAL[key] is BY_PRODUCT:
            rows.numbers(value, key, np.nan)
        elif key == "observed_conduct" or (key == "conduct" and "firm_ids" not in changes):
            check_conduct(design, value)
        elif key in ("remove", "fixed_prices"):
            rows.chosen(value, key)
    return changes


class Study:
    """Everything that a job asks for. Building it estimates nothing, but a calibration is its own check."""

    def __init__(self, job: Job) -> None:
        self.calibration = calibrated(job) if "calibrate" in job.settings else None
        self.estimator, self.options = _estimator(job) if self.calibration is None else ("calibrate", {})
        moments, self.records = _moments(job)
        self.options |= {"moments": moments} if moments else {}
        self.draws = self.options.pop("importance_draws", None)
        problem: Any = build_problem(job) if self.calibration is None else None
        self.problem = problem
        self.design = design_of(problem) if self.calibration is None else self.calibration.design
        check_questions(job, self.design)
        for options in map(with_weights, job["candidate_markets"].values()):
            if "observed_conduct" in options:
                check_conduct(self.design, options["observed_conduct"])
        self.comparison = comparison(job, self.design, self.estimator)
        self.counterfactuals = {name: _changes(job, name, self.design) for name in job["counterfactuals"]}
        if self.calibration is not None and self.calibration.corners:
            self.counterfactuals = {name: {"se": True} | own for name, own in self.counterfactuals.items()}
        if "market" in job["output"]:
            self.design.market_code(job["output"]["market"])

    def estimate(self, progress: bool | None) -> Any:
        """The fit, posterior or FRAC result."""
        if self.calibration is not None:
            return self.calibration
        options = self.options | ({} if self.estimator == "frac" else {"progress": progress})
        problem = self.problem
        if self.draws is not None or self.records:
            shared = set(ESTIMATORS["fit"]) - {"checkpoint"}
            first = problem.fit(**_among(options, "method", "progress", "moments", *shared))
            if first.interrupted:
                return first
            if self.draws is not None:
                problem = problem.importance_sampling(first, self.draws, **_among(options, "seed"))
            scores = [
                own for pair in self.records.items() for own in problem.optimal_micro_moments(first, *pair)
            ]
            stated = self.options.get("moments", [])
            options |= {"start": first, "moments": stated + scores or None}
        return getattr(problem, self.estimator)(**options)

    def describe(self) -> dict[str, Any]:
        """Facts about the data and the model, once the estimator's options are found to suit them."""
        design, people = self.design, self.design.population
        labels, moments = design.labels, [f"demand[{name}]" for name in design.demand.instruments]
        if self.calibration is not None:
            moments = list(self.calibration.targets.index)
        elif self.estimator == "frac":
            # Without a correction, FRAC is one regression, which is its own check.
            quick: dict[str, Any] = {"correction": None, "iterate": False}
            labels = self.problem.frac(**self.options | quick).labels
        else:
            weights = read_weights(self.options.get("weights"), False)
            options = self.options | ({"method": "cue"} if self.options["method"] == "auto" else {})
            Settings(weights=weights, **_among(options, "method", "optimizer", "starts"))
            prepared = prepare(design, Options(**_among(options, *Options.__dataclass_fields__)))
            labels, moments = prepared.labels, prepared.task.moment_labels
            moments = [*moments, *(f"micro[{survey.name}: scores]" for survey in self.records)]
        if self.estimator == "sample":
            from admblp.gmm.sampling.chains import Schedule
            from admblp.gmm.sampling.priors import read_priors

            read_priors(self.options.get("prior"), labels, self.options.get("fixed"))
            Schedule(
                **_among(
                    (type(self.problem).sample.__kwdefaults__ or {}) | self.options,
                    *Schedule.__dataclass_fields__,
                )
            )
        agents = [len(people.weights)] if people.markets is None else np.bincount(people.markets)
        return {
            "observations": len(design.table),
            "markets": len(design.products.market_ids),
            "products_per_market": _span(np.bincount(design.markets)),
            "agents_per_market": _span(agents),
            "inside_share": _span(np.bincount(design.markets, design.products.shares)),
            "parameters": labels,
            "endogenous": design.instrumented_terms,
            "moments": moments,
            "counterfactuals": list(self.counterfactuals),
            "warnings": design.notes if self.calibration is None else self.calibration.warnings,
        }


def _among(options: Mapping[str, Any], *keys: str) -> dict[str, Any]:
    return {key: options[key] for key in keys if key in options}


def _span(values: Any) -> dict[str, Any]:
    return {"min": np.min(values), "median": np.median(values), "max": np.max(values)}
