"""The Dockerfile, as far as it can be checked without building it."""

import re
import shutil
import subprocess
import sysconfig
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
LINES = (ROOT / "Dockerfile").read_text().replace("\\\n", " ").splitlines()


def instructions(target):
    """Those of a stage, after those of the stages that it starts from."""
    stages = {}
    for line in LINES:
        if start := re.fullmatch(r"FROM (\S+) AS (\S+)", line):
            current = stages[start[2]] = list(stages.get(start[1], []))
        elif line and not line.startswith("#"):
            current.append(line)
    return stages[target]


def test_hadolint_finds_nothing():
    program = shutil.which("hadolint", path=sysconfig.get_path("scripts")) or shutil.which("hadolint")
    if program is None:
        pytest.skip("hadolint is not installed")
    run = subprocess.run([program, "Dockerfile"], cwd=ROOT, capture_output=True, text=True)
    assert (run.returncode, run.stdout) == (0, "")


@pytest.mark.parametrize("target", ["cpu", "cuda"])
def test_each_target_runs_admblp_without_root(target):
    steps = instructions(target)
    assert 'ENTRYPOINT ["admblp"]' in steps
    assert steps[-1] == "USER 1000:1000"
    assert ("ENV ADMBLP_DEVICE=gpu" in steps) == (target == "cuda")


def test_the_build_context_holds_what_the_package_is_built_from():
    allowed = {line[1:].rstrip("/") for line in (ROOT / ".dockerignore").read_text().split() if "!" in line}
    copied = {name for step in instructions("install-cpu") if "COPY" in step for name in step.split()[1:-1]}
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert {"pyproject.toml", "admblp", project["readme"], *project.get("license-files", [])} <= copied
    assert copied == allowed
