"""The quasi-likelihood when the moments' covariance is itself an estimate from few clusters or draws.

Averaging the normal over that error gives Student's t, with the scale and the degrees of freedom of the
optimum's corrected intervals (Hwang 2021). Of its parameters, F are sampled and the rest concentrated out.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from admblp.gmm.reference import Reference

# With this many degrees of freedom the t is the normal, so that one program serves both.
NORMAL = 1e14


class Tails(NamedTuple):
    """exp(−Q/2) becomes (1 + e/ν)^−(ν + F)/2, where e is Q's excess over its minimum, deflated."""

    least: Any  # () the objective Q at the optimum
    inflation: Any  # ()
    dof: Any  # () ν
    size: Any  # () F

    @classmethod
    def of(cls, reference: Reference, least: float, size: int) -> "Tails":
        return cls(*map(np.float64, (least, reference.inflation, min(reference.dof, NORMAL), size)))

    def _excess(self, objective: Any) -> Any:
        return (objective - self.least) / (self.inflation * self.dof)

    def half(self, objective: Any) -> Array:
        """() minus the log likelihood, which in a large sample is half the `objective`."""
        excess = self._excess(objective)
        # Below the optimum's value it goes on in a straight line, as the logarithm has a pole there.
        bent = jnp.log1p(jnp.maximum(excess, 0.0)) + jnp.minimum(excess, 0.0)
        return (self.least + (self.dof + self.size) * bent) / 2

    def rate(self, objective: Array) -> Array:
        """() the derivative of `half` in half the objective."""
        return (1 + self.size / self.dof) / (self.inflation * (1 + jnp.maximum(self._excess(objective), 0.0)))

    def stretch(self, objective: Array, key: Array) -> Array:
        """() a random factor that turns a normal draw of the concentrated parameters into their t."""
        dof = self.dof + self.size
        return (self.rate(objective) * jax.random.chisquare(key, dof) / dof) ** -0.5
