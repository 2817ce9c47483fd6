"""Nevo, BLP and Petrin, beside PyBLP's and the published estimates: `python -m benchmarks.classics`."""

import argparse

import pandas as pd

import admblp
from benchmarks import models, petrin_case

# Each figure as published, and as PyBLP 1.3.0 estimates it. The published ones are at second hand: Nevo's
# from copies of his program, BLP's Table IV from replications of it, and Petrin's from PyBLP's tutorial.
NEVO = {
    "sigma[1]": (0.3772, 0.5580936),
    "sigma[prices]": (1.848, 3.312489),
    "sigma[sugar]": (-0.0035, -0.005783552),
    "sigma[mushy]": (0.081, 0.09341447),
    "pi[1,income]": (3.0888, 2.291971),
    "pi[1,age]": (1.1859, 1.284432),
    "pi[prices,income]": (16.598, 588.3251),
    "pi[prices,income_squared]": (-0.659, -30.19201),
    "pi[prices,child]": (11.6245, 11.05463),
    "pi[sugar,income]": (-0.1925, -0.3849541),
    "pi[sugar,age]": (0.0296, 0.05223427),
    "pi[mushy,income]": (1.4684, 0.7483723),
    "pi[mushy,age]": (-1.5143, -1.353393),
    "beta[prices]": (None, -62.7299),
    "objective": (None, 4.561514),
}
AUTOS = {
    "sigma[1]": (3.612, 2.025354),
    "sigma[hpwt]": (4.628, 6.100352),
    "sigma[air]": (1.818, 3.95553),
    "sigma[mpd]": (1.05, 0.2535105),
    "sigma[space]": (2.056, 1.90847),
    "pi[prices,I(1/income)]": (-43.501, -44.84296),
    "beta[1]": (-7.061, -7.283541),
    "beta[hpwt]": (2.883, 3.460204),
    "beta[air]": (1.521, -0.9989411),
    "beta[mpd]": (-0.122, 0.4207294),
    "beta[space]": (3.46, 4.177528),
    "objective": (None, 497.3357),
}
PETRIN = {
    "sigma[1]": (3.23, 0.02980211),
    "sigma[hpwt]": (4.43, 0.1152946),
    "sigma[space]": (0.46, -0.09173011),
    "sigma[air]": (0.01, -1.327339),
    "sigma[mpd]": (2.58, -0.1645093),
    "sigma[fwd]": (4.42, 1.619396),
    "pi[I(-prices),I(low/income)]": (7.52, 3.855724),
    "pi[I(-prices),I(mid/income)]": (31.13, 12.05981),
    "pi[I(-prices),I(high/income)]": (34.49, 23.79292),
    "pi[mi,I(log(fs)*fv)]": (0.57, 0.423077),
    "pi[sw,I(log(fs)*fv)]": (0.28, 0.166461),
    "pi[su,I(log(fs)*fv)]": (0.31, 0.1006684),
    "pi[pv,I(log(fs)*fv)]": (0.42, 0.2457495),
    "objective": (None, 182.7195),
    "surplus from minivans in 1984": (367.29, 425.9082),
}


def _beside(fit: admblp.Fit, reference: dict, further: dict[str, float] | None = None) -> str:
    table = pd.DataFrame(reference.values(), list(reference), ["published", "PyBLP"], dtype=float)
    table["admblp"] = pd.Series({**fit.params, "objective": fit.objective, **(further or {})})
    table["standard error"] = pd.Series(dict(fit.se))
    gap = ((table["admblp"] - table["PyBLP"]).abs() / table["standard error"]).max()
    text = table.to_string(float_format="{:.6g}".format, na_rep="")
    return f"{text}\nConverged: {fit.converged}. Largest difference from PyBLP: {gap:.1g} standard errors."


def nevo() -> str:
    """Nevo (2000), cereal: one step, with no starting values."""
    problem = models.nevo_problem()
    published = problem.evaluate({label: value for label, (value, _) in NEVO.items() if value is not None})
    return (
        f"{_beside(problem.fit('1s'), NEVO)}\nAt the published values the objective is "
        f"{published.objective:.6g} and beta[prices] is {published.params['beta[prices]']:.6g}."
    )


def autos() -> str:
    """Berry, Levinsohn and Pakes (1995), automobiles: two steps with supply, from the published values."""
    return _beside(models.autos_problem().fit(**models.autos_options()), AUTOS)


def petrin() -> str:
    """Petrin (2002), minivans: two steps with supply and micro moments, from the published values."""
    fit, products = petrin_case.petrin_fit()(), admblp.datasets.petrin()[0]
    without = fit.counterfactual(remove="mi == 1")
    households = products.groupby("market_ids")["households"].first()
    millions = (households * (fit.consumer_surplus() - without.consumer_surplus))[1984]
    return _beside(fit, PETRIN, {"surplus from minivans in 1984": millions})


if __name__ == "__main__":
    models = {model.__name__: model for model in (nevo, autos, petrin)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", choices=list(models), default=list(models))
    for name in parser.parse_args().models:
        print(f"{models[name].__doc__}\n{models[name]()}\n", flush=True)
