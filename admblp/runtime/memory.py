"""Refusing at once a job that cannot fit in memory."""

from typing import Any

from admblp.errors import ModelError
from admblp.runtime import host
from admblp.runtime.blocks import Plan
from admblp.runtime.devices import device_bytes


def available(device: Any = None) -> float:
    """The bytes that a device has; by default the host, within any limit on its container."""
    if device is not None and device.platform != "cpu":
        return device_bytes(device) or float("inf")
    return host.memory()


def require(needed: float, limit: float, what: str, remedy: str) -> None:
    """Raise an error unless `needed` bytes fit."""
    if needed > limit:
        raise ModelError(
            f"{what} would need about {needed / 1e9:,.3g} GB of memory, and {limit / 1e9:,.3g} GB is "
            f"available. {remedy}"
        )


def fit_bytes(
    plan: Plan, directions: int, columns: int, traits: int, pairs: bool, nested: bool
) -> tuple[float, float]:
    """Roughly the bytes that the moments and their Jacobian take: for one chunk, and for all the rows.

    Args:
        directions: How many parameters are searched.
        columns: How many numbers are kept for each product.
        traits: How many are kept for each agent of each market.
        pairs: Whether there are markups, which take a products-by-products matrix.
        nested: Whether there are nests, which take one for each direction too.
    """

    def chunk(products: int, agents: int) -> int:
        side = products if pairs or nested else min(products, agents)
        cells = products * agents * (4 + 2 * directions * (pairs or nested))
        return cells + side**2 * (3 + directions * (pairs and nested))

    working = max(size.chunk * chunk(size.products, size.agents) for size in plan.classes)
    kept = sum(size.markets * (size.products * columns + size.agents * traits) for size in plan.classes)
    return 8.0 * working, 8.0 * kept


def require_fit(plan: Plan, working: float, kept: float, repeated: float, gigabytes: float | None) -> None:
    """Raise an error unless there is room for the bytes of `fit_bytes`.

    `repeated` is the part of `kept` that every device computes for itself, as in a whole program.
    """
    local = plan.local_devices
    # CPU devices share the host's memory, and one copy of the data.
    sharing = len(local) if local[0].platform == "cpu" else 1
    largest = max(plan.classes, key=lambda size: size.products * size.agents)
    require(
        kept + sharing * working + (sharing - 1) * repeated,
        gigabytes * 1e9 if gigabytes else min(map(available, local)),
        f"This fit, whose largest markets have up to {largest.products:,} products and {largest.agents:,} "
        "agents,",
        "Use fewer draws, or fewer devices or a smaller chunk in admblp.Compute, or a larger machine.",
    )
