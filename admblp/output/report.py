"""One HTML file that holds the estimates, what they imply and the counterfactuals, and loads nothing."""

import os
from collections.abc import Mapping
from functools import partial
from importlib.metadata import version
from typing import Any

import pandas as pd

from admblp.design.design import Design
from admblp.display.frames import frame_html
from admblp.display.summaries import result_html
from admblp.display.typesetting import escape_html, html_table, page
from admblp.errors import ModelError
from admblp.output import plots
from admblp.output.mergers import merger_sections
from admblp.output.parts import part
from admblp.output.tables import compare, is_posterior, named, select
from admblp.results.calibration import Calibration
from admblp.results.fit import Fit
from admblp.runtime.checkpoints import atomic

# What a heat map can label at the width of the page, and how many panels and rows are worth scrolling past.
MOST_PRODUCTS, MOST_PANELS, MOST_ROWS = 30, 30, 60
STYLE = """img {display: block; max-width: 100%; height: auto; margin: 1em 0}
h1, h2, nav {overflow-wrap: anywhere}
h2 {border-bottom: 1px solid #ccc; margin-top: 2em}
h2, h3 {break-after: avoid}
nav a {margin-right: 1.2em; display: inline-block}
dl {display: grid; grid-template-columns: max-content 1fr; gap: 0.15em 1.2em}
dd {margin: 0; font-family: monospace; overflow-wrap: anywhere}
footer {margin-top: 3em; color: #666; font-size: 0.9em}"""


def _model(design: Design, estimated: bool) -> str:
    spec, supply = design.spec, design.spec.supply
    facts = {
        "Mean utility": spec.linear,
        "Absorbed effects": spec.absorb,
        "Random coefficients": spec.random and spec.random + " (correlated)" * spec.correlated,
        **{f"Interactions of {term}": formula for term, formula in spec.interactions.items()},
        **{f"Distribution of {term}": name for term, name in spec.distributions.items()},
        "Held at zero": ", ".join(spec.omit),
        f"Tastes that differ between {spec.types} types": spec.discrete,
        "Pairwise terms": spec.pairwise,
        "Availability": "differs among agents" * design.heterogeneity.pairwise.restricted,
        "Scale of the logit shock": f"{spec.epsilon_scale:g}" * (spec.epsilon_scale != 1),
        "Lags": spec.timing and f"of {', '.join(spec.timing.units)} over {spec.timing.period}",
        "Nests": ", then ".join(spec.levels),
        "Demand": "constant expenditure: shares are of a budget" * spec.expenditure,
        "Unit tax in prices": str(spec.unit_tax or ""),
        "Ad valorem tax in prices": str(spec.ad_valorem_tax or ""),
        "Endogenous": ", ".join(design.instrumented_terms) or "nothing",
        "Demand instruments": ", ".join(design.demand.instruments),
    }
    if supply is not None and design.supply is not None:
        facts["Log marginal cost" if supply.form == "log" else "Marginal cost"] = supply.costs
        facts["Conduct"] = supply.conduct and repr(supply.conduct)
        facts["Absorbed effects in costs"] = supply.absorb
        facts["Endogenous in costs"] = ", ".join(design.supply.endogenous)
        facts["Supply instruments"] = ", ".join(design.supply.instruments)
    if not estimated:
        facts = {
            key: text
            for key, text in facts.items()
            if not key.startswith("Endogenous") and "instruments" not in key
        }
    items = (
        f"<dt>{escape_html(key)}</dt><dd>{escape_html(text)}</dd>" for key, text in facts.items() if text
    )
    return f"<h3>Model</h3>\n<dl>{''.join(items)}</dl>"


def _spread(values: Mapping[str, pd.Series]) -> pd.DataFrame:
    levels = {"minimum": 0, "10%": 0.1, "50%": 0.5, "90%": 0.9, "maximum": 1}
    rows = {
        name: {"mean": own.mean(skipna=False)} | {key: own.quantile(level) for key, level in levels.items()}
        for name, own in values.items()
    }
    return pd.DataFrame.from_dict(rows, orient="index")


def _implications(fit: Fit, market: Any) -> list[str]:
    def margins() -> pd.DataFrame:
        return _spread({"Marginal cost": fit.costs(), "(Price − cost) / price": fit.markups(relative=True)})

    market = fit.design.products.market_ids[0] if market is None else market
    return [
        part("Elasticities across products", lambda: _spread({"Own-price": fit.own_elasticities()})),
        part("Substitution", partial(plots.elasticities, fit, market, products=MOST_PRODUCTS)),
        part(f"Costs and markups across products, under {fit.design.conduct().title}", margins),
    ]


def _result(result: Any, market: Any) -> list[str]:
    parts, design = [result_html(result)], getattr(result, "design", None)
    if design is not None:
        parts.append(_model(design, not isinstance(result, Calibration)))
    if is_posterior(result):
        labels = [label for label in result.labels if label not in result.fixed]
        cut = f" (the first {MOST_PANELS} parameters)" * (len(labels) > MOST_PANELS)
        for title, plot in (("Posteriors", plots.posteriors), ("Chains", plots.traces)):
            parts.append(part(title + cut, partial(plot, result, labels=labels[:MOST_PANELS])))
    if (
        design is not None
        and design.heterogeneity.labels
        and (is_posterior(result) or isinstance(result, Fit))
    ):
        parts.append(part("Tastes", partial(plots.tastes, result)))
    if isinstance(result, Fit) and result.design.has_prices:
        if not result.converged:
            parts.append('<p class="alert">What follows rests on a fit that has NOT CONVERGED.</p>')
        parts += _implications(result, market)
    return parts


def write_report(
    results: Any,
    path: str | os.PathLike,
    *,
    title: str = "Demand estimates",
    counterfactuals: Mapping[str, Any] | None = None,
    market: Any = None,
    tables: Mapping[str, pd.DataFrame] | None = None,
    conduct: Any = None,
) -> None:
    """Write a self-contained HTML report.

    Args:
        results: One result, a list, or `{name: result}`.
        counterfactuals: `{name: counterfactual}`. Each merger among them gets a section of its own, with
            its divestitures and other variants side by side.
        tables: `{title: table}` to show as well, such as those of `hypothetical_monopolist`.
        conduct: A comparison from `fit.compare_conduct`.
        market: The market whose elasticities are drawn. Default: the first. A merger's diversion is
            shown there too, or by default where concentration rises most.
    """
    results = named(results)
    if not isinstance(counterfactuals := {} if counterfactuals is None else counterfactuals, Mapping):
        raise ModelError("counterfactuals must be a dict, as in {'Merger': fit.counterfactual(...)}.")
    if not isinstance(tables, Mapping | None) or not all(
        isinstance(own, pd.DataFrame) for own in (tables or {}).values()
    ):
        raise ModelError("tables must be a dict of DataFrames by their titles.")
    for result in results.values():
        if market is not None and isinstance(result, Fit):
            result.design.market_code(market)

    labels = list(select((label for result in results.values() for label in result.labels), None))
    cut = f" (the first {MOST_ROWS} parameters)" * (len(labels) > MOST_ROWS)
    calibrated = all(isinstance(result, Calibration) for result in results.values())
    title = "Calibrated demand" if calibrated and title == "Demand estimates" else title
    drawn = partial(plots.coefficients, results, labels=labels[:MOST_ROWS])
    overview = "" if calibrated else part(f"Estimates and intervals{cut}", drawn)
    if len(results) == 1:
        first, *rest = _result(next(iter(results.values())), market)
        sections = [("Calibration" if calibrated else "Estimates", [first, overview, *rest])]
    else:
        sections = [("Comparison", [html_table(compare(results).grid), overview])]
        sections += [(f"Estimates: {name}", _result(result, market)) for name, result in results.items()]
    findings = merger_sections(counterfactuals, market)
    findings += [(str(name), [frame_html(own, MOST_ROWS)]) for name, own in (tables or {}).items()]
    if conduct is not None:
        if not hasattr(conduct, "confidence_set"):
            raise ModelError("conduct must be the result of fit.compare_conduct(...).")
        findings.append(
            ("Conduct", [result_html(conduct), part("Fit and tests", partial(plots.conduct, conduct))])
        )
    # A calibration is only a means to them.
    sections = findings + sections if calibrated else sections + findings
    for name, outcome in counterfactuals.items():
        priced = "price" in getattr(outcome, "products", ["price"])
        changes = part("Price changes", partial(plots.price_changes, outcome)) if priced else ""
        sections.append((f"Counterfactual: {name}", [result_html(outcome), changes]))

    links = [f'<a href="#s{k}">{escape_html(name)}</a>' for k, (name, _) in enumerate(sections)]
    body = [f"<h1>{escape_html(title)}</h1>", f"<nav>{' '.join(links)}</nav>" * (len(links) > 1)]
    everything = [*results.items(), *counterfactuals.items()]
    if failed := [str(name) for name, result in everything if not result.converged]:
        which = f": {escape_html(', '.join(failed))}" * (len(everything) > 1)
        body.append(f'<p class="alert"><b>NOT CONVERGED{which}. Do not rely on those numbers.</b></p>')
    for k, (name, parts) in enumerate(sections):
        body += [f'<h2 id="s{k}">{escape_html(name)}</h2>', *parts]
    body.append(f"<footer>Written by admblp {version('admblp')}.</footer>")
    text = page(title, "\n".join(body), STYLE)
    with atomic(path) as file:
        file.write(text.encode())
