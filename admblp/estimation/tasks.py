"""From a design and a user's options to a task for `gmm`: what is searched, from where, and how weighted."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from admblp.design.clusters import cluster_codes
from admblp.design.design import Design
from admblp.design.portions import Portion, portion_of, require_same_everywhere
from admblp.display.cautions import Caution, warn, warn_unused
from admblp.errors import ModelError, listing, require_choice
from admblp.estimation.custom.moment import check_start
from admblp.estimation.frac.start import guess
from admblp.estimation.further import attach
from admblp.estimation.levels import with_order
from admblp.estimation.moments.system import Structure, System
from admblp.estimation.noise.sources import noise_of
from admblp.estimation.protocol import Further
from admblp.estimation.starting.screening import sample_of_markets, very_large
from admblp.estimation.starting.starts import (
    RHO_BOUNDS,
    factor_of,
    logit_delta,
    pairwise_level,
    plain_guess,
    with_positive_costs,
)
from admblp.gmm.estimator import Task
from admblp.gmm.labels import numbers_by_label
from admblp.gmm.search.space import Space, read_bounds
from admblp.gmm.vcov import Variance, read_vcov, require_flags
from admblp.runtime.memory import fit_bytes, require_fit
from admblp.runtime.trees import Codes

# The model has a pole at ρ = 1.
HIGHEST_RHO = 1 - 1e-4


@dataclass(frozen=True)
class Options:
    """The arguments of `Problem.fit` that shape the objective."""

    method: str = "2s"
    start: Any = None
    fixed: Any = None
    bounds: Any = None
    vcov: Any = "robust"
    moments: Any = None
    price: str | None = None
    exact: bool = False
    weights_vcov: Any = None
    centred: bool = True
    kernels: bool = False  # whether the caller needs no whole program of its own, as Optax and NUTS do

    def __post_init__(self) -> None:
        require_flags(exact=self.exact, centred=self.centred)
        if isinstance(self.moments, Iterator):
            # They are read more than once.
            object.__setattr__(self, "moments", list(self.moments))


@dataclass(frozen=True)
class Prepared:
    """A task, with what it takes to report on it."""

    task: Task
    system: System
    labels: list[str]  # of every parameter, as results show them
    given: list[str]  # those with a start from the user
    vcov: Variance
    clusters: Codes | None  # (N,)
    portion: Portion


def read_start(start: Any, labels: Sequence[str], where: str) -> dict[str, float]:
    """Values by label from a mapping or an earlier result, whose other parameters are ignored."""
    if not isinstance(start, Mapping | pd.Series) and (
        hasattr(start, "as_start") or hasattr(start, "params")
    ):
        values = start.as_start() if hasattr(start, "as_start") else start.params
        start = {label: value for label, value in values.items() if label in labels}
    return numbers_by_label(start, labels, where)


def read_weights(weights: Any, further: bool) -> Any:
    """A user's first-step weights, as `Settings` takes them."""
    if weights is None:
        return "start" if further else None
    if not isinstance(weights, str):
        return weights
    require_choice("weights", weights, ["2sls", "start"])
    return None if weights == "2sls" else weights


def _divisible(design: Design, options: Options, vcov: Variance, more: bool) -> bool:
    """Whether the fit needs only kernels and sums over rows. It has `more` if moments or nudges are added."""
    whole = options.method == "cue" or design.spec.inversion.derivative == "adjoint" or vcov.further_noise
    return options.kernels and not (whole or more or vcov.many_moments or design.spec.timing)


def _baseline(design: Design, size: int) -> Any:
    """(M, M) Z′Z/N by equation and kind of moment, and the identity for further moments."""
    matrix, at = np.eye(size), 0
    for side in filter(None, (design.demand, design.supply)):
        for z in np.hsplit(side.z, [start for _, start, _ in side.blocks[1:]]):
            stop = at + z.shape[1]
            matrix[at:stop, at:stop], at = z.T @ z / len(z), stop
    return matrix


def _require_enough(design: Design, free: list[str], hidden: list[str], size: int) -> None:
    for side, prefix, name in ((design.demand, "beta[", "demand"), (design.supply, "gamma[", "supply")):
        if side and len(side.instruments) < (own := sum(label.startswith(prefix) for label in hidden)):
            raise ModelError(
                f"There are fewer {name} instruments ({len(side.instruments)}) than linear parameters "
                f"({own}): {listing(side.endogenous)} need excluded instruments. Name them in `instruments` "
                f"or add {name}_instruments0, ... columns; for least squares, pass endogenous=[]."
            )
    conduct = [label for label in free if label in design.conduct_parameters]
    costs = sum(label.startswith("gamma[") for label in free + hidden)
    sides = [len(side.instruments) for side in (design.demand, design.supply) if side]
    if conduct and sum(sides) == size and sides[1] < costs + len(conduct):
        raise ModelError(
            f"Too few supply instruments identify {listing(conduct)}: each needs an excluded one that moves "
            "markups and not costs, such as rivals' characteristics. Name them in Supply's `instruments`."
        )
    if size < (count := len(free) + len(hidden)):
        raise ModelError(
            f"There are fewer instruments than parameters: {size} moments for {count} parameters. Add at "
            f"least {count - size} excluded instruments (admblp.instruments builds some), or drop or fix "
            "parameters."
        )


def _require_memory(portion: Portion, directions: int, moments: int, method: str) -> None:
    design, per_direction = portion.design, 2 + moments * (method == "cue")
    columns = 10 + len(design.labels) + 3 * moments + directions * per_direction
    # Pair columns are held as read, padded and on the devices.
    columns += 3 * len(design.heterogeneity.pairwise.given) * design.crowding[1]
    traits = 0 if design.population.markets is None else 1 + design.population.traits.shape[1]
    plan = portion.layout.plan
    sizes = fit_bytes(plan, directions, columns, traits, design.supply is not None, design.nests is not None)
    # Other whole programs are checked when they have been compiled.
    repeated = 8.0 * plan.totals[0] * directions * per_direction * (method == "cue")
    require_fit(plan, *sizes, repeated, design.compute.memory)


def _bounds(
    design: Design, given: Any, labels: list[str], values: dict[str, float]
) -> dict[str, tuple[float, float]]:
    """The user's bounds, and the default ones of conduct and ρ, which make room for the `values`."""
    defaults = {
        label: (min(low, values.get(label, start)), max(high, values.get(label, start)))
        for label, (start, (low, high)) in design.conduct_parameters.items()
        if high < np.inf
    }
    for label in design.rho_labels:
        if (value := values.get(label, 0.0)) >= 1:
            raise ModelError(f"'{label}' must be below 1, not {value}. Give a value from 0 to 0.99.")
        defaults[label] = (min(RHO_BOUNDS[0], value), max(RHO_BOUNDS[1], value))
    bounds = defaults | read_bounds(given, labels, defaults)
    for label in design.rho_labels:
        low, high = bounds[label]
        if high < 1:
            continue
        bounds[label] = (low, most := max(HIGHEST_RHO, values.get(label, 0.0)))
        if low >= most:
            raise ModelError(f"The bounds of '{label}' are ({low}, {high}). Give two that are below 1.")
        text = f"The upper bound of '{label}' is {most}, not {high}, as the model is undefined at 1."
        warn([Caution("rho-bound-lowered", text)])
    return bounds


def _sketch(design: Design, task: Task, system: System, rho: float) -> Task | None:
    """The first step's task on a sample of markets."""
    if (small := sample_of_markets(design)) is None:
        return None
    model = replace(system, economy=small.economy, equations=small.equations, sample=Portion(small).sample())
    size = sum(len(side.instruments) for side in (small.demand, small.supply) if side)
    return replace(
        task,
        model=model,
        hint=small.layout.rows.pad(logit_delta(small, rho)),
        baseline=_baseline(small, size),
    )


def _weighed_apart(
    portion: Portion, options: Options, task: Task, system: System, vcov: Variance
) -> tuple[Task, Variance]:
    """The task and its variance, where weights come from another covariance than the standard errors do."""
    design = portion.design
    if options.method in ("1s", "cue"):
        raise ModelError(
            f"weights_vcov and centred are for the updates of '2s' and 'iterated'. Leave them out of "
            f"'{options.method}'."
        )
    own = vcov if options.weights_vcov is None else read_vcov(options.weights_vcov, options.method)
    if own is not vcov and (own.further_noise or own.small_sample != "auto"):
        raise ModelError(
            "weights_vcov is 'robust', 'unadjusted' or Vcov(cluster=...). Give the rest in vcov."
        )
    if own.unadjusted and (design.spec.timing or any(part.has_rows for part in system.further)):
        raise ModelError("Unadjusted weights work with neither timing nor your own moments. Use 'robust'.")
    if own.unadjusted and not options.centred:
        raise ModelError("Unadjusted weights are always centred. Leave out `centred`.")
    clusters = cluster_codes(design, own.cluster)
    theirs: Any = (clusters, cluster_codes(design, vcov.cluster))
    alike = own.words == vcov.words and np.array_equal(*theirs)
    weigher = replace(
        system,
        sample=replace(portion.sample(clusters), centred=bool(options.centred)),
        structure=replace(system.structure, unadjusted=own.unadjusted),
    )
    task = replace(
        task, weigher=weigher, weigher_efficient=alike, noise_in_weights=task.noise_in_weights and alike
    )
    words = [own.words] * (not alike) + ["uncentred"] * (not options.centred)
    return task, replace(vcov, aside=f" (weights: {', '.join(words)})" * bool(words))


def prepare(design: Design, options: Options, as_given: bool = False) -> Prepared:
    """Check the options against the design, and build its moments. Nothing is compiled yet.

    With `as_given`, linear parameters that the start names by label are not concentrated out.
    """
    vcov = read_vcov(options.vcov, options.method)
    clusters = cluster_codes(design, vcov.cluster)
    further: tuple[Further, ...] = attach(design, options.moments)
    own = {label: value for part in further for label, value in part.start.items()}
    labels, linear = design.labels + list(own), design.linear_labels
    fixed = numbers_by_label(options.fixed, labels, "fixed")
    given = read_start(options.start, labels, "params" if as_given else "start")
    bounds = _bounds(design, options.bounds, labels, given | fixed)
    stated = [np.array([own[label] for label in sorted(own)]) for own in (given, fixed, bounds)]
    require_same_everywhere(design, clusters=clusters, parameters=stated)

    has_rows = any(part.has_rows for part in further)
    if has_rows and vcov.unadjusted:
        raise ModelError(
            "Unadjusted errors are for instrument moments alone. With your own, use vcov='robust'."
        )
    everything = options.exact or vcov.many_moments or has_rows
    if (timing := design.spec.timing) and (vcov.unadjusted or options.price == "demand"):
        raise ModelError("Timing works with neither vcov='unadjusted' nor price='demand'. Leave that out.")
    price = options.price or (
        "demand" if options.method == "cue" and not (everything or timing) else "search"
    )
    require_choice("price", price, ["search", "demand"])
    priced = [f"beta[{name}]" for name in design.priced.names]
    if price == "demand" and everything and design.supply and priced:
        raise ModelError(
            "price='demand' concentrates the price coefficient out, which `exact`, the many-moment "
            "variance and moments of your own rule out. Use price='search'."
        )
    sought = set(
        linear if everything else [*fixed, *bounds, *(priced if design.supply and price == "search" else [])]
    )
    if as_given and isinstance(options.start, Mapping | pd.Series):
        sought |= set(given)
    if options.price == "demand" and design.supply and priced and sought.issuperset(priced):
        warn_unused("price='demand'", "the price coefficient is given, fixed or bounded")
    hidden = [label for label in linear if label not in sought]
    nudged = [label for label in priced if label in hidden and design.supply]
    searched = [label for label in labels if label not in hidden]
    nudges = {f"nudge {label}": 0.0 for label in nudged}

    sides = {"demand": design.demand, "supply": design.supply}
    moment_labels = [f"{name}[{z}]" for name, side in sides.items() if side for z in side.instruments]
    moment_labels += [label for part in further for label in part.labels]
    _require_enough(design, [label for label in searched if label not in fixed], hidden, len(moment_labels))

    portion = portion_of(design, _divisible(design, options, vcov, bool(further or nudged)))
    _require_memory(portion, len(searched) + len(nudged), len(moment_labels), options.method)

    start, scale = (plain_guess if set(design.nonlinear_labels) <= {*given, *fixed} else guess)(design)
    start, scale = start | own | given, scale | {label: max(abs(value), 1.0) for label, value in own.items()}
    space = Space.build(
        {label: start[label] for label in searched} | nudges, scale | nudges, fixed | nudges, bounds
    )
    natural = np.array([label in design.searched_labels for label in space.labels], dtype=bool)
    # Further moments may have agents of their own, or use a σ itself.
    space = replace(space, natural=natural, factor=factor_of(design, mirrored=not further))
    space = space if as_given else with_order(design, space)
    rho, supply = (
        design.rho_labels * (1 if design.spec.rho_by_nest else len(design.nest_ids)),
        design.spec.supply,
    )
    structure = Structure(
        labels=tuple(space.labels),
        tastes=len(design.heterogeneity.parameters),
        rho=tuple(map(searched.index, rho)),
        priced=tuple(map(linear.index, priced)),
        searched=tuple((searched.index(label), k) for k, label in enumerate(linear) if label in searched),
        nudges=tuple((entry, linear.index(label)) for entry, label in enumerate(nudged, len(searched))),
        log_costs=supply is not None and supply.form == "log",
        floor=supply.floor if supply else None,
        ceiling=supply.ceiling if supply else None,
        unadjusted=vcov.unadjusted,
        inversion=design.spec.inversion,
        linear=len(linear),
        conduct=tuple(map(searched.index, design.conduct_parameters)),
        persistence=None
        if timing is None
        else tuple((searched.index(label), 2 * row + lag) for label, (row, lag) in timing.entries.items()),
    )
    system = System(portion.economy, portion.equations, portion.sample(clusters), further, structure)
    settle = space.free & np.array(
        [label not in given and label in [*linear, *own] for label in space.labels], dtype=bool
    )
    first_rho = space.start[structure.rho[0]] if rho else 0.0
    guessed = bool(further) and not any(label in given for label in design.nonlinear_labels)
    task = Task(
        system,
        space,
        portion.pad(logit_delta(design, first_rho) - pairwise_level(design, space)),
        _baseline(design, len(moment_labels)),
        moment_labels,
        hidden,
        settle if settle.any() else None,
        {entry: hidden.index(label) for entry, label in enumerate(nudged, len(searched))},
        noise_of(design, vcov, options.moments),
        vcov.weighting,
        design.compute.spare_threads(portion.layout.plan.devices),
        # Without tastes δ is linear in ρ.
        convex=not (design.heterogeneity.varies or design.supply or has_rows or (further and rho)),
    )
    if timing is not None:
        task = replace(task, convex=task.convex and not design.phi_labels)
    elif guessed and not has_rows and (space.free & natural).any():
        task = replace(task, stage=np.array([not label.startswith("supply[") for label in moment_labels]))
        if structure.log_costs:
            task = replace(task, mend=partial(with_positive_costs, design, space))
    if not further and very_large(design):
        task = replace(task, sketch=partial(_sketch, design, task, system, first_rho))
    if has_rows:
        check_start(task, options.method)
    if options.weights_vcov is not None or not options.centred:
        task, vcov = _weighed_apart(portion, options, task, system, vcov)
    return Prepared(task, system, labels, [*given, *fixed], vcov, clusters, portion)
