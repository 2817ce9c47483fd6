"""FRAC, the approximate estimator of Salanié and Wolak (2019): its options, steps and warnings."""

import numbers
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from admblp.design.clusters import cluster_codes
from admblp.design.design import Design
from admblp.design.linear.freedom import informative, shortfall
from admblp.display.cautions import Caution, warn_unused
from admblp.errors import ModelError, listing, require_choice
from admblp.estimation.frac import equation
from admblp.estimation.frac.corrections import Corrections, exact_model
from admblp.estimation.frac.equation import Expansion, Mask, Solution, panel_rows, regress
from admblp.estimation.starting.starts import plain_guess
from admblp.gmm.clustering import ways
from admblp.gmm.inference.small_samples import Correction
from admblp.gmm.labels import numbers_by_label
from admblp.gmm.vcov import Variance, Vcov, read_vcov, require_flags
from admblp.results.frac import Frac
from admblp.runtime.trees import Codes, Floats

# The default of `Problem.frac`.
REPLICATIONS = 100


def frac(
    design: Design,
    correction: str | None,
    order: int,
    iterate: bool,
    vcov: str | Vcov,
    rho: float | Mapping[str, float] | None,
    drop_negative: bool,
    three_stage: bool,
    replications: int,
    seed: int,
) -> Frac:
    """The steps of `Problem.frac`."""
    _check(design, correction, order, iterate, replications)
    require_flags(drop_negative=drop_negative, three_stage=three_stage)
    if correction != "bootstrap" and (replications, seed) != (REPLICATIONS, 0):
        warn_unused("replications or seed", "they are for correction='bootstrap'")
    options = read_vcov(vcov, "cue")
    words = options.words
    if options.further_noise or options.many_moments:
        raise ModelError("FRAC's errors are robust, unadjusted or clustered. For the others, use `fit`.")
    clusters, panel = cluster_codes(design, options.cluster), panel_rows(design) if three_stage else None
    if three_stage and clusters is None:
        if options.unadjusted:
            raise ModelError(
                "three_stage lets a market's errors covary, so they must be clustered. Omit vcov."
            )
        clusters, words = design.markets, "clustered by market"

    if correction == "bootstrap" and clusters is not None and clusters.ndim > 1:
        raise ModelError(
            "FRAC's bootstrap resamples in one way. Name one column, or use correction='inversion'."
        )
    factor, dof = _small_sample(design, options, clusters)

    def covariance(found: Solution) -> Floats:
        return factor * found.covariance(clusters, options.unadjusted)

    expansion, fixed = Expansion(design, order), _given_rho(design, rho)
    labels = np.array(expansion.labels)
    start, given = np.array([fixed.get(label, 0.0) for label in labels]), np.isin(labels, list(fixed))
    free = expansion.identified(start, ~given)
    if not free.any():
        raise ModelError(
            f"FRAC cannot tell {listing(labels)} from the fixed effects. Absorb less, or add terms."
        )

    def both(solve: Callable[[Floats, Mask], Solution], start: Floats) -> tuple[Solution, Solution]:
        found = solve(start, free)
        return found, equation.drop_negative(expansion, solve, found) if drop_negative else found

    unrestricted, final = both(partial(regress, expansion, panel=panel), start)
    spread = covariance(unrestricted)
    method = f"FRAC by {3 if three_stage else 2}SLS" + ", with third moments" * (order == 3)
    if correction is not None:
        corrections = Corrections(expansion, final, np.sqrt(np.diag(spread)), panel)
        solve: Any = corrections.iterated if iterate else corrections.once
        if correction == "bootstrap":
            solve = partial(corrections.bootstrap, clusters=clusters, count=replications, seed=seed)
        unrestricted, final = both(solve, final.values)
        spread, method = (
            covariance(unrestricted),
            f"{method}, corrected by {'iterated ' * iterate}{correction}",
        )

    shown, converged = free | given, unrestricted.converged and final.converged
    dropped, block = labels[free & ~final.free].tolist(), np.ix_(shown, shown)
    return Frac(
        design=design,
        labels=labels[shown].tolist(),
        values=final.values[shown],
        covariance=(spread if final is unrestricted else covariance(final))[block],
        unrestricted_values=unrestricted.values[shown],
        unrestricted_covariance=spread[block],
        dropped=dropped,
        fixed=list(fixed),
        method=method,
        vcov=words,
        dof=dof,
        observations=len(design.table),
        converged=converged,
        warnings=_warnings(expansion, final, labels[~shown].tolist(), dropped, converged, iterate),
        start=_start(expansion, final.values, labels[~shown].tolist()),
    )


def _small_sample(design: Design, options: Variance, clusters: Codes | None) -> Correction:
    """The correction of a one-step estimator, if it applies."""
    if options.small_sample is not False and not options.unadjusted:
        live = informative(design.demand)
        units = [live] if clusters is None else [np.bincount(own, live) for own in ways(clusters)]
        count = max(min(int(np.count_nonzero(own)) for own in units), 2)
        factor = shortfall(design.demand, clusters, design.priced.names) * count / (count - 1)
        if (found := Correction(factor, count - 1)).matters() or options.small_sample is True:
            return found
    return Correction(1.0, np.inf)


def _check(design: Design, correction: str | None, order: int, iterate: bool, replications: int) -> None:
    require_choice("correction", correction, [None, "inversion", "bootstrap"])
    require_choice("order", order, [2, 3])
    if not isinstance(iterate, bool) or (iterate and correction != "inversion"):
        raise ModelError("iterate is True or False, and True goes with correction='inversion'.")
    if not isinstance(replications, numbers.Integral) or replications < 2:
        raise ModelError(f"replications must be a whole number of at least 2, not {replications!r}.")
    if design.spec.timing:
        raise ModelError("FRAC's regression is in levels, and cannot follow `timing`. Use `fit`.")
    if design.spec.omit:
        raise ModelError("FRAC estimates covariances, in which `omit` holds nothing at zero. Leave it out.")
    if order == 3 and design.nests is not None:
        raise ModelError("FRAC's third-order terms hold only without nests. Use order=2, with a correction.")


def _given_rho(design: Design, rho: Any) -> dict[str, float]:
    if rho is None:
        return {}
    if not design.rho_labels:
        raise ModelError("rho needs nests. Name their column in the problem's `nests`.")
    given = dict.fromkeys(design.rho_labels, rho) if isinstance(rho, numbers.Real) else rho
    fixed = numbers_by_label(given, design.rho_labels, "rho")
    if not all(0 <= value <= equation.HIGHEST_RHO for value in fixed.values()):
        raise ModelError(f"rho must be from 0 to {equation.HIGHEST_RHO}, not {rho!r}.")
    return fixed


def _start(expansion: Expansion, values: Floats, left_out: list[str]) -> dict[str, float]:
    """A value for every nonlinear label of the problem, and for the linear ones that FRAC can tell."""
    design = expansion.design
    default, scale = plain_guess(design)
    found = exact_model(expansion, values, least=0.01)[0]
    start = {label: float(default[label]) for label in design.nonlinear_labels}
    start |= {label: value for label, value in found.items() if label not in left_out and np.isfinite(value)}
    model = design.heterogeneity
    for label, (term, trait) in zip(model.labels, model.tastes.entries, strict=True):
        if term == trait < model.dimensions and start[label] < 0.01 * scale[label]:
            start[label] = float(0.1 * scale[label])
    for label in design.rho_labels:
        start[label] = min(max(start[label], 0.0), 0.95)
    # Without demand that slopes down there are no markups to start from.
    if np.isnan(list(found.values())).any() or (design.supply and start.get("beta[prices]", -1.0) >= 0):
        return {label: start[label] for label in design.nonlinear_labels}
    return start


def _warnings(
    expansion: Expansion,
    final: Solution,
    left_out: list[str],
    dropped: list[str],
    converged: bool,
    iterate: bool,
) -> list[Caution]:
    design, at, values, found = expansion.design, expansion.at, final.values, []
    if not converged:
        found.append(
            Caution(
                "frac-not-converged",
                f"The {'iterated correction' if iterate else 'search for π or ρ'} did not settle. A "
                "parameter may be weakly identified: use stronger instruments or a smaller model, or give "
                "`rho`.",
            )
        )
    if left_out:
        found.append(
            Caution(
                "frac-terms-left-out",
                "Left out, as FRAC cannot tell them from the effects or other terms: "
                f"{listing(left_out, 10)}."
                + " A π needs a demographic whose mean varies across markets; without one, the variances "
                "include "
                "what it explains." * any(label.startswith("pi[") for label in left_out),
            )
        )
    if dropped:
        found.append(
            Caution(
                "frac-variance-dropped",
                f"Held at zero because a variance came out negative: {listing(dropped, 10)}. The standard "
                "errors take that choice as given; the tests do not.",
            )
        )
    if (negative := expansion.variances[values[expansion.variances] < 0]).size:
        found.append(
            Caution(
                "frac-negative-variance",
                f"Negative, which a variance cannot be: {listing(expansion.labels[k] for k in negative)}.",
            )
        )
    elif not np.allclose(exact_model(expansion, values)[1][at["pairs"]], values[at["pairs"]], 1e-6, 0):
        found.append(
            Caution(
                "frac-negative-variance",
                "The variances and covariances do not form a positive semidefinite matrix. Corrections and "
                "starting values use one near it that is.",
            )
        )
    if ((values[at["rho"]] < 0) | (values[at["rho"]] >= 1)).any():
        found.append(
            Caution(
                "frac-rho-out-of-range",
                "ρ is outside [0, 1), where the model agrees with utility maximisation. Check the nests.",
            )
        )
    if expansion.skewed and len(expansion.every_pair) > len(expansion.skewed):
        found.append(
            Caution(
                "frac-third-moments",
                "Third moments that involve two tastes are taken to be zero, though the tastes may covary.",
            )
        )
    if design.supply:
        found.append(Caution("frac-demand-only", "FRAC uses the demand side alone."))
    return found + design.notes
