"""The algebra of rows: given δ and costs, the linear equations' coefficients, errors and moments."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from jax import Array

from admblp.design.linear.equations import PaddedEquation
from admblp.estimation.protocol import Added
from admblp.gmm.moments import Linear, Sample, Spread, Weighting, concentrate
from admblp.runtime.arrays.namespace import xp
from admblp.runtime.trees import Codes


class Regressions(NamedTuple):
    """Demand's equation, supply's, or both. `coefficients` (L,) count demand's and then supply's."""

    sides: Sequence[PaddedEquation]
    outcomes: Sequence[Array]  # (rows,) each one's left side
    sample: Sample
    unadjusted: bool
    phi: Array | None = None  # (2, 2) under timing assumptions

    def _parts(self, coefficients: Array) -> Iterator[tuple[PaddedEquation, Array, Array]]:
        width = self.sides[0].x.shape[1]
        return zip(self.sides, self.outcomes, (coefficients[:width], coefficients[width:]), strict=False)

    def errors(self, coefficients: Array) -> list[Array]:
        """ξ and ω, each (rows,)."""
        return [side.effects.demean(y) - side.x @ own for side, y, own in self._parts(coefficients)]

    def mean(self, coefficients: Array) -> Array:
        """(M,) the instruments' moments. They are linear, so the same gives derivatives (M, P)."""
        # Z has the effects absorbed already, so no derivative has to pass through absorbing them.
        parts, count, total = self._parts(coefficients), self.sample.count, self.sample.peers.total
        if self.phi is None:
            return xp.concatenate([total(side.z.T @ y) / count - side.slope @ own for side, y, own in parts])
        blocks = self._blocks([y - side.x @ own for side, y, own in parts])
        return xp.concatenate([z.T @ residuals / count for z, residuals in blocks])

    def _blocks(self, errors: Sequence[Array]) -> Iterator[tuple[Array, Array]]:
        """Each block of instruments, and what they multiply given the errors: (rows,) or (rows, P) alike."""
        for row, (side, own) in enumerate(zip(self.sides, errors, strict=True)):
            if side.lags is None or self.phi is None:
                yield side.z, own
                continue
            columns = [error[:, None] if error.ndim == 1 else error for error in errors]
            predicted: Any = sum(self.phi[row, k] * error for k, error in enumerate(columns))
            for block, residuals in side.lags.residuals(columns[row], predicted):
                yield side.z[:, block], residuals.reshape(own.shape)

    def _slope(self) -> Array:
        """(M, L) minus the moments' derivatives in the coefficients."""
        if self.phi is None:
            return xp.block_diag(*(side.slope for side in self.sides))
        size = sum(side.x.shape[1] for side in self.sides)
        nothing = [xp.zeros((len(side.x), size)) for side in self.sides]
        return self._replace(outcomes=nothing).mean(-xp.eye(size))

    def spread(
        self, errors: Sequence[Array], rows: Sequence[Any], surveys: Sequence[Added]
    ) -> tuple[Spread, Array]:
        """N·Var(ḡ) (M, M) from the products, with further `rows` of moments, and from surveys."""
        count, pairs = self.sample.count, list(zip(self.sides, errors, strict=True))
        if self.unadjusted:
            mask, total = self.sample.mask, self.sample.peers.total
            centred = [(side.z, mask * (error - total(error.sum()) / count)) for side, error in pairs]
            matrix = xp.block([[total(a @ b) * total(z.T @ y) for y, b in centred] for z, a in centred])
            spread = Spread(matrix / count**2)
        else:
            spread = self.sample.spread(
                xp.hstack([*(z * own[:, None] for z, own in self._blocks(errors)), *rows])
            )
        if not surveys:
            return spread, xp.zeros_like(spread.centred)
        survey = xp.block_diag(xp.zeros_like(spread.centred), *(count * part.variance for part in surveys))  # type: ignore[operator]
        spare = (0, len(survey) - len(spread.centred))
        parts = None if spread.parts is None else xp.pad(spread.parts, ((0, 0), spare, spare))
        return Spread(xp.pad(spread.centred, spare), spread.rows, parts), survey

    def concentrate(
        self, known: Array, hidden: Codes, weighting: Weighting, surveys: Sequence[Added] = ()
    ) -> Linear:
        """The coefficients at the positions `hidden`, given `known` (L,), which is zero there."""
        means: Any = [self.mean(known), *(part.mean for part in surveys)]
        intercept, slope = xp.concatenate(means), self._slope()[:, hidden]

        def covariance(values: Array) -> Array:
            spread, survey = self.spread(self.errors(xp.put(known, hidden, values)), (), surveys)
            return spread.centred + survey

        slope = xp.concatenate([slope, xp.zeros((len(intercept) - len(slope), len(hidden)))])
        return concentrate(intercept, slope, weighting, covariance)
