"""Which devices do the work, and in what portions."""

import numbers
import os
import re
import sys
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass
from functools import cache
from typing import Any

import jax

from admblp.errors import ModelError, require_choice
from admblp.runtime import host

# Products times agents in one chunk: a few arrays of this size fit a core's cache.
CPU_CHUNK_CELLS = 50_000
# Below this many, a second device costs more than it saves.
SHARDING_CELLS = 300_000
# Taken for a GPU that does not tell its memory.
UNKNOWN_GPU_BYTES = 4e9
_COUNT_FLAG = "--xla_force_host_platform_device_count"
# Tells a child process, which may have other cores, that the flag it inherits is not the user's.
_OUR_FLAG = "ADMBLP_DEFAULT_XLA_FLAG"


def use_every_core() -> None:
    """Make each CPU core a JAX device, unless the user has chosen otherwise or JAX has already started.

    XLA's flag is the weakest way to say so: JAX's own setting overrides it, and NumPyro's replaces it.
    """
    flags = os.environ.get("XLA_FLAGS", "")
    if ours := os.environ.get(_OUR_FLAG):
        flags = re.sub(rf"{re.escape(ours)}(\s+|$)", "", flags)
    if jax.config.jax_num_cpu_devices < 0 and _COUNT_FLAG not in flags:  # type: ignore[attr-defined]
        # XLA takes flags that do not start with a dash for the name of a file.
        if flags.strip()[:1] not in ("", "-"):
            with suppress(RuntimeError):
                jax.config.update("jax_num_cpu_devices", host.cores())
            return
        os.environ[_OUR_FLAG] = flag = f"{_COUNT_FLAG}={host.cores()}"
        os.environ["XLA_FLAGS"] = f"{flag} {flags}".strip()


def require_float64() -> None:
    """Raise an error if JAX has been put back to single precision."""
    if not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        raise ModelError(
            "JAX's float64 has been switched off since admblp was imported, and single precision changes "
            "the estimates. Switch it on again: jax.config.update('jax_enable_x64', True)."
        )


def device_bytes(device: Any) -> float | None:
    """The memory of one of this process's GPUs, if it tells."""
    with suppress(RuntimeError):
        return (device.memory_stats() or {}).get("bytes_limit")
    return None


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

    def choose(self, cells: int, local: bool = False) -> tuple[Any, ...]:
        """The devices for so many products times agents: any process's, or if `local` this one's."""
        try:
            found = jax.devices(self.platform)
        except RuntimeError as error:
            if self.platform != "gpu":
                raise ModelError(
                    f"JAX could not start its devices: {str(error).rstrip('.')}. Mend its installation, or "
                    "set the environment variable JAX_PLATFORMS=cpu."
                ) from None
            raise ModelError(
                "A GPU was asked for, but JAX found none. Install JAX's wheels for it (pip install "
                "'jax[cuda13]', 'jax[cuda12]' for a V100 or P100, or those for ROCm), start a container "
                "with --gpus all, or ask for the CPU."
            ) from None
        if self.devices is not None and self.devices > len(found):
            raise ModelError(
                f"{self.devices} devices were asked for, but JAX found {len(found)}. Ask for fewer."
            )
        if jax.process_count() > 1:
            return tuple(own for own in found if not local or own.process_index == jax.process_index())
        return tuple(found[: self.devices or max(1, 2 * cells // SHARDING_CELLS)])

    def spare_threads(self, used: tuple[Any, ...]) -> int:
        """How many searches may run side by side on a problem that occupies these devices."""
        alone = len(used) == 1 and used[0].platform == "cpu" and self.devices is None
        return len(jax.local_devices(backend="cpu")) if alone and jax.process_count() == 1 else 1

    def chunk_markets(self, devices: tuple[Any, ...], products: int, agents: int) -> int:
        """How many markets of this size fit a core's cache or a GPU's memory."""
        if devices[0].platform == "cpu":
            return max(1, CPU_CHUNK_CELLS // (products * agents))
        own = [device for device in devices if device.process_index == jax.process_index()]
        limit = self.memory * 1e9 if self.memory else min(device_bytes(d) or UNKNOWN_GPU_BYTES for d in own)
        # Derivatives in a few dozen directions hold a few hundred arrays of products by agents, and for
        # markups and nests of products by products.
        return max(1, int(limit / (8 * 400)) // (products * max(products, agents)))
