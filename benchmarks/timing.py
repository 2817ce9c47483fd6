"""Running each measurement in a new process, with an empty compilation cache unless one is given."""

import importlib
import json
import os
import subprocess
import sys
import time
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parent.parent
_THREADS = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS")


def environment(threads: int | None = None, cache: str | None = None) -> dict[str, str]:
    """This process's environment, with these BLAS threads and this compilation cache instead of its own."""
    dropped = (*_THREADS, "JAX_COMPILATION_CACHE_DIR", "PYTHONDONTWRITEBYTECODE")
    kept = {name: value for name, value in os.environ.items() if name not in dropped}
    kept |= dict.fromkeys(_THREADS, str(threads)) if threads else {}
    return kept | {"ADMBLP_CACHE": cache or "off"}


def apart(
    target: str,
    *arguments: Any,
    threads: int | None = None,
    cores: int | None = None,
    python: str = sys.executable,
) -> Any:
    """Call `module:function` in a new process, on so many cores, and return its result."""
    command = [python, "-m", "benchmarks.timing", target, json.dumps([arguments, cores])]
    done = subprocess.run(command, env=environment(threads), cwd=ROOT, stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def jax_version() -> str:
    return version("jax")


def seconds(function: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """The median time of some calls, and the last result."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - start)
    return sorted(times)[len(times) // 2], result


if __name__ == "__main__":
    module, name = sys.argv[1].split(":")
    values, count = json.loads(sys.argv[2])
    if count:
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:count])
    print(json.dumps(getattr(importlib.import_module(module), name)(*values)))
