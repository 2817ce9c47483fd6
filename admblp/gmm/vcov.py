"""Which noise a user wants counted, read once."""

import numbers
from dataclasses import dataclass
from typing import Any

from admblp.display.cautions import warn_unused
from admblp.errors import ModelError, require_choice


def require_flags(**flags: Any) -> None:
    """Refuse text for a switch, as "no" and "False" would turn it on."""
    for name, value in flags.items():
        if isinstance(value, str):
            raise ModelError(f"{name} must be True or False, not the text {value!r}.")


def cluster_columns(cluster: Any) -> list[str]:
    """The columns that `cluster` names; none if it holds an id for each row, of which there are over two."""
    if isinstance(cluster, str):
        return [cluster]
    named = isinstance(cluster, list | tuple) and len(cluster) <= 2
    return list(cluster) if named and all(isinstance(name, str) for name in cluster) else []


@dataclass(frozen=True)
class Vcov:
    """Which noise the weighting matrix and the standard errors count. It is always robust.

    Attributes:
        cluster: The column whose rows may be correlated, an array of ids, or a Series, which goes by
            its index. A list of two columns clusters in both ways.
        simulation: Count the noise of the integration draws (Hong, Li and Li 2019).
        share_samples: How many consumers each market's shares were counted from: a number or a column.
        weighting: Whether those two also enter the weighting matrix.
        many_moments: For "cue", the variance of Newey and Windmeijer (2009).
        small_sample: Whether to correct for few clusters, estimated weights and absorbed effects. "auto" does
            where that moves an interval by over 5%. False also leaves boundaries untreated, as PyBLP does.
    """

    cluster: Any = None
    simulation: bool = False
    share_samples: float | str | None = None
    weighting: bool = True
    many_moments: bool = False
    small_sample: bool | str = "auto"

    def __post_init__(self) -> None:
        require_flags(simulation=self.simulation, weighting=self.weighting, many_moments=self.many_moments)
        if not (isinstance(self.small_sample, bool) or self.small_sample == "auto"):
            raise ModelError(f"small_sample must be 'auto', True or False, not {self.small_sample!r}.")
        size = self.share_samples
        if not isinstance(size, str | None) and not (isinstance(size, numbers.Real) and float(size) > 1):
            raise ModelError(f"share_samples must be a column or a number of consumers, not {size!r}.")


@dataclass(frozen=True)
class Variance(Vcov):
    """A user's `vcov`, in whichever form it was given."""

    unadjusted: bool = False
    aside: str = ""  # words for weights that are of another kind

    @property
    def further_noise(self) -> bool:
        """Whether it counts draws or sampled shares."""
        return self.simulation or self.share_samples is not None

    @property
    def words(self) -> str:
        """How results describe it."""
        if self.unadjusted:
            return "unadjusted" + self.aside
        by = f" by {' and '.join(names)}" if (names := cluster_columns(self.cluster)) else ""
        words = ["robust" if self.cluster is None else f"clustered{by}"]
        words += ["with simulation noise"] * self.simulation
        words += ["with share sampling"] * (self.share_samples is not None)
        return ", ".join(words + ["many-moment"] * self.many_moments) + self.aside


def read_vcov(vcov: Any, method: str) -> Variance:
    """Check a user's `vcov` against the method."""
    if not isinstance(vcov, Vcov):
        if not isinstance(vcov, str) or vcov.startswith("cluster"):
            raise ModelError(
                "vcov must be 'robust', 'unadjusted' or, for one, admblp.Vcov(cluster='column')."
            )
        require_choice("vcov", vcov, ["robust", "unadjusted"])
        return Variance(unadjusted=vcov == "unadjusted")
    if vcov.many_moments and method != "cue":
        raise ModelError("The many-moment variance is for the continuously updated estimator: use 'cue'.")
    variance = Variance(**vars(vcov))
    if not variance.weighting and not variance.further_noise:
        warn_unused("Vcov's weighting", "it is for the noise of `simulation` and `share_samples`")
    return variance
