"""Whether chains have mixed, by ArviZ's diagnostics (Vehtari et al. 2021), and what to try if not."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from admblp.display.cautions import Caution
from admblp.errors import listing
from admblp.gmm.labels import label_index
from admblp.runtime.trees import Floats

R_HAT = 1.05
ENOUGH_DRAWS = 200
# The share of trajectories that may end in a divergence or a failure before the draws are no estimate.
MOST_REJECTED = 0.05


def load_arviz() -> Any:
    """ArviZ, without the notice of its next version that 0.23 prints."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        import arviz
    return arviz


def diagnose(values: Floats, labels: Sequence[str], fixed: Sequence[str]) -> pd.DataFrame:
    """For draws (chains, draws, K): rank-normalised split R-hat, effective draws, and the mean's error."""
    arviz, table = load_arviz(), np.full((len(labels), 4), np.nan)
    for k, label in enumerate(labels):
        draws = values[:, :, k]
        if label in fixed or not np.isfinite(draws).all() or not np.ptp(draws, axis=1).any():
            continue
        # ArviZ compares at least two chains.
        apart = draws if len(draws) > 1 else draws[0, draws.shape[1] % 2 :].reshape(2, -1)
        with np.errstate(all="ignore"):
            table[k] = (
                arviz.rhat(apart),
                arviz.ess(draws, method="bulk"),
                arviz.ess(draws, method="tail", prob=(0.05, 0.95)),
                draws.std(ddof=1) / np.sqrt(arviz.ess(draws, method="mean")),
            )
    return pd.DataFrame(table, label_index(labels), ["r_hat", "ess_bulk", "ess_tail", "mcse"])


def judge_mixing(table: pd.DataFrame, stats: dict[str, Any]) -> tuple[list[Caution], list[Caution]]:
    """Reasons to reject the draws, and lesser warnings, from the free parameters' diagnostics."""
    faults: list[Caution] = []
    notes: list[Caution] = []
    if (apart := ~(table["r_hat"] <= R_HAT)).any():
        worst = f" (up to {table['r_hat'].max():.3f})" if table["r_hat"].notna().any() else ""
        faults.append(
            Caution(
                "chains-disagree",
                f"The chains disagree: R-hat is above {R_HAT} for {listing(table.index[apart], 15)}{worst}. "
                "Try more `warmup` and `draws`. If that does not help, the posterior has several modes or "
                "a flat ridge: give those parameters a tighter `prior`, fix them, or find stronger "
                "instruments.",
            )
        )
    elif (few := table[["ess_bulk", "ess_tail"]].min(axis=1) < ENOUGH_DRAWS).any():
        notes.append(
            Caution(
                "few-effective-draws",
                f"Fewer than {ENOUGH_DRAWS} effective draws of {listing(table.index[few], 15)}: the ends of "
                "the intervals are imprecise. Take more `draws`.",
            )
        )
    total = stats["diverging"].size
    serious = np.mean(stats["diverging"] | stats["failed"]) > MOST_REJECTED
    if count := int(stats["diverging"].sum()):
        (faults if serious else notes).append(
            Caution(
                "divergences",
                f"{count:,} of {total:,} trajectories diverged, so part of the posterior may have been "
                "missed. Try `target_accept=0.95`, tighter priors, or `bounds` that keep the moments "
                "finite.",
            )
        )
    if count := int(stats["failed"].sum()):
        (faults if serious else notes).append(
            Caution(
                "failed-trajectories",
                f"The share inversion failed in {count:,} of {total:,} trajectories. Those steps were "
                "rejected, so the posterior leaves out the values at which it fails. Raise max_iterations "
                "in admblp.Inversion, or use tighter priors.",
            )
        )
    if (share := stats["reached_max_treedepth"].mean()) > 0.1:
        notes.append(
            Caution(
                "tree-depth",
                f"{share:.0%} of trajectories were cut short at `max_tree_depth`. That slows mixing but "
                "biases nothing: raise it, or lengthen `warmup`.",
            )
        )
    return faults, notes
