"""The parts of a model file that a merger case adds: calibration, divestitures and candidate markets."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from admblp.analysis.arguments import Rows
from admblp.analysis.mergers.monopolist import check_test
from admblp.calibration.calibrating import calibrate
from admblp.cli.machine import choose_compute
from admblp.cli.model_file import Job
from admblp.cli.problems import read_source, require, with_weights
from admblp.design.checks import column
from admblp.design.conduct.models import Bertrand
from admblp.design.design import Design
from admblp.design.integration.nodes import Integration
from admblp.design.specification import Supply
from admblp.display.cautions import warn
from admblp.errors import ModelError, listing
from admblp.files.names import id_key, id_keys
from admblp.model.inversion import Inversion
from admblp.results.calibration import Calibration

OF_ESTIMATION = ("estimate", "instruments", "timing", "surveys", "moments")
OF_SCREENS = ("firm_ids", "ownership", "observed_ownership", "observed_conduct")
SOURCES = ("products", "agents", "pairs")


def merging(firms: list[Any]) -> dict[Any, Any]:
    """`firm_ids` for a list of firms that merge, or for a list of such lists."""
    groups = firms if firms and all(isinstance(group, list) for group in firms) else [firms]
    every = [firm for group in groups for firm in group]
    nested = any(isinstance(firm, list) for firm in every)
    if nested or min(map(len, groups)) < 2 or len(set(map(id_key, every))) < len(every):
        raise ModelError(f"Cannot merge {firms}. List two or more firms, and each firm once.")
    return {firm: group[0] for group in groups for firm in group}


def with_deal(changes: Mapping[str, Any], rows: Rows, where: str) -> dict[str, Any]:
    """Changes whose `merge`, `divest`, `buyer` and `efficiency` are as `counterfactual` takes them."""
    changes = dict(changes)
    if "buyer" in changes and "divest" not in changes:
        raise ModelError(f"{where} has a `buyer`, and nothing to sell. List the products in `divest`.")
    if "merge" not in changes:
        if idle := [key for key in ("divest", "efficiency") if key in changes]:
            raise ModelError(f"{where} has `{idle[0]}`, which goes with a merger. Name the firms in `merge`.")
        return changes
    if "firm_ids" in changes:
        raise ModelError(f"{where} has both `merge` and `firm_ids`. Keep one of them.")
    before = rows.observed_firms(changes.get("observed_ownership"), changes.get("observed_conduct"))
    after: Any = rows.new_firms(merged := merging(changes.pop("merge")), before)
    assert before is not None
    kept, changes["firm_ids"] = np.isin(id_keys(before), list(map(id_key, merged))), merged
    if "divest" in changes:
        sold, buyer = rows.chosen(changes.pop("divest"), "divest"), changes.pop("buyer", None)
        warn(rows.notes)
        if not sold.any() or (sold & ~kept).any() or id_key(buyer) in map(id_key, merged):
            raise ModelError(
                f"{where}: `divest` must list products of the firms that merge, and `buyer` another firm."
            )
        if buyer is not None and id_key(buyer) not in id_keys(before):
            raise ModelError(f"{where}: there is no firm {buyer!r}. For a new entrant, leave `buyer` out.")
        # A buyer that is party to none of this keeps its id, and an entrant gets one that no firm has.
        after[sold] = f"buyer from {'+'.join(map(str, merged))}" if buyer is None else buyer
        kept, changes["firm_ids"] = kept & ~sold, after
    if (saving := changes.pop("efficiency", None)) is not None:
        if not 0 <= saving < 1 or "cost_factor" in changes:
            raise ModelError(f"{where}: `efficiency` is a fraction, such as 0.05, in place of `cost_factor`.")
        changes["cost_factor"] = 1 - saving * kept
    return changes


def calibrated(job: Job) -> Calibration:
    """The result of a job that has a `[calibrate]` section."""
    if idle := [f"[{name}]" for name in OF_ESTIMATION if job[name]]:
        raise ModelError(
            f"[calibrate] takes the place of estimation, and has no use for {listing(idle)}. Keep one."
        )
    options, data = with_weights(job["calibrate"]), job["data"]
    if "diversions" in options:
        for row in options["diversions"]:
            require(row, ["from", "to", "ratio"], "An entry of `diversions`")
        ends = [
            tuple(row[key] for key in ("market", "from", "to") if key in row) for row in options["diversions"]
        ]
        if len(set(ends)) < len(ends):
            raise ModelError(
                "`diversions` gives a ratio twice. Keep one, or give a range: ratio = [0.2, 0.3]."
            )
        options["diversions"] = dict(zip(ends, (row["ratio"] for row in options["diversions"]), strict=True))
    options |= {name: read_source(job, data[name], name) for name in SOURCES if name in data}
    options |= {
        key: value for key, value in data.items() if key not in (*SOURCES, "encoding", "decimal", "labels")
    }
    return calibrate(
        **options,
        **job["model"],
        integration=Integration(**job["integration"]) if job["integration"] else None,
        inversion=Inversion(**job["inversion"]),
        supply=Supply(**with_weights(job["supply"])) if "supply" in job.settings else None,
        compute=choose_compute(job["compute"]),
    )


def check_questions(job: Job, design: Design) -> None:
    """Check the candidate markets and the groups of `[output]`."""
    for name, options in job["candidate_markets"].items():
        require(options, ["products"], f"[candidate_markets.{name}]")
        check_test(Rows(design), options["products"], options.get("ssnip", 0.05))
    if "by" in job["output"]:
        column(design.table, job["output"]["by"])


def further_tables(
    job: Job, result: Any, changes: Mapping[str, Mapping[str, Any]]
) -> dict[str, pd.DataFrame]:
    """What `further_titles` names."""
    design, tables = result.design, []
    for options in job["candidate_markets"].values():
        tables.append(result.hypothetical_monopolist(**with_weights(options)))
    if "by" in job["output"]:
        market, by = job["output"].get("market", design.products.market_ids[0]), job["output"]["by"]
        tables += [result.elasticities(market, by=by), result.diversion(market, by=by)]
        for table in tables[-2:]:
            table.attrs["market"] = market
    for own in (changes[name] for name in changes if job["counterfactuals"][name].get("screens")):
        owners, columns = {key: own[key] for key in OF_SCREENS if key in own}, {}
        if isinstance(design.conduct(own.get("observed_conduct")), Bertrand):
            columns["guppi"] = result.upp(relative=True, **owners)
            columns["multiproduct_guppi"] = result.upp(relative=True, multiproduct=True, **owners)
        columns["required_efficiency"] = result.required_efficiency(**owners)
        figures = pd.concat(columns, axis=1)
        figures.columns = [key if isinstance(key, str) else "_".join(key) for key in figures.columns]
        ids = design.table[
            [name for name in ("market_ids", "product_ids", "firm_ids") if name in design.table]
        ]
        tables.append(pd.concat([ids, figures], axis=1).rename_axis("row"))
    return dict(zip(further_titles(job), tables, strict=True))


def further_titles(job: Job) -> list[str]:
    """The titles of the tables that a job asks for beside its estimates and counterfactuals."""
    titles = [f"Candidate market {name}" for name in job["candidate_markets"]]
    titles += [
        f"{kind} by {job['output']['by']}" for kind in ("Elasticities", "Diversion") if "by" in job["output"]
    ]
    return titles + [f"{name} screens" for name, own in job["counterfactuals"].items() if own.get("screens")]
