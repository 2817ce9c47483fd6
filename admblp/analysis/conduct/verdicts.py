"""The labelled result of a comparison of models of conduct."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from admblp.analysis.conduct.strength import NORMAL, POWER, SIZE
from admblp.display.cautions import Caution
from admblp.display.summaries import Outline, Summarised
from admblp.errors import ModelError

STRONG, OVER_REJECTS, LITTLE_POWER, SAME = "strong", "weak: size", "weak: power", "indistinguishable"


def verdicts(pairs: pd.DataFrame, same: np.ndarray) -> pd.DataFrame:
    """The pairs with the model that each test `favours`, and a verdict on its `instruments`."""
    first, second = (pairs.index.get_level_values(k).to_numpy(dtype=object) for k in (0, 1))
    winner = np.where(pairs["statistic"] < 0, first, second)
    cases = [same, pairs["F"] < pairs["F for size"], pairs["F"] < pairs["F for power"]]
    return pairs.assign(
        favours=np.where(pairs["statistic"].abs() > NORMAL, winner, "neither"),
        instruments=np.select(cases, [SAME, OVER_REJECTS, LITTLE_POWER], STRONG),
    )


@dataclass(eq=False, repr=False, kw_only=True)
class ConductTest(Summarised):
    """Models of conduct, compared by how far the instruments are from being unrelated to their costs.

    Attributes:
        models: For each, its mean markup, its lack of fit √Q in units of cost, and its `pvalue`.
        pairs: For each pair: the statistic and its p-value; the effective F, its ρ and its critical values;
            the model that the test favours at 5%; and a verdict on the instruments.
        warnings: What a reader must know before using the numbers.
        converged: Whether the estimates of demand did.
    """

    models: pd.DataFrame
    pairs: pd.DataFrame
    warnings: list[Caution]
    converged: bool
    _facts: list[str]

    def _square(self, column: str, sign: float) -> pd.DataFrame:
        names = self.models.index
        values = np.zeros((len(names), len(names)))
        values[np.triu_indices(len(names), 1)] = self.pairs[column]
        return pd.DataFrame(values + sign * values.T + 0.0, names, names.rename("against"))

    @property
    def statistic(self) -> pd.DataFrame:
        """The Rivers-Vuong statistics, model by model. A negative one favours the row."""
        return self._square("statistic", -1)

    @property
    def f(self) -> pd.DataFrame:
        """The effective F, model by model. Like the statistic, it is zero where costs are the same."""
        return self._square("F", 1)

    @property
    def pvalue(self) -> pd.Series:
        """By model, the lowest significance level at which it leaves the model confidence set."""
        return self.models["pvalue"].copy()

    def confidence_set(self, level: float = 0.95) -> list[str]:
        """The models among which the best-fitting one is, with this confidence."""
        if not 0 < level < 1:
            raise ModelError(f"level must be between 0 and 1, such as 0.95, not {level!r}.")
        return self.models.index[self.models["pvalue"] >= 1 - level].tolist()

    def _outline(self) -> Outline:
        pairs = self.pairs.drop(columns="rho")
        return Outline(
            title=f"Comparison of {len(self.models)} models of conduct",
            facts=[
                *self._facts,
                f"The 95% model confidence set: {', '.join(map(str, self.confidence_set()))}",
                "Instruments are strong if F is above both critical values: size is then at most "
                f"{SIZE:.1%}, and power can reach {POWER:.0%}",
            ],
            converged=self.converged,
            warnings=self.warnings,
            sections={
                "Models, with p-values of the model confidence set": self.models,
                "Rivers-Vuong tests; a negative statistic favours the first model": pairs,
            },
        )
