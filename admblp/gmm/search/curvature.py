"""Each residual's second derivatives, learnt from the Jacobians that a search computes anyway.

A search that knows them follows curved valleys, and converges fast even where residuals are large. All is
in the n free parameters, each divided by its scale.
"""

import numpy as np

from admblp.gmm.objectives import Point
from admblp.gmm.search.factor import ZERO
from admblp.gmm.search.space import Space
from admblp.runtime.trees import Floats

# The most second derivatives that are kept. Beyond it, residuals count as linear in the later parameters.
LARGEST = 1_000_000
# A Jacobian this many strides away counts for as much as what is known beforehand.
MEMORY = 1.4
# How far a Cholesky factor's derivatives may be from those of a function of LL′, relatively.
ROTATION = 0.003


class Curvature:
    """Second derivatives in the first b free parameters: a `known` part, and in `tensor` (M, b, b) the whole.

    The known part is that of residuals which are linear in LL′. It makes a search in standard deviations
    one in variances, whose derivatives do not vanish at zero.
    """

    def __init__(self, point: Point, space: Space) -> None:
        size, factor = len(point.residuals), space.factor
        self.space, self.free = space, np.flatnonzero(space.free)
        self.scale = space.scale[self.free]
        self.bent = self.free[: max(int(np.sqrt(LARGEST / max(size, 1))), len(factor.entries))]
        self.slopes = np.zeros((size, len(factor.entries)))  # the derivatives in LL′
        self.units = space.scale[factor.diagonal][factor.rows]
        moving = space.free[factor.entries]
        self.places = np.searchsorted(self.free, factor.entries[moving])
        ratio = (space.scale[factor.entries] / self.units)[moving]
        self.products = factor.products[:, moving][:, :, moving] * np.outer(ratio, ratio)
        self.tensor = self.known = self._known(point)
        self.seen = [self._sight(point)]

    def jacobian(self, point: Point) -> Floats:
        """(M, n)."""
        return point.slopes.residuals[:, self.free] * self.scale

    def _sight(self, point: Point) -> tuple[Floats, Floats]:
        scale = self.scale[: len(self.bent)]
        return point.x[self.bent] / scale, point.slopes.residuals[:, self.bent] * scale

    def _known(self, point: Point) -> Floats:
        factor, known = self.space.factor, np.zeros((len(self.slopes), *(len(self.bent),) * 2))
        if not len(self.places):
            return known
        chain = factor.products @ (point.x[factor.entries] / self.units)
        miss = point.slopes.residuals[:, factor.entries] * self.units - self.slopes @ chain
        # Where L is too near singular to tell, what was found before stands.
        noise = 3 * factor.asymmetry[factor.columns] + ZERO / 100
        if factor.correlated:
            noise = noise + ROTATION * np.linalg.norm(chain, axis=0)
            left, values, right = np.linalg.svd(chain / noise)
            self.slopes = self.slopes + miss / noise @ (right.T * (values / (1 + values**2))) @ left.T
        else:
            self.slopes = self.slopes + miss * (chain.diagonal() / (noise**2 + chain.diagonal() ** 2))
        known[:, self.places[:, None], self.places] = (
            self.slopes @ self.products.transpose(1, 0, 2)
        ).transpose(1, 0, 2)
        return known

    def remember(self, point: Point) -> None:
        self.seen = [*self.seen[-2 * len(self.bent) - 4 :], self._sight(point)]

    def centre(self, point: Point) -> None:
        """Fit the second derivatives at `point` to the Jacobians remembered, trusting nearer ones more."""
        self.known, (place, jacobian) = self._known(point), self._sight(point)
        places, jacobians = map(np.array, zip(*self.seen, strict=True))
        stride = self.space.strides(point.x)[self.bent] / self.scale[: len(place)]
        misses = ((jacobians - jacobian).transpose(1, 2, 0) - self.known @ (places - place).T) * stride[
            :, None
        ]
        steps = (places - place) / stride
        squares = np.einsum("hb,hb->h", steps, steps)
        weighted = steps * (MEMORY**4 / (squares + 1e-16) / (squares + 1e-6) ** 2)[:, None]
        # Least squares over symmetric matrices is a Lyapunov equation, which this basis makes diagonal.
        values, vectors = np.linalg.eigh(steps.T @ weighted)
        values, cross = np.abs(values) + 1, vectors.T @ (misses @ (weighted @ vectors))
        back = vectors / stride[:, None]
        self.tensor = (
            self.known + back @ ((cross + cross.transpose(0, 2, 1)) / (values + values[:, None])) @ back.T
        )

    def second(self, point: Point, known: bool = False) -> Floats:
        """(P, P) half the objective's Hessian less J′J in the parameters' own units, or its `known` part."""
        term, scale = np.zeros((len(point.x),) * 2), self.scale[: len(self.bent)]
        own = np.einsum("m,mab->ab", point.residuals, self.known if known else self.tensor)
        term[self.bent[:, None], self.bent] = own / scale / scale[:, None]
        return term

    def reweigh(self, old: Point, new: Point) -> None:
        """Carry over to other fixed weights, under which the point `old` is `new`."""
        linear, root = new.moments.linear, np.linalg.cholesky(old.inverse)
        change = np.linalg.solve(
            np.linalg.cholesky(new.inverse), root - linear.slope @ (linear.equations @ root)
        )
        self.seen = [(place, change @ jacobian) for place, jacobian in self.seen]
        self.slopes = change @ self.slopes
        self.centre(new)

    def mirror(self, signs: Floats, point: Point) -> None:
        """Carry over to `point`, the image of the last one under these `signs` (P,)."""
        self.seen = [(place * signs[self.bent], jacobian * signs[self.bent]) for place, jacobian in self.seen]
        self.centre(point)
