"""The methods of a `Problem` that are not a search for GMM's optimum: sampling, the S-test and FRAC."""

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from admblp.design.design import Design
from admblp.estimation.accuracy import design_for
from admblp.estimation.tasks import Options, read_weights
from admblp.gmm.estimator import Settings, read_starts
from admblp.gmm.vcov import Vcov

if TYPE_CHECKING:
    # The methods that need these import them when called, which keeps NumPyro out of `import admblp`.
    from admblp.estimation.identification.weak import ConfidenceSet
    from admblp.gmm.estimates import ChiSquared
    from admblp.gmm.sampling.density import QuasiLikelihood
    from admblp.results.frac import Frac
    from admblp.results.posterior import Posterior

Bounds = Mapping[str, tuple[float | None, float | None]]


class Alternatives:
    """The part of `Problem` that has them."""

    _design: Design

    def sample(
        self,
        method: str = "auto",
        *,
        chains: int = 4,
        draws: int = 1000,
        warmup: int = 300,
        seed: int = 0,
        prior: Mapping[str, Any] | None = None,
        vcov: str | Vcov = "robust",
        moments: Sequence[Any] | None = None,
        progress: bool | None = None,
        start: Any = None,
        fixed: Mapping[str, float] | None = None,
        bounds: Bounds | None = None,
        weights: Any = None,
        starts: int | str | None = None,
        exact: bool = False,
        target_accept: float = 0.8,
        max_tree_depth: int = 8,
        checkpoint: str | os.PathLike | None = None,
    ) -> "Posterior":
        """Sample from prior × exp(−½·N·ḡ′Wḡ) by NUTS. Ctrl-C returns the draws so far, as not converged.

        Args:
            method: "cue", or fixed weights: those of the last step of "2s", "iterated" or "1s". "auto" is
                "cue" unless that objective's plateau would draw the chains away, and then "2s".
            chains, draws, warmup: How many chains, and how many draws each keeps and first discards.
            seed: The same seed gives the same draws.
            prior: `{label: NumPyro distribution}`. The defaults are wide, proper and printed in the summary.
            bounds: `{label: (low, high)}`. None keeps a default: each σ positive, and ρ in [0, 0.99].
            exact: Sample the linear parameters by NUTS too, rather than from their conditional distribution.
            target_accept: The acceptance rate that warm-up aims for. Raise it if trajectories diverge.
            max_tree_depth: A draw takes fewer than 2 ** max_tree_depth gradients.
            checkpoint: A file to save the chains to, and to resume from if it exists.

        The other arguments are those of `fit`, which first finds the optimum that the chains start around.
        """
        from admblp.estimation.sampling import sample
        from admblp.gmm.sampling.chains import Schedule
        from admblp.gmm.sampling.optimum import read_method

        schedule = Schedule(chains, draws, warmup, seed, target_accept, max_tree_depth)
        settings = Settings(
            read_method(method),
            read_weights(weights, bool(moments)),
            "auto",
            read_starts(starts, start),
            seed,
            progress,
            checkpoint,
        )
        options = Options(method, start, fixed, bounds, vcov, moments, "search", exact)
        return sample(design_for(self._design, vcov, start), options, settings, schedule, prior)

    def quasi_likelihood(
        self,
        method: str = "cue",
        *,
        vcov: str | Vcov = "robust",
        moments: Sequence[Any] | None = None,
        start: Any = None,
        fixed: Mapping[str, float] | None = None,
        weights: Any = None,
        exact: bool = False,
    ) -> "QuasiLikelihood":
        """−½·N·ḡ′Wḡ as a function of `{label: value}`, for `numpyro.factor` in a model of your own.

        The linear parameters are concentrated out unless `exact`. The optimum is found now: it is `.start`.
        """
        from admblp.estimation.sampling import quasi_likelihood

        settings = Settings(method, read_weights(weights, bool(moments)), progress=False)
        options = Options(method, start, fixed, None, vcov, moments, "search", exact)
        return quasi_likelihood(design_for(self._design, vcov, start), options, settings)

    def s_test(
        self,
        values: Mapping[str, float],
        *,
        vcov: str | Vcov = "robust",
        moments: Sequence[Any] | None = None,
        start: Any = None,
        fixed: Mapping[str, float] | None = None,
        starts: int | str | None = None,
    ) -> "ChiSquared":
        """Test `{label: value}` jointly with the moment conditions, however weak its instruments are.

        The other parameters are re-estimated, and each costs a degree of freedom. Options are those of `fit`.
        """
        from admblp.estimation.identification.weak import s_test

        return s_test(
            design_for(self._design, vcov, start),
            values,
            Options("cue", start, fixed, None, vcov, moments),
            read_starts(starts, start),
        )

    def s_set(
        self,
        label: str,
        level: float = 0.95,
        *,
        vcov: str | Vcov = "robust",
        moments: Sequence[Any] | None = None,
        start: Any = None,
        fixed: Mapping[str, float] | None = None,
        starts: int | str | None = None,
        progress: bool | None = None,
    ) -> "ConfidenceSet":
        """The values of one parameter that `s_test` accepts: intervals, which may be unbounded or none."""
        from admblp.estimation.identification.weak import s_set

        options = Options("cue", start, fixed, None, vcov, moments)
        return s_set(
            design_for(self._design, vcov, start), label, level, options, read_starts(starts, start), progress
        )

    def frac(
        self,
        *,
        correction: str | None = None,
        order: int = 2,
        iterate: bool = False,
        vcov: str | Vcov = "robust",
        rho: float | Mapping[str, float] | None = None,
        drop_negative: bool = True,
        three_stage: bool = False,
        replications: int = 100,
        seed: int = 0,
    ) -> "Frac":
        """Estimate the means and variances of tastes by a regression that approximates demand.

        Args:
            correction: None, which needs no draws and no compilation; or "inversion" or "bootstrap", which
                reduce the approximation's bias and take the distribution of tastes as the problem's.
            order: 2, or 3 for third moments too.
            iterate: Repeat the "inversion" correction until the estimates settle.
            vcov: "robust", "unadjusted" or `Vcov(cluster=...)`.
            rho: With nests, a value or `{label: value}` to hold. By default ρ is estimated.
            drop_negative: Whether to hold negative variances at zero and estimate again.
            three_stage: Whether to add the 3SLS step, for a balanced panel of many markets.
            replications: The number of samples for "bootstrap".
            seed: Seeds them.
        """
        from admblp.estimation.frac.estimator import frac

        return frac(
            self._design,
            correction,
            order,
            iterate,
            vcov,
            rho,
            drop_negative,
            three_stage,
            replications,
            seed,
        )
