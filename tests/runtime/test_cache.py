"""The cache of compiled programs on disk. Whatever goes wrong with it costs only a compilation."""

import os

import jax
import numpy as np
import pytest
from jax.experimental.compilation_cache import compilation_cache

import admblp
from admblp.runtime import cache, compiling, kernels
from tests.support.nested import LINEAR, panel


@pytest.fixture
def folder(tmp_path, monkeypatch):
    theirs = jax.config.jax_compilation_cache_dir
    jax.config.update("jax_compilation_cache_dir", None)
    compilation_cache.reset_cache()
    monkeypatch.setattr(cache, "_theirs", set())
    monkeypatch.setenv("ADMBLP_CACHE", str(tmp_path / "programs"))
    yield tmp_path / "programs"
    jax.config.update("jax_compilation_cache_dir", theirs)
    compilation_cache.reset_cache()


@pytest.fixture
def built(monkeypatch):
    """The programs that XLA is asked for."""
    compiling.compiler_options("cpu", True)
    seen, plain = [], jax.stages.Lowered.compile
    monkeypatch.setattr(jax.stages.Lowered, "compile", lambda *given: seen.append(1) or plain(*given))
    return seen


def times(factor):
    """A new function each time, as in a new process."""
    return float(compiling.compiled(lambda x, unused: {"y": factor * x.sum()})(np.arange(3.0), 1.0)["y"])


def test_a_program_is_compiled_once_and_another_is_not_taken_for_it(folder, built):
    assert [times(2), times(2), times(3), times(2)] == [6, 6, 9, 6]
    assert len(built) == len(list(folder.iterdir())) == 2
    assert jax.config.jax_compilation_cache_dir is None


def test_a_fit_from_the_cache_is_the_same(folder, built):
    def fit():
        kernels._kernel.cache_clear()
        return admblp.Problem(panel(sigma=1.0), linear=LINEAR, random="x").fit().params.tolist()

    first, count = fit(), len(built)
    assert fit() == first and len(built) == count > 0


@pytest.mark.parametrize(
    "damage", [lambda data: data[: len(data) // 2], lambda data: b"", lambda data: data[::-1]]
)
def test_a_damaged_entry_is_replaced(folder, built, damage):
    times(2)
    (entry,) = folder.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert [times(2), times(2)] == [6, 6] and len(built) == 2


def test_the_least_recently_used_go_first(folder, built, monkeypatch):
    times(2)
    (old,) = folder.iterdir()
    os.utime(old, (0, 0))
    monkeypatch.setenv("ADMBLP_CACHE_MB", str(2.5e-6 * old.stat().st_size))
    times(3), times(4)
    assert len(list(folder.iterdir())) == 2 and not old.exists()


def test_an_unusable_folder_is_no_error(folder, built):
    folder.write_text("a file is in the way")
    assert [times(2), times(2)] == [6, 6] and len(built) == 2


def test_it_can_be_switched_off_and_gives_way_to_jax(folder, monkeypatch, tmp_path):
    assert cache.folder() == folder
    for theirs in (str(tmp_path), ""):
        jax.config.update("jax_compilation_cache_dir", theirs)
        assert cache.folder() is None
    jax.config.update("jax_compilation_cache_dir", None)
    monkeypatch.setenv("ADMBLP_CACHE", "off")
    assert cache.folder() is None


@pytest.mark.skipif(not hasattr(os, "getuid"), reason="needs Unix permissions")
def test_a_folder_that_anyone_may_write_to_is_not_trusted(folder):
    folder.mkdir()
    folder.chmod(0o777)
    assert cache.folder() is None


def test_it_stays_aside_once_jax_has_had_a_folder(folder, tmp_path):
    for name in (str(tmp_path / "theirs"), None):
        jax.config.update("jax_compilation_cache_dir", name)
        assert cache.folder() is None
