"""Running code in other processes on this machine, alone or joined by JAX."""

import os
import pickle
import subprocess
import sys
from pathlib import Path

from benchmarks.processes import free_address

JOIN = """
import pickle, sys
import admblp
from benchmarks.processes import join
address, count, rank, path = sys.argv[1:]
join(address, int(count), int(rank))
# The tests' data are small.
admblp.design.portions.ITERATING_ROWS = 0
from {module} import {name} as function
open(path, "wb").write(pickle.dumps(function()))
"""


def python(code, *arguments, devices=1):
    environment = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    environment |= {"JAX_NUM_CPU_DEVICES": str(devices), "PYTHONPATH": str(Path(__file__).parents[2])}
    command = [sys.executable, "-c", code, *map(str, arguments)]
    return subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True)


def together(function, count, folder, devices=1):
    """What a module's function returns in each of `count` joined processes."""
    address = free_address()
    code = JOIN.format(module=function.__module__, name=function.__name__)
    paths = [folder / f"{rank}.pickle" for rank in range(count)]
    workers = [python(code, address, count, rank, path, devices=devices) for rank, path in enumerate(paths)]
    try:
        for worker in workers:
            worker.communicate(timeout=600)
    finally:
        for worker in workers:
            worker.kill()
    return [pickle.loads(path.read_bytes()) for path in paths]
