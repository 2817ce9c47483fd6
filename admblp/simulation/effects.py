"""The fixed effects that an estimated model absorbed, carried over to the products to be simulated."""

from typing import Any

import numpy as np
import pandas as pd

from admblp.analysis.characteristics import carry_effects
from admblp.analysis.pricing import margins
from admblp.design.checks import places
from admblp.design.design import Design
from admblp.design.linear.effects import demean, effect_codes
from admblp.display.cautions import Caution, warn
from admblp.results.fit import Fit, baseline_of
from admblp.results.posterior import Posterior
from admblp.runtime.trees import Floats


def with_effects(errors: Floats, name: str, design: Design, params: Any) -> Floats:
    """(N,) "xi" or "omega" plus the effects that the result `params` absorbed, unless they hold them."""

    def left_out(why: str) -> Floats:
        warn([Caution("effects-left-out", f"No fixed effects are added to {name}: {why}")])
        return errors

    absorb, source = _absorb(design, name), getattr(params, "design", None)
    estimated = _absorb(source, name) if isinstance(source, Design) else None
    if not estimated:
        if absorb and errors.any() and _close(demean(errors, effect_codes(absorb, design.table)), errors):
            return left_out(
                f"it averages zero within '{absorb}', as a fit's does, and params has no effects. Pass the "
                f"fit itself as params, or put them into {name}."
            )
        return errors
    by_hand = f"If {name} holds them, pass the parameters by label instead of the result."
    if not absorb:
        return left_out(f"the result absorbed '{estimated}', and this model does not. Absorb them. {by_hand}")
    if not isinstance(params, Fit | Posterior):
        return left_out(f"this kind of result does not estimate them. Pass a fit. {by_hand}")
    both = pd.concat([params.design.table, design.table])
    effects, unknown = carry_effects(effect_codes(estimated, both), _residuals(params, name)[:, None])
    if unknown.any():
        return left_out(f"'{estimated}' were not estimated for {places(design.table, unknown)}. {by_hand}")
    effects = effects[:, 0]
    # Errors may come with the effects in them, which must not count twice.
    held = errors - demean(errors, effect_codes(estimated, design.table))
    if _close(held, effects):
        return errors
    if _close(held, effects, 0.5):
        return left_out(f"its means within '{estimated}' are near the result's effects already. {by_hand}")
    return errors + effects


def _absorb(design: Design, name: str) -> str | None:
    side = design.spec if name == "xi" else design.spec.supply
    return None if side is None else side.absorb


def _close(values: Floats, target: Floats, tolerance: float = 1e-7) -> bool:
    return bool(np.linalg.norm(values - target) <= tolerance * np.linalg.norm(target))


def _residuals(result: Fit | Posterior, name: str) -> Floats:
    """(N,) over the result's own rows: the effects plus "xi" or "omega", at its parameters."""
    base = baseline_of(result if isinstance(result, Fit) else result.fit)
    design, values = base.design, result.params[list(base.labels)].to_numpy()
    supply = design.spec.supply
    if name == "xi" or supply is None or design.supply is None:
        outcome, formula, prefix = (
            base.delta.view(base.delta.at(values))["delta"],
            design.demand.formula,
            "beta",
        )
    else:
        costs = margins(base, "cost", None)
        outcome, formula, prefix = costs.view(costs.at(values))["cost"], design.supply.formula, "gamma"
        outcome = np.clip(outcome, *supply.limits)
        outcome = np.log(outcome) if supply.form == "log" else outcome
    slots = base.slots([f"{prefix}[{term}]" for term in formula.names])
    return outcome - formula.values(design.table) @ values[slots]
