"""From a job's settings to a `Problem`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from admblp.cli.machine import choose_compute
from admblp.cli.model_file import Job
from admblp.design import instruments
from admblp.design.conduct.records import from_record
from admblp.design.integration.nodes import Integration
from admblp.design.products import id_names, numbered, with_default_names
from admblp.design.specification import Specification, Supply
from admblp.design.timing import Timing
from admblp.errors import ModelError, listing
from admblp.estimation.micro.respondents import CHOICES
from admblp.files.reading import read_table
from admblp.gmm.vcov import cluster_columns
from admblp.model.inversion import Inversion
from admblp.problem import Problem


def require(table: Mapping[str, Any], keys: Sequence[str], where: str) -> None:
    """Raise a ModelError unless a table of settings has these keys."""
    if missing := [key for key in keys if key not in table]:
        raise ModelError(f"{where} lacks {listing(f'`{key}`' for key in missing)}. Add what is missing.")


def with_weights(options: Mapping[str, Any]) -> dict[str, Any]:
    """Options whose conduct and list of profit weights are as the library takes them."""
    options = {key: conduct_of(own) if key.endswith("conduct") else own for key, own in options.items()}
    if not isinstance(given := options.get("ownership"), list):
        return dict(options)
    for row in given:
        require(row, ["firm", "other", "weight"], "An entry of `ownership`")
    return {**options, "ownership": {(row["firm"], row["other"]): row["weight"] for row in given}}


def conduct_of(given: str | Mapping[str, Any]) -> Any:
    """A model of conduct from its name or its table."""
    return from_record(given if isinstance(given, str) else with_weights(given))


def _specification(job: Job) -> Specification:
    shaping = {
        key: job["data"][key] for key in ("columns", "market_size", "zero_shares") if key in job["data"]
    }
    if "timing" in job.settings:
        require(job["timing"], ["period"], "[timing]")
        shaping["timing"] = Timing(**job["timing"])
    return Specification(
        **job["model"],
        **shaping,
        integration=Integration(**job["integration"]),
        inversion=Inversion(**job["inversion"]),
        supply=Supply(**with_weights(job["supply"])) if "supply" in job.settings else None,
    )


def read_source(job: Job, source: Mapping[str, Any], name: str) -> pd.DataFrame:
    """One of the job's files, in which every column that the job uses as ids stays text."""
    require(source, ["file"], f"The source of the {name}")
    kinds, by = map(job["estimate"].get, ("vcov", "weights_vcov")), job["instruments"].get("hausman")
    labels = [*id_names(_specification(job)), *job["data"].get("labels", []), *CHOICES * (name == "records")]
    labels += [
        *(name for vcov in kinds if isinstance(vcov, dict) for name in cluster_columns(vcov.get("cluster"))),
        *(by if isinstance(by, list) else [by]),
    ]
    named = [
        own.get(key) for own in job["counterfactuals"].values() for key in ("conduct", "observed_conduct")
    ]
    named += job["compare_conduct"].get("models", {}).values()
    labels += [own.get(key) for own in named if isinstance(own, dict) for key in ("retailers", "ownership")]
    labels += [
        own.get(key)
        for own in job["counterfactuals"].values()
        for key in ("firm_ids", "ownership", "observed_ownership")
    ]
    options = {key: job["data"][key] for key in ("encoding", "decimal") if key in job["data"]} | dict(source)
    labels = [label for label in labels if isinstance(label, str)]
    return read_table(options.pop("file"), labels=labels, name=name, **options)


def _with_instruments(
    products: pd.DataFrame, spec: Specification, wanted: Mapping[str, Any]
) -> tuple[pd.DataFrame, Specification]:
    """Add the instruments that `[instruments]` asks for to those that the model has."""
    if not (wanted := {kind: value for kind, value in wanted.items() if value}):
        return products, spec
    columns = {key: given for key, given in spec.columns.items() if not key.startswith(("weights", "nodes"))}
    table, built = with_default_names(products, columns, "products")[0], []
    for kind, value in wanted.items():
        if kind == "hausman":
            built.append(instruments.hausman(table, by=None if value is True else value))
        elif kind == "blp":
            built.append(instruments.blp(table, value))
        else:
            built.append(instruments.differentiation(table, value, version=kind))
    added = pd.concat(built, axis=1)
    if taken := [name for name in added if name in products]:
        raise ModelError(
            f"[instruments] builds {listing(taken)}, which the products have already. Name those columns in "
            "the model's `instruments` instead, or rename them."
        )
    own = numbered(table, "demand_instruments") if spec.instruments is None else [spec.instruments]
    return products.join(added), replace(spec, instruments=" + ".join(filter(None, [*own, *added])))


def build_problem(job: Job) -> Problem:
    """Read the job's files, and check its model against them."""
    compute, spec, data = choose_compute(job["compute"]), _specification(job), job["data"]
    products, spec = _with_instruments(
        read_source(job, data["products"], "products"), spec, job["instruments"]
    )
    tables: Any = {name: read_source(job, data[name], name) for name in ("agents", "pairs") if name in data}
    model = dict(vars(spec))
    model["integration"] = spec.integration if job["integration"] else None
    return Problem(products, compute=compute, **tables, **model)
