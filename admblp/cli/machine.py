"""The machine that a command runs on: its devices, and where it keeps compiled programs."""

import os
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from admblp.runtime import cache
from admblp.runtime.devices import Compute, device_bytes


def choose_compute(options: Mapping[str, Any]) -> Compute:
    """The devices that the `[compute]` options ask for. Absent ones are refused now, before any work."""
    device = options.get("device") or os.environ.get("ADMBLP_DEVICE") or None
    compute = Compute(device, **{key: value for key, value in options.items() if key != "device"})
    if device == "cpu":
        # Otherwise JAX would claim the memory of any GPU as well.
        jax.config.update("jax_platforms", "cpu")
    compute.choose(0)
    return compute


def describe_devices(compute: Compute) -> dict[str, Any]:
    """What JAX found, and whether each device computes in float64."""
    devices = []
    for device in jax.local_devices(backend=compute.platform):
        # Single precision rounds this sum to one.
        total = jax.device_put(np.ones(1), device) + 2.0**-40
        limit = device_bytes(device)
        devices.append(
            {
                "name": f"{device.platform}:{device.id}",
                "kind": device.device_kind,
                "gigabytes": limit and round(limit / 1e9, 1),
                "float64": bool(np.asarray(total)[0] == 1 + 2.0**-40),
            }
        )
    return {
        "jax": jax.__version__,
        "platform": compute.platform or jax.default_backend(),
        "float64": all(device["float64"] for device in devices),
        "devices": devices,
        "cache": str(cache.folder() or jax.config.jax_compilation_cache_dir or "") or None,  # type: ignore[attr-defined]
    }


def devices_text(found: Mapping[str, Any]) -> str:
    """`describe_devices` for a reader."""
    count = len(found["devices"])
    lines = [f"JAX {found['jax']} found {count} {found['platform'].upper()} device{'s' * (count > 1)}:"]
    for device in found["devices"]:
        facts = [device["kind"]] * (device["kind"] != "cpu")
        facts += [f"{device['gigabytes']} GB"] * bool(device["gigabytes"])
        facts += ["float64 works" if device["float64"] else "float64 DOES NOT WORK"]
        lines.append(f"  {device['name']}  {', '.join(facts)}")
    return "\n".join([*lines, f"Compilation cache: {found['cache'] or 'none'}"])
