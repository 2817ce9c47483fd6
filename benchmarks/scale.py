"""How time and memory grow, and what a whole process costs: `python -m benchmarks.scale [part ...]`."""

import argparse
import json
import resource
import subprocess
import sys
import tempfile
from typing import Any

import numpy as np

from benchmarks import markets, panels
from benchmarks.processes import free_address, join
from benchmarks.timing import ROOT, apart, environment, seconds


def _problem(sizes: list[int], **changes: Any) -> Any:
    import admblp

    products, agents = markets.scanner(sizes)
    return admblp.Problem(products, agents=agents, **markets.MODEL | changes)


def iteration() -> tuple[float, float]:
    """Seconds for one inversion iteration over all markets, and for two BLAS passes over such blocks."""
    import jax

    from admblp.estimation.starting.starts import logit_delta
    from admblp.model import Inversion
    from admblp.runtime.blocks import Blocks
    from admblp.runtime.compiling import compiled

    design = _problem([25] * 1000)._design
    params = design.params(markets.SIGMA | {"beta[prices]": -1.0})

    @compiled
    def invert(economy: Any, params: Any, start: Any) -> Blocks:
        def one(market: Any, _: Blocks) -> Blocks:
            found = market.invert(Inversion())
            return Blocks(rows=found.value, markets=found.iterations)

        return economy.map(one, params, start)

    def run(start: np.ndarray) -> Blocks:
        return jax.tree.map(np.asarray, invert(design.economy, params, start))

    # A start at the solution pays for everything but the iterations.
    logit = design.layout.rows.pad(logit_delta(design))
    solution = run(logit).rows
    (cold, far), (warm, near) = seconds(lambda: run(logit), 15), seconds(lambda: run(solution), 15)
    rng = np.random.default_rng(0)
    blocks, left, right = rng.random((1000, 25, 200)), rng.random((1000, 1, 25)), rng.random((1000, 200, 1))
    return (cold - warm) / (far.markets - near.markets).mean(), seconds(
        lambda: (left @ blocks, blocks @ right), 15
    )[0]


def large(count: int) -> dict[str, float]:
    """A two-step fit with two-way fixed effects: its seconds, and the whole process's peak gigabytes."""
    problem = _problem([20] * count, absorb="product_ids + market_ids")
    first, fit = seconds(lambda: problem.fit("2s", starts=1))
    if not fit.converged or fit.se.isna().any():
        raise RuntimeError(fit.summary())
    peak = _gigabytes()
    del fit
    return {"first": first, "compiled": seconds(lambda: problem.fit("2s", starts=1))[0], "gigabytes": peak}


def _gigabytes() -> float:
    return (
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    )


def large_merger(count: int) -> dict[str, float]:
    """The first fit and the first merger of a process, with five firms, and its peak gigabytes."""
    import admblp

    products, agents = markets.scanner([20] * count)
    products["firm_ids"] = products["product_ids"] % 5
    problem = admblp.Problem(products, agents=agents, absorb="product_ids + market_ids", **markets.MODEL)
    first, fit = seconds(lambda: problem.fit("2s", starts=1))
    time, merger = seconds(lambda: fit.counterfactual(firm_ids={1: 0}))
    return {"fit": first, "merger": time, "failed": len(merger.failed), "gigabytes": _gigabytes()}


def juice_merger(lognormal: bool) -> dict[str, float]:
    """The first merger of a process, with standard errors, in all of the juice panel's markets."""
    import admblp

    model: dict[str, Any] = {"linear": "prices + deal + promoted"}
    if lognormal:
        model = {
            "linear": "deal + promoted",
            "random": "I(-prices)",
            "distributions": {"I(-prices)": "lognormal"},
        }
    problem = admblp.Problem(panels.juice(), absorb="store:product_ids + week", **model)
    first, fit = seconds(lambda: problem.fit(starts=1))
    time, merger = seconds(lambda: fit.counterfactual(firm_ids={3: 1}, se=True))
    return {
        "fit": first,
        "merger": time,
        "failed": len(merger.failed),
        "change": merger.effects["mean_price_change"],
    }


def evaluation(sizes: list[int]) -> float:
    """Seconds for the compiled objective and Jacobian from a cold start."""
    from admblp.estimation.tasks import Options, prepare
    from admblp.gmm.moments import Weighting
    from admblp.gmm.objectives import linearise

    instruments = " + ".join(f"demand_instruments{k}" for k in range(4))
    task = prepare(_problem(sizes, instruments=instruments)._design, Options(start=markets.START)).task
    arguments = (task.model, task.space.start, Weighting(task.baseline, task.baseline), task.hint)
    assert linearise(*arguments).usable
    return seconds(lambda: linearise(*arguments), 15)[0]


def on_host(count: int, rank: int | None = None, address: str = "") -> dict[str, Any]:
    """A fit's estimates and peak gigabytes, alone or as one of two processes on this machine."""
    import jax

    import admblp

    if rank is not None:
        join(address, 2, rank)
    jax.devices()
    idle = _gigabytes()
    products, agents = markets.scanner([20] * count, draws=16)
    compute = admblp.Compute(devices=jax.device_count())
    problem = admblp.Problem(products, agents=agents, compute=compute, **markets.MODEL)
    fit = problem.fit("2s", start=markets.START, starts=1)
    if not fit.converged:
        raise RuntimeError(fit.summary())
    found = {"estimates": [*fit.params, *fit.se], "peak": _gigabytes(), "idle": idle}
    found["table"] = products.memory_usage().sum() / 1e9
    return found | {"devices": len(problem._design.layout.plan.devices)}


def _hosts(devices: int, *calls: list) -> list[dict[str, Any]]:
    """`on_host` with each of these arguments at once, in processes with so many devices."""
    settings = {name: value for name, value in environment().items() if "proxy" not in name.lower()}
    command = [sys.executable, "-m", "benchmarks.timing", "benchmarks.scale:on_host"]
    settings["JAX_NUM_CPU_DEVICES"] = str(devices)
    workers = [
        subprocess.Popen([*command, json.dumps([call, None])], env=settings, cwd=ROOT, stdout=subprocess.PIPE)
        for call in calls
    ]
    try:
        lines = [line for worker in workers for line in worker.communicate()[0].splitlines()]
    finally:
        for worker in workers:
            worker.kill()
    if len(found := [json.loads(line) for line in lines if line.startswith(b"{")]) < len(calls):
        raise RuntimeError("A process failed.")
    return found


def _pair(count: int) -> list[dict[str, Any]]:
    address = free_address()
    return _hosts(1, [count, 0, address], [count, 1, address])


def hosts(count: int = 10_000, more: int = 86_562) -> None:
    one, two, many = (_hosts(devices, [count])[0] for devices in (1, 2, 32))
    pair = _pair(count)
    gap = max(np.abs(np.divide(own["estimates"], one["estimates"]) - 1).max() for own in (two, many, *pair))
    print(f"{20 * count:,} rows: estimates and standard errors differ by at most {gap:.1e} of their size")
    for own in (one, two, many):
        print(f"  {own['devices']} devices: {own['peak']:.2f} GB, {own['idle']:.2f} of it before any data")
    print(f"  32 devices against 2: {many['peak'] / two['peak']:.2f}×")
    for size, alone, both in ((count, one, pair), (more, _hosts(1, [more])[0], _pair(more))):
        whole, half = alone["peak"] - alone["idle"], max(own["peak"] - own["idle"] for own in both)
        print(
            f"{20 * size:,} rows, over an idle process: one takes {whole:.2f} GB, and each of two "
            f"{half:.2f} GB ({half / whole:.1%}); beyond the table that each was given, "
            f"{(half - alone['table']) / (whole - alone['table']):.1%}"
        )


def _process(code: str, **settings: Any) -> float:
    command = [sys.executable, "-c", f"from benchmarks.cases import *; {code}"]
    return seconds(lambda: subprocess.run(command, env=environment(**settings), cwd=ROOT, check=True))[0]


def kernel() -> None:
    ours, blas = apart("benchmarks.scale:iteration", threads=1, cores=1)
    print(
        f"One inversion iteration on one core: {ours * 1e3:.2f} ms; two BLAS passes {blas * 1e3:.2f} ms "
        f"({ours / blas:.2f}×)"
    )


def cores() -> None:
    one, two = (apart("benchmarks.speed:ours", "markets", None, cores=count)["compiled"] for count in (1, 2))
    print(f"1,000 markets: one core {one:.3f} s, two {two:.3f} s ({one / two:.2f}×)")


def growth() -> dict[int, dict[str, float]]:
    results = {count: apart("benchmarks.scale:large", count) for count in (866, 8656, 86562)}
    for count, result in results.items():
        print(
            f"{count:,} markets: first call {result['first']:.1f} s, compiled {result['compiled']:.2f} s, "
            f"{result['gigabytes']:.2f} GB"
        )
    print(
        "  ten times the markets: "
        + ", ".join(f"{k} {results[86562][k] / results[8656][k]:.1f}×" for k in ("first", "compiled"))
    )
    return results


def uneven() -> None:
    big, small, both = (
        apart("benchmarks.scale:evaluation", sizes) for sizes in ([5000], [20] * 500, [5000] + [20] * 500)
    )
    print(
        f"One market of 5,000: {big:.3f} s; 500 of 20: {small:.3f} s; together {both:.3f} s "
        f"({both / (big + small):.2f}× the sum)"
    )


def process() -> None:
    theirs = _process("nevo_theirs()()", threads=1)
    code = "nevo_problem().fit('1s', starts=1).summary()"
    cold = sorted(_process(code) for _ in range(3))[1]
    with tempfile.TemporaryDirectory() as cache:
        warm = sorted([_process(code, cache=cache) for _ in range(4)][1:])[1]
    print(
        f"Nevo, the whole process: PyBLP {theirs:.1f} s; empty cache {cold:.2f} s ({theirs / cold:.1f}×); "
        f"warm {warm:.2f} s ({theirs / warm:.1f}×)"
    )


def mergers() -> None:
    for lognormal in (False, True) if panels.available() else ():
        print(
            f"Juice, {'lognormal price taste' if lognormal else 'logit'}:",
            apart("benchmarks.scale:juice_merger", lognormal),
        )
    print("86,562 markets:", apart("benchmarks.scale:large_merger", 86562), flush=True)


PARTS = {part.__name__: part for part in (kernel, cores, growth, uneven, process, mergers, hosts)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS), help=f"any of {', '.join(PARTS)}")
    for name in parser.parse_args().parts:
        PARTS[name]()
