"""Critical values of the effective F, from the limit of the Rivers-Vuong statistic under weak instruments.

There it is a′b / √(a′a + b′b + 2ρ·a′b), where a and b are normal vectors of length K with correlation ρ, and
2K·F / (1 − ρ²) is noncentral χ² (Duarte, Magnolfi, Sølvsten and Sullivan 2024).
"""

from functools import lru_cache

import numpy as np

from admblp.runtime.trees import Floats

# What a test at 5% must achieve: at most this size in the worst case, and this power in the best.
SIZE, POWER = 0.075, 0.95
DRAWS, NORMAL = 40_000, 1.959963984540054


@lru_cache(maxsize=4)
def _draws(count: int) -> tuple[Floats, ...]:
    """For independent u and e (K,): their first entries, and u′u, u′e and e′e (Bartlett 1933)."""
    rng = np.random.default_rng(0)
    u, e, along = rng.standard_normal((3, DRAWS))
    squares, rest = (2 * rng.standard_gamma(max(count - k, 0) / 2, DRAWS) for k in (1, 2))
    along = along * (count > 1)
    return u, e, u * u + squares, u * e + np.sqrt(squares) * along, e * e + along**2 + rest


class _Limit:
    """The statistic's limit, where the means of a and b lie along the first axis."""

    def __init__(self, count: int, rho: float) -> None:
        (u, e, uu, ue, ee), free = _draws(count), np.sqrt(1 - rho**2)
        self.rho, self.u, self.v, self.uv = rho, u, rho * u + free * e, rho * uu + free * ue
        self.squares = (1 + rho**2) * uu + 2 * rho * free * ue + free**2 * ee

    def rejections(self, a: float, b: float) -> float:
        cross = a * b + a * self.v + b * self.u + self.uv
        squares = a * a + b * b + 2 * a * self.u + 2 * b * self.v + self.squares
        return np.count_nonzero(cross**2 > NORMAL**2 * (squares + 2 * self.rho * cross)) / DRAWS


def _for_size(count: int, rho: float) -> float | None:
    """The noncentrality beyond which a true hypothesis is seldom rejected; None if that is so at any."""
    limit, means = _Limit(count, rho), np.geomspace(0.3, 20 + 4 * count, 24)
    later = 0.0
    for k in reversed(range(len(means) - 1)):
        if (rate := limit.rejections(0.0, means[k])) > SIZE:
            later = later or limit.rejections(0.0, means[k + 1])
            return float(np.interp(SIZE, [later, rate], means[[k + 1, k]]) ** 2 / (1 - rho**2))
        later = rate
    return None


def _for_power(count: int, rho: float) -> float:
    """The noncentrality from which a false one is nearly always rejected, where the means are equal."""
    limit, low, high = _Limit(count, rho), 0.0, 12 + 2 * count**0.5
    for _ in range(10):
        mean = (middle := (low + high) / 2) * np.sqrt((1 + rho) / 2)
        low, high = (low, middle) if limit.rejections(mean, mean) >= POWER else (middle, high)
    return ((low + high) / 2) ** 2


def critical_values(count: int, rho: float) -> tuple[float, float]:
    """With K instruments, the F above which they are strong for size and for power, with 95% confidence."""
    from scipy.special import chndtrix

    rho = min(abs(rho), 1 - 1e-9)

    def critical(noncentrality: float | None) -> float:
        if noncentrality is None:
            return 0.0
        dof = 2 * count
        # Far out the quantile is slow to compute, and the distribution is normal.
        normal = dof + noncentrality + 1.6448536 * np.sqrt(2 * dof + 4 * noncentrality)
        quantile = normal if noncentrality > 1e4 else chndtrix(0.95, dof, noncentrality)
        return float((1 - rho**2) * quantile / dof)

    return critical(_for_size(count, rho)), critical(_for_power(count, rho))
