"""Testing conduct (Duarte, Magnolfi, Sølvsten and Sullivan 2024): from a fit to a `ConductTest`."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from admblp.analysis.baseline import Baseline
from admblp.analysis.conduct.statistics import FirstStep, Moments, confidence_set
from admblp.analysis.conduct.strength import critical_values
from admblp.analysis.conduct.verdicts import LITTLE_POWER, OVER_REJECTS, ConductTest, verdicts
from admblp.analysis.pricing import margins
from admblp.analysis.quantities import Quantity
from admblp.design.checks import places
from admblp.design.clusters import cluster_codes
from admblp.design.conduct.models import Conduct, as_conduct
from admblp.design.design import Design
from admblp.design.linear.effects import demean
from admblp.design.linear.equations import read_equation
from admblp.display.cautions import Caution, warn
from admblp.errors import ModelError, listing, require_choice
from admblp.gmm.clustering import ways
from admblp.gmm.estimates import Estimates
from admblp.gmm.vcov import read_vcov, require_flags
from admblp.runtime.kernels import repeated
from admblp.runtime.trees import Floats

# Two models' cost errors are the same if they differ by this fraction of the costs.
SAME = 1e-9
FEW_CLUSTERS = 30


@dataclass(frozen=True, eq=False)
class Request:
    """The arguments of `Fit.compare_conduct`, which describes them."""

    models: Any
    costs: str | None = None
    absorb: str | None = None
    instruments: str | None = None
    form: str | None = None
    vcov: Any = "robust"
    adjust: bool = True


class Contest:
    """A request, checked against a design. It needs no estimates."""

    def __init__(self, design: Design, request: Request) -> None:
        require_flags(adjust=request.adjust)
        if not isinstance(request.models, Mapping) or len(request.models) < 2:
            raise ModelError(
                "Give two or more models by name, as in {'prices': Bertrand(), 'cartel': Monopoly()}."
            )
        self.models: dict[Any, Conduct] = {name: as_conduct(own) for name, own in request.models.items()}
        # What is left open is as in any supply side, whose formula and effects go together.
        costs, absorb, instruments, form = request.costs, request.absorb, request.instruments, request.form
        if (supply := design.spec.supply) is not None:
            if costs is None:
                costs, absorb = supply.costs, supply.absorb if absorb is None else absorb
            instruments, form = (
                supply.instruments if instruments is None else instruments,
                form or supply.form,
            )
        require_choice("form of costs", form := form or "linear", ["linear", "log"])
        self.log, self.vcov = form == "log", read_vcov(request.vcov, "2s")
        if self.vcov.unadjusted or self.vcov.further_noise or self.vcov.small_sample is True:
            raise ModelError("A comparison of conduct takes vcov='robust' or Vcov(cluster=...), and no more.")
        self.clusters = cluster_codes(design, self.vcov.cluster)

        sales = ["shares", *["quantities"] * ("quantities" in design.table), supply and supply.quantity]
        sales += supply.endogenous if supply else ()
        endogenous = design.price_columns.union(*(design.spellings(name) for name in sales if name))
        self.side = side = read_equation(
            design.table, "supply", costs or "1", instruments, absorb, endogenous
        )
        if side.endogenous:
            raise ModelError(
                f"The test takes the terms of cost as exogenous, which {listing(side.endogenous)} is not. "
                "Give `costs` without it."
            )
        if not side.excluded:
            raise ModelError(
                "The test needs instruments that move markups and not costs, such as rivals' "
                "characteristics. Name them in `instruments`, or add supply_instruments0, ... columns."
            )
        self._terms = np.linalg.qr(side.x)[0]
        z = np.linalg.qr(self._net(side.z[:, : len(side.excluded)]))[0]
        self.z = z * np.sqrt(len(z))

    def _net(self, values: Floats) -> Floats:
        return values - self._terms @ (self._terms.T @ values)

    def errors(self, costs: Floats) -> Floats:
        """(N, M) what the terms and effects of cost leave of each model's costs (N, M), or their logs."""
        return self._net(demean(costs, self.side.effects))


def compare_conduct(base: Baseline, fit: Estimates, rows: Mapping[str, Any], request: Request) -> ConductTest:
    """`rows` holds the fit's "xi" and any "omega", each (N,)."""
    from scipy.special import ndtr

    contest = Contest(base.design, request)
    names, unpad = list(contest.models), base.layout.rows.unpad
    quantities = [margins(base, "cost", None, own) for own in contest.models.values()]
    costs, markups = (
        np.column_stack([unpad(own.at(base.values)[name]) for own in quantities])
        for name in ("cost", "markup")
    )
    notes = list(base.cautions) + _review(base, contest, quantities, costs)
    index = np.log(costs) if contest.log else costs
    errors = contest.errors(index)

    # Of models with the same errors, the first stands for all.
    near = SAME * np.linalg.norm(index, axis=0).max()
    firsts = [np.argmax(np.linalg.norm(errors - own[:, None], axis=0) <= near) for own in errors.T]
    kept, group = np.unique(firsts, return_inverse=True)
    first = None
    if request.adjust:
        scales = 1 / costs[:, kept] if contest.log else 1.0
        first = first_step(base, fit, rows, contest.z, [quantities[k] for k in kept], scales)
    moments = Moments(contest.z, errors[:, kept], contest.clusters, first)
    distinct: dict[tuple[int, int], tuple[float, ...]] = {}
    pvalues = np.ones(1)
    if pairs := list(combinations(range(len(kept)), 2)):
        statistics, correlations = moments.contrasts(pairs)
        pvalues = confidence_set(len(kept), statistics, correlations)
        for (one, other), statistic in zip(pairs, statistics, strict=True):
            f, rho = moments.strength(one, other)
            rest = (2 * ndtr(-abs(statistic)), f, abs(rho), *critical_values(contest.z.shape[1], rho))
            distinct |= {(one, other): (statistic, *rest), (other, one): (-statistic, *rest)}

    every = list(combinations(group, 2))
    table = pd.DataFrame(
        [distinct.get(pair, (0.0, 1.0, 0.0, 0.0, 0.0, 0.0)) for pair in every],
        pd.MultiIndex.from_tuples(list(combinations(names, 2)), names=["first", "second"]),
        ["statistic", "p", "F", "rho", "F for size", "F for power"],
    )
    table = verdicts(table, np.array([one == other for one, other in every]))
    models = {"mean markup": markups.mean(axis=0), "lack of fit": np.sqrt(moments.objectives)[group]}
    terms = contest.side.formula.names + ["fixed effects"] * bool(contest.side.effects)
    warn(notes := notes + _weakness(table))
    return ConductTest(
        models=pd.DataFrame(models | {"pvalue": pvalues[group]}, pd.Index(names, name="model")),
        pairs=table,
        warnings=notes,
        converged=not any(own.code == "not-converged" for own in notes),
        _facts=[
            f"{base.design.extent}; {'log ' * contest.log}costs on {listing(terms, 8) or 'nothing'}",
            f"Instruments: {listing(contest.side.excluded, 8)}",
            f"Standard errors: {contest.vcov.words}, {'with' if request.adjust else 'WITHOUT'} the error of "
            "demand",
        ],
    )


def first_step(
    base: Baseline, fit: Estimates, rows: Mapping[str, Any], z: Floats, costs: list[Quantity], scales: Any
) -> FirstStep:
    """The part that the estimates play. `scales` (N, M) are the derivatives of the left sides in costs."""
    design, count = base.design, len(z)
    used = sorted({k for own in costs for k in own.parameters if fit.labels[k] not in fit.fixed})
    sides = [(design.demand, "xi"), (design.supply, "omega")]
    moments = np.hstack([side.z * rows[name][:, None] for side, name in sides if side])
    influence, width = fit.influence[used], moments.shape[1]
    surveyed = np.diag(fit.noise.get("survey", 0 * fit.weights))[width:] > 0
    if design.spec.timing or not surveyed.all():
        raise ModelError(
            "The adjustment for estimated demand is not available under `timing` or with moments of your "
            "own. Pass adjust=False, which takes demand as known."
        )
    if np.isnan(influence).any() or (used and influence.shape[1] < width):
        raise ModelError(
            "Some parameters of demand have no standard error to adjust for. Fix or drop them, or pass "
            "adjust=False, which takes demand as known."
        )
    values = fit.values if fit.reference.anchor is None else fit.reference.anchor
    slopes = np.zeros((len(costs), z.shape[1], len(used)))
    if not used:
        return FirstStep(slopes, np.zeros((count, 0)), np.zeros((0, 0)))
    with repeated(3 * len(used)):
        for position, direction in enumerate(np.eye(len(values))[used]):
            # The models share the derivative of δ.
            shared: dict[Quantity, Any] = {}
            moves = np.column_stack([own.view(own.slope(values, direction, shared))["cost"] for own in costs])
            slopes[:, :, position] = (moves * scales).T @ z / count
    beyond = sum((own for name, own in fit.noise.items() if name != "data"), 0 * fit.weights)
    scores = (moments - moments.mean(axis=0)) @ influence[:, :width].T
    return FirstStep(slopes, scores, count * influence @ beyond @ influence.T)


def _review(base: Baseline, contest: Contest, quantities: list[Quantity], costs: Floats) -> list[Caution]:
    """Raise an error for costs (N, M) that cannot be tested, and warn of the rest."""
    notes = []
    for name, quantity, own in zip(contest.models, quantities, costs.T, strict=True):
        if (bad := ~np.isfinite(own)).any():
            raise ModelError(
                f"'{name}' gives no marginal cost in {places(base.table, bad)}. Check that demand responds "
                "to prices there, or leave that model out."
            )
        if contest.log and (bad := own <= 0).any():
            raise ModelError(
                f"'{name}' gives costs at or below zero in {places(base.table, bad)}, which have no "
                "logarithm. Use form='linear', or leave that model out."
            )
        remarks = {note.code: note for note in quantity.remarks(base.values)}
        notes += [remarks["upward-demand"]] if "upward-demand" in remarks else []
        if note := remarks.get("negative-wholesale-margins"):
            notes.append(Caution(note.code, f"Under {name}, {note}"))
    if negative := [
        f"{name} ({np.mean(own < 0):.1%})"
        for name, own in zip(contest.models, costs.T, strict=True)
        if (own < 0).any()
    ]:
        text = (
            f"Some marginal costs are negative under {listing(negative, 10)}. The test does not count that "
            "against a model, though you may."
        )
        notes.append(Caution("negative-costs", text))
    if base.design.supply is not None:
        text = (
            f"Demand was estimated with a supply side, under {base.design.conduct().title}. If that is wrong "
            "so is demand, and the test leans towards it. Compare models on a fit of demand alone."
        )
        notes.append(Caution("conduct-assumed", text))
    if (
        contest.clusters is not None
        and (count := min(own.max() + 1 for own in ways(contest.clusters))) < FEW_CLUSTERS
    ):
        text = f"With only {count} clusters, the comparison of conduct may reject too often. Use finer ones."
        notes.append(Caution("few-clusters", text))
    return list(dict.fromkeys(notes))


def _weakness(pairs: pd.DataFrame) -> list[Caution]:
    causes = {
        OVER_REJECTS: "the test may reject too often",
        LITTLE_POWER: "it has little power, so a failure to reject says little",
    }
    parts = [
        f"For {listing(f'{one} against {other}' for one, other in weak)}, {text}."
        for verdict, text in causes.items()
        if len(weak := pairs.index[pairs["instruments"] == verdict])
    ]
    text = (
        f"The instruments are weak. {' '.join(parts)} Try a few that move these models' markups differently."
    )
    return [Caution("weak-conduct-instruments", text)] * bool(parts)
