"""Other machines, imitated: containers, many cores, GPUs, Windows, and users' own meshes."""

import ctypes
import os
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pandas as pd
import pytest
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import admblp
from admblp.cli.output import Folder
from admblp.design.layout import arrange
from admblp.runtime import compiling, devices, host, memory
from admblp.runtime.blocks import Plan, SizeClass
from tests.support import unbalanced

PRODUCTS, AGENTS = unbalanced.tables()
POINTS, CHAINS = np.array([[0.5], [0.7]]), PartitionSpec("chains")


@dataclass(frozen=True)
class Device:
    platform: str = "gpu"
    process_index: int = 0
    limit: float | None = 16e9

    def memory_stats(self):
        assert self.process_index == jax.process_index()
        return self.limit and {"bytes_limit": self.limit}


@pytest.fixture(scope="module")
def split():
    compute = admblp.Compute(devices=2)
    return admblp.Problem(PRODUCTS, agents=AGENTS, linear="prices + x", random="x", compute=compute)


@pytest.mark.parametrize(
    ("membership", "files", "expected"),
    [
        ("0::/", {"cpu.max": "250000 100000", "memory.max": "1000000"}, (3, 1e6)),
        ("0::/", {"cpu.max": "max 100000", "memory.max": "max"}, (64, 2**40)),
        ("0::/job/step", {"job/cpu.max": "50000 100000", "job/step/memory.max": "2000"}, (1, 2000)),
        (
            "3:cpu,cpuacct:/docker/a\n2:memory:/job",
            {"cpu/cpu.cfs_quota_us": "400000", "cpu/cpu.cfs_period_us": "100000"}
            | {"memory/job/memory.limit_in_bytes": "3000"},
            (4, 3000),
        ),
        ("", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, (64, 2**40)),
    ],
)
def test_a_containers_limits_hold(membership, files, expected, tmp_path, monkeypatch):
    for name, text in (files | {"membership": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(host, "GROUPS", tmp_path)
    monkeypatch.setattr(host, "MEMBERSHIP", tmp_path / "membership")
    machine = SimpleNamespace(sched_getaffinity=lambda _: range(64), sysconf=lambda _: 2**20)
    monkeypatch.setattr(host, "os", machine)
    assert (host.cores(), host.memory()) == expected


def test_windows_tells_its_memory(monkeypatch):
    def fill(pointer):
        words = ctypes.cast(pointer, ctypes.POINTER(ctypes.c_uint64))
        words[1] = 12345
        return words[0] == 64

    library = SimpleNamespace(kernel32=SimpleNamespace(GlobalMemoryStatusEx=fill))
    monkeypatch.setattr(ctypes, "windll", library, raising=False)
    monkeypatch.setattr(host, "sys", SimpleNamespace(platform="win32"))
    assert memory.available() == 12345


def test_a_file_that_is_open_in_excel_loses_nothing(tmp_path, monkeypatch):
    def write(value):
        folder = Folder(tmp_path, [], [])
        folder.clear()
        folder.tables({"estimates": pd.DataFrame({"estimate": [value]})})

    def locked(action):
        def attempt(*paths, **options):
            if Path(paths[-1]).name == "estimates.csv":
                raise PermissionError(13, "The file is being used by another process")
            return action(*paths, **options)

        return attempt

    write(1)
    with monkeypatch.context() as patch, pytest.warns(UserWarning, match="open") as caught:
        patch.setattr(os, "replace", locked(os.replace))
        patch.setattr(Path, "unlink", locked(Path.unlink))
        write(2)
    assert {own.message.code for own in caught} == {"output-file-open"}
    assert [pd.read_csv(tmp_path / f"estimates{end}.csv").iloc[0, 0] for end in ("", ".2")] == [1, 2]
    write(3)
    assert [pd.read_csv(path).iloc[0, 0] for path in tmp_path.glob("*.csv")] == [3]


def test_cpu_devices_share_one_copy_of_the_data(split):
    for leaf in jax.tree.leaves(split._design.equations):
        assert len(leaf.addressable_shards) == 2
        assert len({shard.data.unsafe_buffer_pointer() for shard in leaf.addressable_shards}) == 1


def test_many_cores_need_little_more_memory():
    plan = Plan((SizeClass(128 * 12 * 57, 20, 200, 12),), (Device("cpu"),) * 128)
    sizes = memory.fit_bytes(plan, 3, 50, 0, False, False)
    memory.require_fit(plan, *sizes, 0.0, 2.0)
    with pytest.raises(admblp.ModelError, match="fewer devices"):
        memory.require_fit(plan, *sizes, sizes[1] / 2, 2.0)


def test_a_whole_program_that_would_fill_the_host_is_refused(split, monkeypatch):
    monkeypatch.setattr(host, "memory", lambda: 100)
    with pytest.raises(admblp.ModelError, match=r"On 2 devices .*devices=1"):
        compiling.compiled(lambda z: z + 1)(split._design.equations[0].z)


@pytest.mark.parametrize("limit", [16e9, None])
def test_a_gpus_default_chunk_fits_with_supply_in_the_second_process(limit, monkeypatch):
    found = [Device(process_index=k, limit=limit) for k in range(2)]
    for name, value in {"devices": found, "process_index": 1, "process_count": 2}.items():
        monkeypatch.setattr(jax, name, lambda *_, value=value: value)
    plan = arrange(np.repeat(np.arange(2000), 1000), 4, admblp.Compute()).plan
    sizes = memory.fit_bytes(plan, 20, 50, 0, True, True)
    assert sum(sizes) < (limit or devices.UNKNOWN_GPU_BYTES)
    memory.require_fit(plan, *sizes, 0.0, None)
    if limit:
        with pytest.raises(admblp.ModelError, match="16 GB is available"):
            memory.require_fit(plan, 17e9, 0.0, 0.0, None)


def test_the_cpu_keeps_its_options_on_a_gpu_host(monkeypatch):
    cpu, seen = jax.devices()[1], []
    monkeypatch.setattr(jax, "local_devices", lambda backend=None: [cpu] if backend else [Device()])
    monkeypatch.setattr(compiling, "executable", lambda _, options, __: seen.append(options) or np.negative)
    compiling.compiled(lambda x: -x)(Plan((), (cpu,)).place(np.ones(2)))
    assert seen[0]["xla_backend_optimization_level"] == 1


def test_a_backend_that_cannot_start_is_named(monkeypatch):
    def fail(_):
        raise RuntimeError("Unable to initialize backend 'rocm'")

    monkeypatch.setattr(jax, "devices", fail)
    with pytest.raises(admblp.ModelError, match=r"could not start.*'rocm'"):
        admblp.Compute().choose(0)


def test_single_precision_is_named(split):
    function = split.objective()
    fits = (split.fit, lambda: admblp.gmm.fit(lambda mean, x: x - mean, 0.0, np.arange(5.0)))
    for call in (*fits, lambda: function(POINTS[0])):
        with jax.enable_x64(False), pytest.raises(admblp.ModelError, match="float64 has been switched off"):
            call()


@pytest.mark.parametrize(
    ("given", "inherited", "expected"),
    [("", None, 7), ("--a=1", None, 7), ("{flag}=3", None, 3), ("{flag}=3", 3, 7), ("{flag}=32", 3, 32)],
)
def test_only_the_users_own_device_count_is_kept(given, inherited, expected, monkeypatch):
    flag = devices._COUNT_FLAG
    settings = {"XLA_FLAGS": given.format(flag=flag)}
    settings |= {devices._OUR_FLAG: f"{flag}={inherited}"} if inherited else {}
    monkeypatch.setattr(devices, "os", SimpleNamespace(environ=settings))
    monkeypatch.setattr(devices, "jax", SimpleNamespace(config=SimpleNamespace(jax_num_cpu_devices=-1)))
    monkeypatch.setattr(host, "cores", lambda: 7)
    devices.use_every_core()
    assert settings["XLA_FLAGS"].split() == [f"{flag}={expected}", *["--a=1"] * (given == "--a=1")]


@pytest.mark.slow
@pytest.mark.parametrize(("code", "expected"), [("", host.cores()), ("numpyro.set_host_device_count(5)", 5)])
def test_numpyro_may_set_the_devices_later(code, expected):
    settings = {name: own for name, own in os.environ.items() if name != "JAX_NUM_CPU_DEVICES"}
    command = [sys.executable, "-c", f"import admblp, jax, numpyro\n{code}\nprint(jax.device_count('cpu'))"]
    assert int(subprocess.run(command, env=settings, capture_output=True, check=True).stdout) == expected


def test_a_shard_map_that_checks_variation_is_told_not_to(split):
    mesh = Mesh(np.array(jax.devices()), ("chains",))
    mapped = jax.shard_map(jax.vmap(split.objective()), mesh=mesh, in_specs=CHAINS, out_specs=CHAINS)
    with pytest.raises(admblp.ModelError, match="check_vma=False"):
        jax.jit(mapped)(POINTS)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["Auto", "Explicit"])
def test_a_users_own_mesh(split, kind):
    function, types = split.objective(), (getattr(jax.sharding.AxisType, kind),)
    mesh = Mesh(np.array(jax.devices()[::-1]), ("chains",), axis_types=types)
    with jax.set_mesh(mesh):
        found = jax.jit(jax.vmap(function))(jax.device_put(POINTS, NamedSharding(mesh, CHAINS)))
    np.testing.assert_allclose(found, [split.evaluate({"sigma[x]": x}).objective for (x,) in POINTS], 1e-8)


@pytest.mark.slow
def test_a_numpyro_model_runs_two_chains_on_a_split_problem(split):
    import numpyro
    import numpyro.distributions as dist

    likelihood = split.quasi_likelihood()

    def model():
        scale = numpyro.sample("scale", dist.HalfNormal(5.0))
        sigma = numpyro.sample("sigma", dist.HalfNormal(scale))
        numpyro.factor("gmm", numpyro.deterministic("value", likelihood({"sigma[x]": sigma})))

    kernel = numpyro.infer.NUTS(model, max_tree_depth=3)
    chains = numpyro.infer.MCMC(kernel, num_warmup=20, num_samples=10, num_chains=2, progress_bar=False)
    chains.run(jax.random.key(0))
    draws = chains.get_samples()
    assert chains.chain_method == "parallel" and len(np.unique(draws["sigma"])) > 2
    np.testing.assert_allclose(draws["value"][-1], likelihood([float(draws["sigma"][-1])]), 1e-8)
