"""Compiled programs kept on disk between processes.

This is apart from JAX's own cache, which is neither written atomically nor repaired, and whose settings are
the user's. An entry is found by the program's whole text, so it cannot be stale. Any trouble with the folder
or with an entry costs a compilation and nothing else.
"""

import hashlib
import os
import platform
import zlib
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax
import numpy as np

from admblp.errors import ModelError
from admblp.runtime.checkpoints import atomic

MEGABYTES = 500.0
SUFFIX = ".program"
# JAX goes on using a folder that was once named, and a program from there is written again without its code.
_theirs: set[str] = set()


def folder() -> Path | None:
    """Where programs are kept; None if that is switched off, or if the user has set up JAX's cache."""
    config: Any = jax.config
    if config.jax_compilation_cache_dir is not None:
        _theirs.add(config.jax_compilation_cache_dir)
    chosen = os.environ.get("ADMBLP_CACHE", "")
    if chosen.lower() in ("off", "0", "false", "no") or not _limit():
        return None
    if _theirs or not config.jax_enable_compilation_cache:
        return None
    import platformdirs

    try:
        path = (
            Path(chosen).expanduser()
            if chosen
            else platformdirs.user_cache_path("admblp", False) / "programs"
        )
        path.mkdir(0o700, parents=True, exist_ok=True)
        status = path.stat()
    except (OSError, RuntimeError):
        return None
    # Whoever can write programs here can run code, so the folder must be the user's alone.
    shared = hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o002)
    return None if shared else path


def _limit() -> float:
    given = os.environ.get("ADMBLP_CACHE_MB") or MEGABYTES
    try:
        return 1e6 * max(float(given), 0.0)
    except ValueError:
        raise ModelError(f"ADMBLP_CACHE_MB must be a number of megabytes, not {given!r}.") from None


def executable(lowered: Any, options: dict[str, Any], devices: list[Any]) -> Any:
    """A lowered program for these devices, compiled now or by an earlier process."""
    if jax.process_count() > 1 or (place := folder()) is None:
        return lowered.compile(options)
    from jax.experimental import serialize_executable

    path = place / (_key(lowered, options, devices) + SUFFIX)
    # The libraries raise errors of many types on what they cannot read or write.
    with suppress(Exception):
        entry = path.read_bytes()
        if hashlib.sha256(entry[32:]).digest() == entry[:32]:
            program = zlib.decompress(entry[32:])
            found = serialize_executable.deserialize_and_load(
                program, lowered.in_tree, lowered.out_tree, devices[0].platform, devices
            )
            with suppress(OSError):
                path.touch()
            return found
    found = lowered.compile(options)
    with suppress(Exception):
        entry = zlib.compress(serialize_executable.serialize(found)[0], 1)
        with atomic(path) as file:
            file.write(hashlib.sha256(entry).digest() + entry)
        _trim(place)
    return found


def _key(lowered: Any, options: dict[str, Any], devices: list[Any]) -> str:
    # Machine code is for one kind of processor, and home folders are shared between machines.
    processor = (platform.machine(), sorted(np._core._multiarray_umath.__cpu_features__.items()))  # type: ignore[attr-defined]
    hardware = [(device.id, device.device_kind, device.client.platform_version) for device in devices]
    # The text leaves out unused arguments, which the entry has to know.
    arguments = [(own.shape, str(own.dtype)) for own in jax.tree.leaves(lowered.args_info)]
    kept = sorted(lowered._lowering.compile_args.get("kept_var_idx", ()))
    setting = (jax.__version__, jax.lib.__version__, os.environ.get("XLA_FLAGS"), sorted(options.items()))
    return hashlib.sha256(
        repr((lowered.as_text(), arguments, kept, processor, hardware, setting)).encode()
    ).hexdigest()


def _trim(place: Path) -> None:
    """Remove the entries that were used longest ago, until the rest are within the limit."""
    entries = [(path.stat(), path) for path in place.iterdir() if SUFFIX in path.suffixes]
    room = _limit()
    for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
        if (room := room - status.st_size) < 0:
            path.unlink(missing_ok=True)
