"""Refusing at once a job that cannot fit in memory."""

import os
from contextlib import suppress
from pathlib import Path
from typing import Any

from admblp.errors import ModelError
from admblp.runtime.blocks import Plan

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available(device: Any = None) -> float:
    """The bytes that a device has; by default the host, within any limit on its container."""
    if device is not None and device.platform != "cpu":
        return (device.memory_stats() or {}).get("bytes_limit", float("inf"))
    limits = [float("inf")]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


def require(needed: float, limit: float, what: str, remedy: str) -> None:
    """Raise an error unless `needed` bytes fit."""
    if needed > limit:
        raise ModelError(
            f"{what} would need about {needed / 1e9:,.3g} GB of memory, and {limit / 1e9:,.3g} GB is "
            f"available. {remedy}"
        )


def fit_bytes(plan: Plan, directions: int, columns: int, traits: int, pairs: bool, nested: bool) -> float:
    """Roughly the bytes that one device holds to evaluate the moments and their Jacobian.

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
    return 8.0 * (working + kept)


def require_fit(plan: Plan, needed: float, gigabytes: float | None) -> None:
    """Raise an error unless each device of the plan can hold `needed` bytes."""
    local = [device for device in plan.devices if device.process_index == plan.devices[0].process_index]
    # CPU devices share the host's memory.
    total = needed * (len(local) if local[0].platform == "cpu" else 1)
    largest = max(plan.classes, key=lambda size: size.products * size.agents)
    require(
        total,
        gigabytes * 1e9 if gigabytes else available(local[0] if len(local) == len(plan.devices) else None),
        f"This fit, whose largest markets have up to {largest.products:,} products and {largest.agents:,} "
        "agents,",
        "Use fewer draws, or fewer devices or a smaller chunk in admblp.Compute, or a larger machine.",
    )
