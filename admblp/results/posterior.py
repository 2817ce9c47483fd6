"""A demand model's quasi-posterior."""

import numbers
import os
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from admblp.analysis.questions import Question
from admblp.analysis.uncertainty import over_draws
from admblp.analysis.uncertainty.derived import Analysis
from admblp.analysis.uncertainty.effects import Sampled
from admblp.design.design import Design
from admblp.display.cautions import Caution
from admblp.errors import ModelError
from admblp.gmm.sampling.draws import Draws
from admblp.results.fit import Fit, baseline_of
from admblp.results.storage.saving import save


@dataclass(eq=False, repr=False, kw_only=True)
class Posterior(Draws, Analysis):
    """Draws of all the parameters of a `Problem`.

    It has the post-estimation methods of a `Fit`. They give the mean, standard deviation and 95% credible
    interval over at most 1,000 of the draws; `over` makes other choices.
    """

    fit: Fit
    design: Design

    def over(
        self, draws: int | None = 1000, *, level: float = 0.95, summarise: bool = True
    ) -> over_draws.Draws:
        """The post-estimation methods over this many evenly spaced draws, or over all if None.

        Without `summarise` they give a row for each draw.
        """
        if not (draws is None or (isinstance(draws, numbers.Integral) and draws >= 2)):
            raise ModelError(f"draws is how many to use, at least 2, or None for all; not {draws!r}.")
        table = self.draws
        if draws is not None and draws < len(table):
            table = table.iloc[np.arange(draws) * len(table) // draws]
        cautions = []
        if not self.converged:
            cautions.append(
                Caution(
                    "not-converged",
                    "The chains did not converge, so these figures are not estimates. The summary says why.",
                )
            )
        if not self.efficient:
            cautions.append(
                Caution(
                    "inefficient-weights",
                    "The weights are not efficient, so these credible intervals are not valid. Use "
                    "`posterior.fit` with se=True, or sample with method 'cue' or '2s'.",
                )
            )
        # The draws' faults are warned of, not the optimum's.
        base = replace(baseline_of(self.fit), cautions=cautions)
        return over_draws.Draws(
            base,
            self.fit.fixed,
            table,
            level=level,
            summarise=summarise,
            sampled=Sampled(self.fit, self.fit.rows),
        )

    def _ask(self, question: Question, se: bool) -> Any:
        return self.over()._ask(question, se)

    def _sample(self) -> str:
        return self.design.extent

    def save(self, path: str | os.PathLike) -> None:
        """Write the draws, the model and its data to one file, which `admblp.load` reads."""
        save(self, path)
