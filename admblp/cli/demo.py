"""A whole study on simulated data: estimates beside the truth, and a merger."""

from typing import Any

from admblp.cli.console import say
from admblp.display.frames import table_text
from admblp.display.summaries import warnings_text
from admblp.runtime.devices import Compute
from admblp.simulation import chia

MARKETS = 50


def run_demo(seed: int, compute: Compute) -> tuple[str, dict[str, Any]]:
    """The study as text and as data."""
    say(f"Simulating {MARKETS} markets in Bertrand equilibrium")
    data = chia(seed, markets=MARKETS, draws=200, true_draws=200)
    say("Estimating demand by two-step GMM")
    fit = data.problem(compute=compute).fit("2s", bounds={"sigma[x]": (0, None)})
    table = fit.tidy()[["estimate", "se", "lower", "upper"]]
    table.insert(0, "truth", data.truth)
    parts = [
        f"Demand for {len(data.products):,} products in {MARKETS} simulated markets, with a random "
        f"coefficient on x\nTwo-step GMM: {'converged' if fit.converged else 'NOT CONVERGED'}; "
        f"Hansen's J: {fit.j_test}",
        table_text(table.rename(columns={"lower": "2.5%", "upper": "97.5%"})),
        *[warnings_text(fit.warnings)] * bool(fit.warnings),
    ]
    facts = {"converged": fit.converged, "estimates": table, "warnings": fit.warnings}
    if fit.converged:
        say("Solving for prices after a merger")
        merger = fit.counterfactual(firm_ids={1: 0})
        parts.append(f"Firms 0 and 1 merge in every market\n{merger.summary()}")
        facts |= {"converged": merger.converged, "merger": merger.effects}
    return "\n\n".join([*parts, "For your own data, start with: admblp init your-data.csv"]), facts
