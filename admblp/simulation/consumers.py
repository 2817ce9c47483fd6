"""Synthetic records of the consumers in a survey."""

from typing import Any

import numpy as np
import pandas as pd

from admblp.design.pairs.wide import MARK, PERSON
from admblp.design.products import numbered
from admblp.errors import ModelError
from admblp.estimation.micro.respondents import CHOICES, OUTSIDE, Respondents
from admblp.estimation.micro.statistics import Survey
from admblp.gmm.vcov import require_flags
from admblp.results.fit import Fit, baseline_of


def consumers(fit: Fit, survey: Survey, *, second_choices: bool = False, seed: int = 0) -> pd.DataFrame:
    """A row for each of a survey's `observations`, drawn from the model at a fit's parameters.

    It has `market_ids`, the agents' columns without weights and nodes, and `choice`: a product id or
    "outside". With `second_choices`, or weights that depend on them, it also has `second_choice`.
    """
    if not isinstance(fit, Fit):
        raise ModelError(f"consumers takes a Fit, such as problem.evaluate(truth), not {type(fit).__name__}.")
    require_flags(second_choices=second_choices)
    design, respondents, rng = fit.design, Respondents(baseline_of(fit), survey), np.random.default_rng(seed)
    if survey.observations % 1:
        raise ModelError(f"Survey '{survey.name}' needs a whole number of observations to draw.")
    totals = np.array([mass.sum() for *_, mass in respondents.by_market(second_choices)])
    if (respondents.people.weights < 0).any() or not (np.isfinite(totals).all() and totals.sum() > 0):
        raise ModelError(
            f"No one can be drawn for survey '{survey.name}'. It needs agents without negative weights, "
            "weights of its own that are not all zero, and a fit at which the model is solved."
        )
    counts, parts = rng.multinomial(int(survey.observations), totals / totals.sum()), []
    for count, (code, people, mass) in zip(counts, respondents.by_market(second_choices), strict=True):
        if not count:
            continue
        *answers, who = np.unravel_index(
            rng.choice(mass.size, count, p=mass.ravel() / mass.sum()), mass.shape
        )
        ids = np.append(design.table["product_ids"][design.markets == code].to_numpy(object), OUTSIDE)
        own = {
            name: ids[answer]
            for name, answer in zip(CHOICES, answers[: 1 + (mass.shape[1] > 1)], strict=False)
        }
        parts.append(
            pd.DataFrame({"market": code, "row": 0 if people.rows is None else people.rows[who], **own})
        )
    drawn: Any = pd.concat(parts).sample(frac=1, random_state=rng, ignore_index=True)
    table = pd.DataFrame({"market_ids": design.products.market_ids[drawn["market"]]})
    if respondents.people.rows is not None and (agents := respondents.agents) is not None:
        hidden = ["market_ids", "weights", PERSON, *numbered(agents, "nodes"), *CHOICES]
        known = agents.drop(columns=hidden, errors="ignore").iloc[drawn["row"]].reset_index(drop=True)
        table = table.join(known.rename(columns=lambda name: name.replace(MARK, "_")))
    return table.join(drawn.drop(columns=["market", "row"]))
