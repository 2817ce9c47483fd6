"""NUTS beside random-walk Metropolis on PyBLP's objective: `python -m benchmarks.sampling`.

Both sample one density: Chia's design under two-step weights and the default prior. The random walk starts at
the posterior mean with the best proposal for a normal target (Gelman, Roberts and Gilks 1996), and pays
nothing for that tuning. NUTS pays for finding the optimum, for warm-up and for its diagnostics.
"""

import argparse
from typing import Any

import numpy as np

from benchmarks.timing import apart, seconds


def _effective(draws: np.ndarray) -> dict[str, float]:
    """Of the random coefficient's draws (chains, draws)."""
    from admblp.gmm.sampling.mixing import diagnose

    row = diagnose(draws[:, :, None], ["sigma"], []).iloc[0]
    return {"bulk": row["ess_bulk"], "tail": row["ess_tail"], "mean": draws.mean(), "sd": draws.std()}


def nuts(draws: int) -> dict[str, Any]:
    from admblp.simulation import chia

    data = chia(0)

    def run() -> Any:
        return data.problem().sample("2s", draws=draws, warmup=100, progress=False)

    first = seconds(run)[0]
    compiled, posterior = seconds(run)
    return _effective(posterior.values[:, :, posterior.labels.index("sigma[x]")]) | {
        "first": first,
        "compiled": compiled,
        "prior": float(posterior.priors["sigma[x]"].removeprefix("HalfNormal(")[:-1]),
    }


def metropolis(steps: int, mean: float, sd: float, prior: float) -> dict[str, Any]:
    import pyblp

    from admblp.simulation import chia

    pyblp.options.verbose = False
    data, rng = chia(0), np.random.default_rng(0)
    agents = data.products[["market_ids"]].drop_duplicates().merge(data.agents, how="cross")
    formulas = (pyblp.Formulation("1 + x + prices"), pyblp.Formulation("0 + x"))
    problem = pyblp.Problem(formulas, data.products, agent_data=agents)
    found = problem.solve(sigma=mean)

    # A custom optimiser is handed the bare objective: no gradient, no standard errors, and warm starts.
    def walk(start: np.ndarray, bounds: Any, objective: Any, callback: Any) -> tuple[np.ndarray, bool]:
        def energy(sigma: float) -> float:
            if sigma <= 0:
                return np.inf
            return (float(np.squeeze(objective(np.array([sigma]))[0])) + (sigma / prior) ** 2) / 2

        def chain() -> np.ndarray:
            draws, sigma, current = np.empty(steps), mean, energy(mean)
            for step in range(steps):
                proposal = sigma + 2.38 * sd * rng.standard_normal()
                if (proposed := energy(proposal)) < current + rng.exponential():
                    sigma, current = proposal, proposed
                draws[step] = sigma
            return draws

        timed.extend(seconds(chain))
        return start, True

    timed: list[Any] = []
    optimization = pyblp.Optimization(walk, compute_gradient=False)
    problem.solve(sigma=mean, method="1s", W=found.W, optimization=optimization, delta_behavior="last")
    time, draws = timed
    return _effective(draws[None]) | {"seconds": time, "accepted": np.mean(np.diff(draws) != 0)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=1000, help="for each of NUTS's four chains")
    parser.add_argument("--steps", type=int, default=2500, help="of the random walk")
    parser.add_argument("--nevo", metavar="FILE", help="sample Nevo's model instead, with this checkpoint")
    arguments = parser.parse_args()
    if arguments.nevo:
        from benchmarks.cases import nevo_problem

        print(nevo_problem().sample(draws=arguments.draws, checkpoint=arguments.nevo))
        return
    ours = apart("benchmarks.sampling:nuts", arguments.draws)
    tuning = (ours["mean"], ours["sd"], ours["prior"])
    theirs = apart("benchmarks.sampling:metropolis", arguments.steps, *tuning, threads=1)
    print(
        f"σ by NUTS {ours['mean']:.3f} ± {ours['sd']:.3f}; by the random walk {theirs['mean']:.3f} ± "
        f"{theirs['sd']:.3f}, accepting {theirs['accepted']:.0%} of {arguments.steps:,} steps"
    )
    print(
        f"Seconds: random walk {theirs['seconds']:.1f}; "
        f"NUTS {ours['first']:.1f}, compiled {ours['compiled']:.1f}"
    )
    for kind in ("bulk", "tail"):
        walk, first, compiled = (
            theirs[kind] / theirs["seconds"],
            *(ours[kind] / ours[k] for k in ("first", "compiled")),
        )
        print(
            f"Effective draws per second, {kind}: random walk {walk:.1f}; NUTS, first call {first:.0f} "
            f"({first / walk:.0f}×); compiled {compiled:.0f} ({compiled / walk:.0f}×)"
        )


if __name__ == "__main__":
    main()
