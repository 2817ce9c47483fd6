"""Any quantity over a table of parameter draws: from a posterior, or from the parametric bootstrap."""

import numbers
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from admblp.analysis.arguments import unused
from admblp.analysis.baseline import Baseline
from admblp.analysis.counterfactuals.counterfactual import Simulation
from admblp.analysis.counterfactuals.outcome import Counterfactual
from admblp.analysis.quantities import Outputs, Quantity
from admblp.analysis.questions import Question
from admblp.analysis.uncertainty.delta_method import covariance_root
from admblp.analysis.uncertainty.derived import Analysis, derived
from admblp.analysis.uncertainty.effects import Rebuilt, Sampled
from admblp.display.cautions import Caution, warn
from admblp.errors import ModelError, listing
from admblp.gmm.estimates import Estimates
from admblp.gmm.labels import find_label
from admblp.runtime.kernels import repeated
from admblp.runtime.progress import Progress
from admblp.runtime.trees import Floats

_NO_INTERVALS = unused("level", "summarise=False gives every draw, and no intervals.")


class Draws(Analysis):
    """A fit's post-estimation methods over draws of its parameters, with δ inverted again at each.

    Each method gives the mean, the standard deviation and a percentile interval. A draw at which a solver
    fails is left out and counted.

    Args:
        base: The model at its estimates.
        fixed: The parameters that `draws` may lack. They stay at their estimates.
        draws: A row for each draw and a column for each label.
        level: The intervals' coverage.
        summarise: False gives a row for each draw instead.
        progress: Whether to show progress. Default: on long runs in a terminal or notebook.
        sampled: The fit, if the errors of absorbed effects and tastes are to be drawn too.
        seed: Seeds those.
    """

    def __init__(
        self,
        base: Baseline,
        fixed: Sequence[str],
        draws: pd.DataFrame,
        *,
        level: float = 0.95,
        summarise: bool = True,
        progress: bool | None = None,
        sampled: Sampled | None = None,
        seed: int = 0,
    ) -> None:
        table = draws.to_frame().T if isinstance(draws, pd.Series) else pd.DataFrame(draws)
        table = table.rename(columns=lambda label: find_label(label, base.labels, "the draws"))
        if table.columns.has_duplicates:
            repeated = listing(table.columns[table.columns.duplicated()].unique())
            raise ModelError(f"The draws have more than one column for {repeated}. Keep one.")
        if missing := [label for label in base.labels if label not in table and label not in fixed]:
            raise ModelError(
                f"The draws have no column for {listing(missing, 10)}. Give every free parameter one."
            )
        self.draws = table.reindex(columns=base.labels).assign(
            **{
                label: value
                for label, value in zip(base.labels, base.values, strict=True)
                if label not in table
            }
        )
        if not len(table) or not np.isfinite(self.draws.to_numpy(dtype=float)).all():
            raise ModelError("The draws must have at least one row, and no missing or infinite value.")
        self.base, self.level, self.summarise, self.progress = base, _level(level), summarise, progress
        self.sampled, self.seed = sampled, seed
        if not summarise and level != 0.95:
            warn([_NO_INTERVALS])

    def __repr__(self) -> str:
        return f"Draws: {len(self.draws):,} of {listing(self.base.labels, 30)}"

    def _errors(self, rebuilt: Rebuilt) -> Floats | None:
        """(draws, n) the errors of the estimates that are no parameters, if the question uses any."""
        if (unseen := rebuilt.errors()) is None:
            return None
        root = covariance_root(unseen[1])
        noise = np.random.default_rng([self.seed, 1]).standard_normal((len(self.draws), root.shape[1]))
        return (self.draws.to_numpy(dtype=float) - self.base.values) @ unseen[0].T + noise @ root.T

    def _each(self, rebuilt: Rebuilt, notes: list[Caution]) -> Iterator[tuple[int, Outputs]]:
        """The position and the arrays of each usable draw. What to warn of then joins `notes`."""
        quantity, errors = rebuilt.quantity, self._errors(rebuilt)
        known = {
            name: np.isfinite(part) for name, part in quantity.view(quantity.at(self.base.values)).items()
        }
        usual, total = quantity.remarks(self.base.values), len(self.draws)
        valid = (self.draws[self.base.design.rho_labels] < 1).all(axis=1).to_numpy()
        used, odd, example, codes = 0, 0, "", {own.code for own in usual}
        with Progress(self.progress) as progress:
            for position, values in zip(
                np.flatnonzero(valid), np.ascontiguousarray(self.draws[valid], dtype=float), strict=True
            ):
                progress.update(f"Draw {position + 1:,} of {total:,}")
                quantity = quantity if errors is None else rebuilt(errors[position])
                with repeated(total):
                    arrays = quantity.view(quantity.at(values))
                if all(np.isfinite(arrays[name][mask]).all() for name, mask in known.items()):
                    if len(remarks := quantity.remarks(values)) > len(usual):
                        odd, example = (
                            odd + 1,
                            example or next((own for own in remarks if own.code not in codes), remarks[-1]),
                        )
                    used += 1
                    yield int(position), arrays
        causes = "a solver failed, a figure was undefined or ρ was not below 1"
        if not used:
            raise ModelError(f"No draw could be used: at each, {causes}. Check the draws' labels and scale.")
        if used < total:
            notes.append(
                Caution(
                    "draws-left-out",
                    f"{total - used:,} of {total:,} draws are left out, as {causes}. They are likely to be "
                    "the most extreme ones, so the intervals may be too narrow.",
                )
            )
        if odd:
            notes.append(
                Caution(
                    "trouble-in-draws",
                    f"{odd:,} of {total:,} draws have trouble that the estimates do not. In one: {example}",
                )
            )

    def _table(
        self, quantity: Quantity, name: Any, rows: dict[int, Floats], level: float | None
    ) -> pd.DataFrame:
        values, index = np.array(list(rows.values())).reshape(len(rows), -1), quantity.shown[name].flat_index
        if not self.summarise:
            return pd.DataFrame(values, self.draws.index[list(rows)], index)
        tail = (1 - (self.level if level is None else _level(level))) / 2
        lower, upper = np.quantile(values, [tail, 1 - tail], axis=0)
        spread = values.std(axis=0, ddof=1) if len(values) > 1 else np.nan
        return pd.DataFrame(
            {"mean": values.mean(axis=0), "sd": spread, "lower": lower, "upper": upper}, index
        )

    def _ask(self, question: Question, se: bool) -> Any:
        if se and question.build is not derived:
            warn([unused("se=True", "over draws, their spread stands in for standard errors. Leave it out.")])
        return self.answer(question)

    def answer(self, question: Question) -> Any:
        """A quantity over the draws."""
        rebuilt = Rebuilt(question, self.base, self.sampled)
        quantity = rebuilt.quantity
        notes = list(self.base.cautions) + quantity.remarks(self.base.values)
        # A counterfactual has many arrays: only the small ones are kept for every draw.
        whole = not isinstance(quantity, Simulation)
        kept: dict[Any, dict] = {
            name: {} for name in quantity.shown if whole or name[0] not in ("products", "markets")
        }
        sums, count = dict.fromkeys(quantity.shown, 0.0), 0
        for position, arrays in self._each(rebuilt, notes):
            sums, count = {name: total + arrays[name] for name, total in sums.items()}, count + 1
            for name, rows in kept.items():
                rows[position] = arrays[name]
        warn(notes)
        if not isinstance(quantity, Simulation):
            return self._table(quantity, *kept.popitem(), None)

        def uncertainty(names: list[Any], level: float | None) -> dict[Any, pd.DataFrame]:
            if level is not None and not self.summarise:
                warn([_NO_INTERVALS])
            rows = {name: kept.get(name, {}) for name in names}
            for position, arrays in () if set(names) <= set(kept) else self._each(rebuilt, []):
                for name in names:
                    rows[name][position] = arrays[name]
            return {name: self._table(quantity, name, rows[name], level) for name in names}

        outcome = Counterfactual.of(
            quantity, {name: total / count for name, total in sums.items()}, notes, uncertainty
        )
        return replace(outcome, intervals=outcome.tidy()) if self.summarise else replace(outcome, _axis=1)


def _level(level: float) -> float:
    if not 0 < level < 1:
        raise ModelError(f"level must be between 0 and 1, such as 0.95, not {level!r}.")
    return level


def normal_draws(fit: Estimates, draws: int, seed: int) -> pd.DataFrame:
    """Draws from the estimates' asymptotic distribution."""
    if not isinstance(draws, numbers.Integral) or draws < 2:
        raise ModelError(f"draws is how many to make, at least 2, not {draws!r}.")
    covariance = fit.cov.to_numpy()
    if (loose := np.isnan(np.diag(covariance))).any():
        raise ModelError(
            f"There is no standard error to draw {listing(np.array(fit.labels)[loose], 10)} from. Fix or "
            "drop them."
        )
    drawn = fit.reference.draws(fit.labels, fit.values, covariance_root(covariance), draws, seed)
    return pd.DataFrame(drawn, columns=fit.labels)
