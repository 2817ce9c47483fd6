"""The Monte Carlo runner, on a study whose answers are known."""

import importlib
import sys
import warnings
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from benchmarks.monte_carlo import __main__ as command
from benchmarks.monte_carlo.runner import StaleError, file_of, read, run
from benchmarks.monte_carlo.study import Study, rows
from benchmarks.monte_carlo.summary import describe, summarise


def normal(seed, shift=0.0):
    estimate = pd.Series({"mean": 1 + shift + np.random.default_rng(seed).normal()})
    return rows(SimpleNamespace(params=estimate, se=estimate * 0 + 1), {"mean": 1.0}, size=np.int64(7))


def results(study, folder):
    return {case: read(study, folder, case) for case in study.cases}


def test_statistics_and_their_errors_match_the_normal_distribution(tmp_path):
    study, count = Study(normal, {"fair": {}, "off": {"shift": 1.96}}), 1000
    assert run(study, tmp_path, study.cases, count) == 0
    fair, off = (row for _, row in summarise(results(study, tmp_path)).iterrows())
    # The median of |z| is 0.6745, where its density is 0.6356.
    known = {"bias": (0, 1), "mae": (0.6745, 0.5 / 0.6356), "coverage": (0.95, np.sqrt(0.95 * 0.05))}
    for name, (value, spread) in known.items():
        assert fair[f"{name}_mc"] == pytest.approx(spread / np.sqrt(count), rel=0.25)
        assert fair[name] == pytest.approx(value, abs=3 * spread / np.sqrt(count))
    assert off["bias"] == pytest.approx(fair["bias"] + 1.96)
    assert off["coverage"] == pytest.approx(0.5, abs=0.05)
    assert (fair["runs"], fair["failed"], fair["size"]) == (count, 0, 7)


def test_it_resumes_after_a_time_limit_an_interruption_and_a_torn_line(tmp_path):
    calls = []

    def replicate(seed):
        calls.append(seed)
        if calls == [0, 1, 2, 3]:
            raise KeyboardInterrupt
        return normal(seed)

    study, pieces, whole = Study(replicate), tmp_path / "pieces", tmp_path / "whole"
    assert run(study, pieces, study.cases, 6, minutes=0) == 6
    with pytest.raises(KeyboardInterrupt):
        run(study, pieces, study.cases, 6)
    path = file_of(pieces, "default")
    path.write_bytes(path.read_bytes()[:-20])
    assert run(study, pieces, study.cases, 6) == 0
    assert calls == [0, 1, 2, 3, 2, 3, 4, 5]

    run(study, whole, study.cases, 6)
    tables = (summarise(results(study, folder)).drop(columns="seconds") for folder in (pieces, whole))
    pd.testing.assert_frame_equal(*tables)
    with pytest.raises(StaleError, match="--fresh"):
        run(Study(normal, {"default": {"shift": 1}}), pieces, ["default"], 6)


def test_failures_are_counted_and_shown(tmp_path):
    def replicate(seed, hopeless=False):
        if seed == 0 or hopeless:
            raise ValueError("no luck")
        if seed == 4:
            warnings.warn("careful", stacklevel=1)
        row = {"label": "a", "truth": 0.0, "estimate": 0.0, "se": 1.0}
        changes = {1: {"estimate": np.nan}, 2: {"se": np.nan}, 3: {"estimate": 8.0, "converged": False}}
        return [row | changes.get(seed, {})]

    study = Study(replicate, {"mixed": {}, "hopeless": {"hopeless": True}})
    run(study, tmp_path, study.cases, 6)
    records = results(study, tmp_path)
    every, converged = (summarise(records, only).iloc[0] for only in (False, True))
    assert every[["runs", "failed", "unconverged", "bias", "coverage"]].tolist() == [6, 2, 1, 2, 0.5]
    assert converged[["failed", "unconverged", "bias", "coverage"]].tolist() == [2, 1, 0, 2 / 3]
    text = describe(records, summarise(records))
    for words in ("mixed: 1 of 6", "hopeless: 6 of 6", "seed 0: ValueError: no luck", "warned: careful"):
        assert words in text


def test_the_command(tmp_path, monkeypatch, capsys):
    study = Study(normal, {"a": {}, "b/c": {"shift": 1}}, 5, lambda summary, raw: f"{len(raw)} raw rows")
    monkeypatch.setattr(command, "studies", lambda: {"toy": "A toy."})
    monkeypatch.setitem(sys.modules, "benchmarks.monte_carlo.toy", SimpleNamespace(STUDY=study))

    def output(*arguments):
        command.main(["toy", "--output", str(tmp_path), *arguments])
        return capsys.readouterr().out

    assert "Nothing has been run" in output("--report")
    assert "5 raw rows" in output("--cases", "b/c")
    assert "Incomplete: 5 of 10" in output("--report")
    assert "Incomplete: 3 of 10" in output("--part", "2", "2")
    assert "10 raw rows" in output("--part", "1", "2")
    assert "2 raw rows" in output("--cases", "a", "--fresh", "--replications", "2")
    assert "Incomplete: 3 of 10" in output("--report")
    with pytest.raises(SystemExit):
        output("--cases", "z")


@pytest.mark.parametrize("name", command.studies())
def test_every_study_loads(name):
    study = importlib.import_module(f"benchmarks.monte_carlo.{name}").STUDY
    assert isinstance(study, Study)
    assert study.cases


@pytest.mark.slow
def test_chias_two_step_estimates_are_pyblps(tmp_path, capsys):
    pytest.importorskip("pyblp")
    command.main(["chia", "--cases", "2s", "pyblp", "--replications", "3", "--output", str(tmp_path)])
    assert "pyblp against 2s" in capsys.readouterr().out
    study = importlib.import_module("benchmarks.monte_carlo.chia").STUDY
    summary = summarise({case: read(study, tmp_path / "chia", case) for case in ("2s", "pyblp")})
    assert not summary[["failed", "unconverged"]].any(axis=None)
    ours, theirs = (summary.loc[case, ["mean", "sd", "se"]] for case in ("2s", "pyblp"))
    np.testing.assert_allclose(ours, theirs, rtol=1e-4)
