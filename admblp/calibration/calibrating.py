"""`calibrate`: from targets to a result, and from their ranges to its ranges."""

import itertools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from admblp.analysis.baseline import Baseline
from admblp.analysis.pricing import margins as implied
from admblp.analysis.substitution import own_elasticities
from admblp.calibration.markets import Outside, outside_notes, read_markets
from admblp.calibration.search import EXACT, Case, Found, Search
from admblp.calibration.targets import Targets, span
from admblp.calibration.unknowns import Unknowns, check_given
from admblp.design.checks import places
from admblp.design.linear.effects import demean
from admblp.design.linear.equations import Equation
from admblp.display.cautions import Caution, warn
from admblp.errors import ModelError, listing
from admblp.gmm.labels import by_label
from admblp.gmm.reference import ChiSquared
from admblp.results.calibration import METHOD, Calibration, outside_shares
from admblp.runtime.trees import Floats

# Up to this many ranges, every combination of their ends is calibrated.
MOST_RANGES = 5
# With targets to spare, one that is missed by more than this fraction of itself is warned of.
MISSED = 0.1


class _Solved(NamedTuple):
    found: Found
    base: Baseline
    rows: dict[str, Floats]


def calibrate(
    products: Any,
    params: Any = None,
    margins: Any = None,
    elasticity: Any = None,
    diversions: Any = None,
    *,
    by: str | None = None,
    outside_share: Any = None,
    ownership: Any = None,
    **model: Any,
) -> Calibration:
    """Demand that matches prices, shares and any mix of targets, with no instruments.

    With more targets than unknowns, it minimises their squared relative errors. Any number may be a range,
    (low, high): the result is then that of the midpoints, and has ranges too.

    Args:
        products: As in `Problem`. One market needs no `market_ids`. Shares that add up to 1 or 100, or
            quantities with no market size, leave the outside share unknown.
        params: `{label: value}` for the parameters that are known.
        margins: (price − marginal cost) / price: a column that is empty where it is not known, two columns
            with the ends of ranges, a value for each product, or `{product id: margin}`.
        elasticity: Of all the products' sales to a rise in all their prices: the markets' mean, or
            `{market: value}`.
        diversions: `{(from, to): ratio}` on average over markets, `{(market, from, to): ratio}`, or a table
            like that of `diversion`. `to` may be "outside".
        by: The column, such as "firm_ids", whose groups `diversions` are between. Default: products.
        outside_share: The part of each potential market that buys none of the products, to which the shares
            are rescaled; "unknown" to find each market's from the targets, or "common" for one in all.
        ownership: As observed, in any form that `Supply` takes. Default: `firm_ids`.
        **model: Other keywords of `Problem`. `linear` defaults to prices,
            or under demand="expenditure" to their logarithm.

    Raises:
        DataError, ModelError: The input cannot be used, or the targets do not identify what is named.
    """
    design, outside = read_markets(products, model, ownership, outside_share)
    if design.conduct_parameters:
        raise ModelError(
            f"A calibration cannot estimate {listing(design.conduct_parameters)}. Give a number."
        )
    stated = by_label(getattr(params, "params", params), design.labels, "params")
    ends = {label: span(value, f"{label} in params") for label, value in stated.items()}
    check_given(design, ends)
    if design.supply and (
        lacking := [f"gamma[{own}]" for own in design.supply.endogenous if f"gamma[{own}]" not in ends]
    ):
        raise ModelError(f"The targets do not identify {listing(lacking)}. Give a value in params.")
    targets = Targets(design, margins, elasticity, diversions, by)
    search = Search(design, targets, Unknowns(design, dict.fromkeys(ends, 0.0), outside.unknown))
    limits = np.vstack([targets.ends, *ends.values(), outside.ends[:, 0]])

    def case(fractions: Floats) -> Case:
        """At these fractions of the way through each range."""
        wanted, given, _ = np.split(
            limits[:, 0] + fractions * np.ptp(limits, axis=1), [len(targets.names), -1]
        )
        known = outside.ends[0] + fractions[-1] * np.ptp(outside.ends, axis=0)
        return Case(wanted, dict(zip(ends, given, strict=True)), known)

    middle = case(np.full(len(limits), 0.5))
    central = _completed(search, found := search.solve(middle), middle)
    _require_sound(search, found, middle)
    notes = outside_notes(design, outside) + _review(search, central, middle)
    corners, troubles = _corners(search, central, case, np.ptp(limits, axis=1) > 0)
    warn(notes + troubles)
    return _result(search, central, middle, corners, outside, notes + troubles)


def _regress(side: Equation, prefix: str, y: Floats, values: dict[str, float], known: Any) -> Floats:
    """Set in `values` the coefficients that are not `known`, by least squares. Returns the residuals (N,)."""
    labels = [f"{prefix}[{name}]" for name in side.formula.names]
    free = np.array([label not in known for label in labels], dtype=bool)
    rest = (
        demean(y[:, None], side.effects)[:, 0]
        - side.x[:, ~free] @ np.array([values[k] for k in labels])[~free]
    )
    found = np.linalg.lstsq(side.x[:, free], rest, rcond=None)[0]
    values |= zip(np.array(labels)[free].tolist(), found, strict=True)
    return rest - side.x[:, free] @ found


def _completed(search: Search, found: Found, case: Case) -> _Solved:
    """With mean utilities, and with the linear parameters that no target bears on."""
    base, vector = search.model(found.x, case)[0], search.unknowns.values(found.x, case.given)
    design, known = base.design, {*case.given, *search.unknowns.labels}
    rows, values = base.delta.view(base.delta.at(vector)), dict(zip(design.labels, vector, strict=True))
    if not np.isfinite(rows["delta"]).all():
        raise ModelError(
            "No mean utilities give the shares at these parameters. Give smaller tastes in params."
        )
    rows["xi"] = _regress(design.demand, "beta", rows["delta"], values, known)
    if design.supply is not None and (supply := design.spec.supply) is not None:
        costs = (own := implied(base, "cost", None)).view(own.at(vector))["cost"]
        costs = np.clip(costs, *supply.limits)
        if (bad := ~(costs > (0 if supply.form == "log" else -np.inf))).any():
            raise ModelError(
                f"The costs in {places(design.table, bad)} are undefined or have no logarithm. Check the "
                "targets, or use linear costs."
            )
        costs = np.log(costs) if supply.form == "log" else costs
        rows["omega"] = _regress(design.supply, "gamma", costs, values, known)
    return _Solved(
        found, replace(base, values=np.array(list(values.values())), mean_utility=rows["delta"]), rows
    )


def _require_sound(search: Search, found: Found, case: Case) -> None:
    """Refuse a match that is only approached as an unknown runs away, or that others would equal."""
    unknowns = search.unknowns
    open_ended = np.append(unknowns.logged, np.ones(len(found.x) - len(unknowns.labels), dtype=bool))
    if (gone := open_ended & (np.abs(found.x) > 0.8 * unknowns.high)).any():
        nearest = (
            f"{name} {wanted * (1 + error):.4g} for {wanted:.4g}"
            for name, wanted, error in zip(search.targets.names, case.wanted, found.errors, strict=True)
        )
        ends = (
            f"{unknowns.names[k]} would have to be "
            + (("zero", "infinite") if k < len(unknowns.labels) else ("zero", "one"))[int(found.x[k] > 0)]
            for k in np.flatnonzero(gone)
        )
        raise ModelError(
            f"The targets do not fit this model: {listing(ends)}, or beyond. The nearest match has "
            f"{listing(nearest)}. Give it a value or a range, in `params` or `outside_share` (on the command "
            "line, as in --set calibrate.outside_share=0.4); or check the targets, or try nests."
        )
    if found.cost < EXACT**2:
        search.require_identified(found.x, case, found.held | (found.x <= unknowns.low + 1e-4))


def _review(search: Search, solved: _Solved, case: Case) -> list[Caution]:
    found, base, unknowns, notes = solved.found, solved.base, search.unknowns, solved.base.design.form_notes()
    design = base.design
    if not found.converged:
        text = "The search for the best match did not settle. Check the targets, or give more in params."
        notes.append(Caution("not-converged", text))
    if (other := search.rival(found, case)) is not None:
        values = dict(zip(design.labels, unknowns.values(other.x, case.given), strict=True))
        words = [f"{label} = {values[label]:.4g}" for label in unknowns.labels]
        if unknowns.outside is not None:
            words.append(f"an outside share of {unknowns.outside_shares(other.x, case.outside).mean():.4g}")
        text = (
            f"The targets are matched just as well by {listing(words, 8)}, so they do not identify these. "
            "Add a target, or give one of them a value."
        )
        notes.append(Caution("several-matches", text))
    if loose := search.loose(found, case):
        text = (
            f"The targets barely identify {listing(loose)}: a change of 1% in them would matter greatly. Add "
            "a target of another kind, or give ranges to see how much."
        )
        notes.append(Caution("weakly-calibrated", text))
    if found.held.any() and found.cost > EXACT**2:
        notes.append(
            Caution(
                "calibrated-at-bound",
                f"{listing(np.array(unknowns.names)[found.held])} is at an end of the range that utility "
                "maximisation allows, and the targets ask for more. Check them, and the nests.",
            )
        )
    if (missed := np.abs(found.errors) > (MISSED if len(case.wanted) > len(found.x) else 1e-6)).any():
        notes.append(
            Caution(
                "targets-missed",
                f"The model misses {listing(np.array(search.targets.names)[missed])} by up to "
                f"{np.abs(found.errors).max():.1%} of the target. Check the targets, or try other nests.",
            )
        )
    if rest := [own for own in _fitted(search, case) if own not in ("beta[1]", "gamma[1]")]:
        notes.append(
            Caution(
                "coefficients-not-calibrated",
                f"No target identifies {listing(rest)}, which least squares has set instead. Mergers do not "
                "depend on that, but changes to products do: give values in params.",
            )
        )
    if "firm_ids" in design.table or design.ownership is not None:
        return notes + implied(base, "cost", None).remarks(base.values)
    slopes = own_elasticities(base, "prices", None)
    text = "Some products' sales do not fall with their own prices. Check the signs in params."
    upward = (slopes.view(slopes.at(base.values))["own_elasticity"] >= 0).any()
    return notes + [Caution("upward-demand", text)] * bool(upward)


def _fitted(search: Search, case: Case) -> list[str]:
    return [
        own for own in search.design.labels if own not in case.given and own not in search.unknowns.labels
    ]


def _corners(search: Search, central: _Solved, case: Any, ranged: Any) -> tuple[list[_Solved], list[Caution]]:
    """The calibrations at the ends of the things that are `ranged`."""
    if not (count := int(ranged.sum())):
        return [], []

    def at(ends: Any) -> _Solved:
        fractions = np.full(len(ranged), 0.5)
        fractions[ranged] = ends
        found = search.descend(central.found.x, own := case(fractions))
        return _completed(search, found, own)

    if count <= MOST_RANGES:
        chosen = np.array(list(itertools.product((0, 1), repeat=count)))
    else:
        # The ends that push furthest in each parameter's direction, and in many directions between them.
        moves = np.array([_state(at(0.5 + step / 2)) - _state(central) for step in np.eye(count)])
        moves = moves[:, np.ptp(np.vstack([moves, 0 * moves]), axis=0) > 1e-9]
        size = moves.shape[1]
        directions = np.hstack([np.eye(size), np.random.default_rng(0).normal(size=(size, 16))])
        signs = ((moves / np.linalg.norm(moves, axis=0)) @ directions > 0).T
        chosen = np.unique(np.vstack([signs, ~signs, np.ones(count), np.zeros(count)]), axis=0)
    corners = [at(ends) for ends in chosen]
    names, held = np.array(search.unknowns.names), np.any([own.found.held for own in corners], axis=0)
    texts = []
    if (held := held & ~central.found.held).any():
        texts.append(f"a limit binds on {' and '.join(names[held])}, so the targets are not matched there")
    if unsettled := sum(not own.found.converged for own in corners):
        texts.append(f"{unsettled} of {len(corners)} searches did not settle")
    return corners, [
        Caution("trouble-in-ranges", f"At the ends of the targets' ranges, {text}. Narrow the ranges.")
        for text in texts
    ]


def _state(solved: _Solved) -> Floats:
    return np.append(solved.base.values, outside_shares(solved.base.design).mean())


def _result(
    search: Search,
    central: _Solved,
    case: Case,
    corners: list[_Solved],
    outside: Outside,
    notes: list[Caution],
) -> Calibration:
    found, design, targets = central.found, central.base.design, search.targets
    low, high = np.where(np.ptp(targets.ends, axis=1) > 0, targets.ends.T, np.nan)
    matched = {"target": case.wanted, "fitted": case.wanted * (1 + found.errors)}
    matched |= {"low": low, "high": high} if np.isfinite(low).any() else {}
    sources: Mapping[str, str] = (
        dict.fromkeys(design.labels, "least squares")
        | dict.fromkeys(search.unknowns.labels, "targets")
        | dict.fromkeys(case.given, "given")
        | {"outside share": outside.source}
    )
    arrays = {
        "values": [own.base.values for own in corners],
        "outside": [outside_shares(own.base.design) for own in corners],
        "delta": [own.rows["delta"] for own in corners],
    }
    return Calibration(
        labels=design.labels,
        values=central.base.values,
        fixed=list(case.given),
        method=METHOD,
        vcov="none",
        observations=len(design.table),
        objective=found.cost,
        converged=found.converged,
        interrupted=False,
        gradient=np.nan,
        evaluations=search.evaluations,
        warnings=notes + design.notes,
        moment_labels=[],
        moment_values=np.empty(0),
        weights=np.empty((0, 0)),
        influence=np.empty((len(design.labels), 0)),
        noise={},
        j_test=ChiSquared(np.nan, 0),
        optima=None,
        tables={
            "Targets": pd.DataFrame(matched, targets.names),
            "Sources": pd.DataFrame({"source": sources}),
        },
        design=design,
        rows=central.rows,
        corners={name: np.array(own) for name, own in arrays.items() if corners},
    )
