"""From the end of a search to a `Fit`, with warnings about the economics in plain words."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from admblp.design.checks import places
from admblp.design.design import Design
from admblp.design.linear.freedom import informative, lopsided, shortfall
from admblp.design.timing import KINDS
from admblp.display.cautions import Caution
from admblp.errors import listing
from admblp.estimation.identification.strength import instrument_strength
from admblp.estimation.levels import order_notes
from admblp.estimation.moments.system import LOWEST_LOG_COST
from admblp.estimation.noise.sources import advice, draw_count
from admblp.estimation.tasks import Prepared
from admblp.gmm.clustering import ways
from admblp.gmm.estimates import Estimates
from admblp.gmm.estimator import Outcome, Settings
from admblp.gmm.inference import Circumstances, infer
from admblp.gmm.inference.assessment import cluster_counts
from admblp.gmm.inference.small_samples import rows_worth
from admblp.results.fit import Fit
from admblp.runtime.trees import Floats


def report(design: Design, prepared: Prepared, settings: Settings, outcome: Outcome) -> Fit:
    """The labelled result of a search."""
    portion, details = prepared.portion, outcome.found.point.moments.details
    solved = details.solved
    arrays = {"delta": solved.delta, "xi": solved.xi, "omega": solved.omega}
    rows = {name: portion.rows(padded) for name, padded in arrays.items() if padded is not None}
    known = _circumstances(design, prepared, rows)
    result = infer(prepared.task, settings, outcome, prepared.vcov, prepared.labels, known)
    faults, notes = _inversion_faults(design, portion.markets(details.inverted)), []
    if outcome.found.point.usable:
        notes = _boundary(design, prepared, result) + _slopes(design, portion.rows(details.upward))
        notes += advice(design, result)
        point, further = outcome.found.point, bool(prepared.system.further)
        result.tables, weak = instrument_strength(
            portion, point, prepared.task.space, prepared.clusters, further
        )
        notes += weak + _serial(design, prepared) + _lopsided(design, prepared, result)
        slopes = dict(zip(prepared.task.space.labels, point.gradient * prepared.task.space.free, strict=True))
        notes = order_notes(design, result.params, slopes if settings.search else None) + notes
        result.tables |= _types(design, result)
        if solved.costs is not None:
            cost_faults, cost_notes = _costs(design, portion.rows(solved.costs))
            faults, notes = faults + cost_faults, notes + cost_notes
        for part, own in zip(prepared.system.further, details.further, strict=True):
            result.tables |= part.tables(own)
    result.converged &= not faults
    result.warnings = faults + result.warnings + notes + design.notes
    return Fit(
        **vars(result),
        design=design,
        given=not settings.search and outcome.found.point.usable and not faults,
        rows=rows | ({} if prepared.clusters is None else {"clusters": prepared.clusters}),
    )


def _types(design: Design, result: Estimates) -> dict[str, pd.DataFrame]:
    """The weights of any discrete types, with standard errors by the delta method."""
    if not (labels := design.heterogeneity.odds):
        return {}
    odds = np.exp(np.append(0.0, result.params[labels]))
    weights = odds / odds.sum()
    slopes = (np.diag(weights) - np.outer(weights, weights))[:, 1:]
    variances = np.diag(slopes @ result.cov.loc[labels, labels].to_numpy() @ slopes.T)
    table = {"weight": weights, "se": np.sqrt(np.maximum(variances, 0.0))}
    return {"Types": pd.DataFrame(table, range(1, len(weights) + 1))}


def _circumstances(design: Design, prepared: Prepared, rows: dict[str, Floats]) -> Circumstances:
    counts = cluster_counts(prepared.clusters, informative(design.demand, design.supply))
    known = Circumstances(design.heterogeneity.deviations, counts=counts)
    if prepared.vcov.small_sample is False:
        return known
    factors: list[float] = []
    scores = []
    for side, errors in ((design.demand, "xi"), (design.supply, "omega")):
        if side is not None:
            factors += [shortfall(side, prepared.clusters, design.priced.names)] * len(side.instruments)
            # Under timing assumptions the instruments multiply other errors than these.
            width = 0 if side.blocks else len(side.excluded)
            scores.append(side.z[:, :width] * rows[errors][:, None])
    draws = draw_count(design) if prepared.vcov.simulation else np.inf
    with np.errstate(all="ignore"):
        return known._replace(
            shortfall=factors, draws=draws, worth=rows_worth(np.hstack(scores) if scores[1:] else scores[0])
        )


def _inversion_faults(design: Design, inverted: NDArray[np.bool_]) -> list[Caution]:
    if not len(failed := design.products.market_ids[~inverted]):
        return []
    return [
        Caution(
            "inversion-failed",
            f"The share inversion did not converge in {len(failed):,} of {len(design.products.market_ids):,} "
            f"markets: {listing(failed)}. Use smaller taste parameters, or raise max_iterations in "
            "admblp.Inversion.",
        )
    ]


def _boundary(design: Design, prepared: Prepared, result: Estimates) -> list[Caution]:
    model, space = design.heterogeneity, prepared.task.space
    zero = [
        label
        for k, (label, (term, trait)) in enumerate(zip(model.labels, model.tastes.entries, strict=True))
        if term == trait < model.dimensions
        and space.free[k]
        and abs(result.values[k]) < 1e-3 * space.scale[k]
    ]
    if not zero:
        return []
    return [
        Caution(
            "taste-at-zero",
            f"The variance of {listing(zero, 10)} is at zero, on the boundary of its range. "
            + (
                "The usual standard errors are meaningless there: leave out small_sample=False."
                if prepared.vcov.small_sample is False
                else "Its interval starts there, and the other standard errors count it as estimated."
            ),
        )
    ]


def _lopsided(design: Design, prepared: Prepared, result: Estimates) -> list[Caution]:
    if prepared.vcov.unadjusted:
        return []
    labels = [
        label
        for prefix, side in (("beta", design.demand), ("gamma", design.supply))
        if side is not None
        for name in lopsided(side, prepared.clusters)
        if (label := f"{prefix}[{name}]") not in result.fixed
    ]
    text = (
        f"Only one or two {'rows' if prepared.clusters is None else 'clusters'} determine "
        f"{listing(labels)}, and their residuals cannot show their own error. Do not rely on those standard "
        "errors, which may be far too small. The other parameters' hold."
    )
    return [Caution("rests-on-one-cluster", text)] if labels else []


def _serial(design: Design, prepared: Prepared) -> list[Caution]:
    """Of the moments that timing assumptions give, only those in innovations are unrelated over time."""
    timed = [side for side in (design.demand, design.supply) if side and side.before is not None]
    if design.spec.timing is None or all(
        KINDS[kind] == "innovations" for side in timed for kind, *_ in side.blocks
    ):
        return []
    before = np.asarray(timed[0].before)
    if prepared.clusters is not None and any(
        (own == own[before])[before >= 0].all() for own in ways(prepared.clusters)
    ):
        return []
    return [
        Caution(
            "serial-correlation",
            "Moments in levels or in differenced innovations are correlated over time, which these "
            "standard errors leave out. Use Vcov(cluster=...) with a column that is constant within "
            f"{listing(design.spec.timing.units)}.",
        )
    ]


def _slopes(design: Design, upward: NDArray[np.bool_]) -> list[Caution]:
    if not design.has_prices or not upward.any():
        return []
    return [
        Caution(
            "upward-demand",
            f"Demand slopes upward for {upward.sum():,} of {len(upward):,} products, in "
            f"{places(design.table, upward)}: their shares rise with their own prices, so markups and "
            "counterfactuals make no sense. Check the instruments for price, or give -price a lognormal "
            "taste.",
        )
    ]


def _costs(design: Design, costs: np.ndarray) -> tuple[list[Caution], list[Caution]]:
    """Reasons to reject the estimates, and lesser warnings."""
    supply = design.spec.supply
    assert supply is not None

    def where(low: np.ndarray) -> str:
        return f"{low.sum():,} of {len(low):,} marginal costs, in {places(design.table, low)},"

    capped = []
    if (high := costs > supply.limits[1]).any():
        text = f"{where(high)} are above the ceiling of {supply.ceiling:g} and were lowered to it."
        capped.append(Caution("costs-above-ceiling", text))
    if supply.floor is not None and (low := costs < supply.floor).any():
        return [], [
            *capped,
            Caution(
                "costs-below-floor",
                f"{where(low)} are below the floor of {supply.floor:g} and were raised to it. If they are "
                "many, demand is too inelastic.",
            ),
        ]
    lowest = LOWEST_LOG_COST * np.abs(design.table["prices"].to_numpy(dtype=float))
    if supply.form == "log" and supply.floor is None and (low := costs <= lowest).any():
        return [
            Caution(
                "log-costs-undefined",
                f"{where(low)} are at or below zero and have no logarithm; the objective holds them at a "
                "millionth of price. Set a cost floor with Supply(floor=...), use form='linear', or start "
                "from more elastic demand.",
            )
        ], capped
    if (low := costs < 0).any():
        return [], [
            *capped,
            Caution(
                "negative-costs",
                f"{where(low)} are negative: demand is too inelastic there. Check the instruments and "
                "ownership, or set Supply(floor=...).",
            ),
        ]
    return [], capped
