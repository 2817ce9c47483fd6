import contextlib
import logging
import os
import signal

# Matrices here are small, and tests run in several processes.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax
import pytest
from hypothesis import settings

# Sharding is tested with two devices on any machine.
jax.config.update("jax_num_cpu_devices", 2)

import admblp  # noqa: E402, F401
from benchmarks import models  # noqa: E402

# A shell's background jobs ignore Ctrl-C, which some tests send.
with contextlib.suppress(ValueError):
    signal.signal(signal.SIGINT, signal.default_int_handler)

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def shared_compilations(tmp_path_factory):
    """One compilation cache for all the processes of a run, new unless the caller names one."""
    if not jax.config.jax_compilation_cache_dir:
        base = tmp_path_factory.getbasetemp()
        folder = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "compilations"
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


@pytest.fixture(scope="session")
def nevo_problem():
    return models.nevo_problem()


@pytest.fixture
def compilations():
    """A context manager that lists the programs that are compiled, or fetched from a cache, inside it."""

    @contextlib.contextmanager
    def watch():
        seen = []
        handler, logger = logging.Handler(), logging.getLogger("jax")
        handler.emit = lambda record: seen.extend(
            [record.getMessage()[:60]] * record.getMessage().startswith("Compiling")
        )
        others, logger.handlers = logger.handlers, [handler]
        try:
            with jax.log_compiles():
                yield seen
        finally:
            logger.handlers = others

    return watch
