"""Which devices do the work, and in what portions."""

import numbers
import os
import sys
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass
from functools import cache
from typing import Any

import jax

from admblp.errors import ModelError, require_choice

# Products times agents in one chunk: a few arrays of this size fit a core's cache.
CPU_CHUNK_CELLS = 50_000
# Below this many, a second device costs more than it saves.
SHARDING_CELLS = 300_000


def use_every_core() -> None:
    """Make each CPU core a JAX device, unless the user has chosen otherwise or JAX has already started."""
    if jax.config.jax_num_cpu_devices < 0 and "device_count" not in os.environ.get("XLA_FLAGS", ""):  # type: ignore[attr-defined]
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        with suppress(RuntimeError):
            jax.config.update("jax_num_cpu_devices", cores or 1)


@cache
def _blas(with_scipy: bool) -> Any:
    """The BLAS libraries that are loaded. JAX loads SciPy's when it first compiles a call to LAPACK."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def one_blas_thread() -> AbstractContextManager:
    """Keep BLAS from competing with the devices for cores, which doubles the time of a fit with supply."""
    return _blas("scipy.linalg" in sys.modules).limit(limits=1, user_api="blas")


@dataclass(frozen=True)
class Compute:
    """Where and how markets are computed. No choice here changes the estimates.

    Attributes:
        platform: "cpu" or "gpu". Default: JAX's choice. Asking for one that is absent is an error.
        devices: How many devices share the markets. Default: all, unless the problem is small.
        chunk: How many markets are computed at once. Default: what fits a CPU's cache or a GPU's memory.
        memory: The gigabytes that a job may use. Default: what the device has.
    """

    platform: str | None = None
    devices: int | None = None
    chunk: int | None = None
    memory: float | None = None

    def __post_init__(self) -> None:
        if self.platform is not None:
            require_choice("platform", self.platform, ["cpu", "gpu"])
        if self.memory is not None and not (isinstance(self.memory, numbers.Real) and self.memory > 0):
            raise ModelError(f"Compute's memory must be a positive number of gigabytes, not {self.memory!r}.")
        for name in ("devices", "chunk"):
            if (value := getattr(self, name)) is not None and not (
                isinstance(value, numbers.Integral) and int(value) > 0
            ):
                raise ModelError(f"Compute's {name} must be a whole number of at least 1, not {value!r}.")

    def choose(self, cells: int) -> tuple[Any, ...]:
        """The devices for a problem with this many products times agents."""
        try:
            found = jax.devices(self.platform)
        except RuntimeError:
            raise ModelError(
                f"A {str(self.platform).upper()} was asked for, but JAX found none. Install JAX's CUDA "
                "wheels (pip install 'jax[cuda13]'), start a container with --gpus all, or ask for the CPU."
            ) from None
        if self.devices is not None and self.devices > len(found):
            raise ModelError(
                f"{self.devices} devices were asked for, but JAX found {len(found)}. Ask for fewer."
            )
        if jax.process_count() > 1:
            return tuple(found)
        return tuple(found[: self.devices or max(1, 2 * cells // SHARDING_CELLS)])

    def spare_threads(self, used: tuple[Any, ...]) -> int:
        """How many searches may run side by side on a problem that occupies these devices."""
        alone = len(used) == 1 and used[0].platform == "cpu" and self.devices is None
        return len(jax.local_devices(backend="cpu")) if alone else 1

    def chunk_cells(self, device: Any) -> int:
        """How many products times agents to compute at once."""
        if device.platform == "cpu":
            return CPU_CHUNK_CELLS
        # Derivatives in a few dozen directions hold a few hundred arrays of this size.
        return int((self.memory * 1e9 if self.memory else device.memory_stats()["bytes_limit"]) / (8 * 400))
