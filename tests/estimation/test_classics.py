"""Nevo's cereal and BLP's automobiles, against PyBLP 1.3.0's (estimate, standard error)."""

import numpy as np
import optax
import pytest

import admblp
from benchmarks.models import NEVO, autos_options, autos_problem

ONE_STEP = {
    "sigma[1]": (0.558093563, 0.162532595),
    "sigma[prices]": (3.31248885, 1.34018334),
    "sigma[sugar]": (-0.00578355176, 0.0135045249),
    "sigma[mushy]": (0.0934144698, 0.185433279),
    "pi[1,income]": (2.29197146, 1.20856905),
    "pi[1,age]": (1.28443201, 0.631214889),
    "pi[prices,income]": (588.325089, 270.441008),
    "pi[prices,income_squared]": (-30.1920128, 14.1012295),
    "pi[prices,child]": (11.0546281, 4.1225636),
    "pi[sugar,income]": (-0.384954073, 0.121458411),
    "pi[sugar,age]": (0.0522342705, 0.0259852923),
    "pi[mushy,income]": (0.748372299, 0.80210812),
    "pi[mushy,age]": (-1.35339323, 0.6671086),
    "beta[prices]": (-62.7298951, 14.8032138),
}
TWO_STEP = {
    "sigma[1]": (0.544960832, 0.155398051),
    "sigma[prices]": (3.06525518, 1.23893518),
    "sigma[sugar]": (-0.00504675243, 0.0131622029),
    "sigma[mushy]": (0.0791886867, 0.184730286),
    "pi[1,income]": (2.25592824, 1.16047743),
    "pi[1,age]": (1.32036638, 0.65017805),
    "pi[prices,income]": (545.03648, 250.807383),
    "pi[prices,income_squared]": (-27.9374435, 13.0651858),
    "pi[prices,child]": (11.3240451, 4.13287115),
    "pi[sugar,income]": (-0.36872949, 0.112558817),
    "pi[sugar,age]": (0.0509376794, 0.0253233138),
    "pi[mushy,income]": (0.811190962, 0.761575998),
    "pi[mushy,age]": (-1.39463992, 0.683580123),
    "beta[prices]": (-60.3439741, 13.7485469),
}
AUTOS = {
    "sigma[1]": (2.02535366, 6.06591373),
    "sigma[hpwt]": (6.10035161, 2.20057992),
    "sigma[air]": (3.95552991, 2.10977979),
    "sigma[mpd]": (0.253510515, 0.548832408),
    "sigma[space]": (1.90846979, 1.10809889),
    "pi[prices,I(1/income)]": (-44.8429555, 9.21710332),
    "beta[1]": (-7.28354084, 2.8069928),
    "beta[hpwt]": (3.46020358, 1.41524023),
    "beta[air]": (-0.998941097, 2.10060674),
    "beta[mpd]": (0.420729415, 0.249972567),
    "beta[space]": (4.17752821, 0.658175315),
    "gamma[1]": (2.76026977, 0.115594249),
    "gamma[log(hpwt)]": (0.896966643, 0.072199613),
    "gamma[air]": (0.422811015, 0.0865963177),
    "gamma[log(mpg)]": (-0.524881013, 0.0726085124),
    "gamma[log(space)]": (-0.260678105, 0.210083304),
    "gamma[trend]": (0.026603564, 0.00308319589),
}


def assert_matches(fit, reference, rtol):
    assert fit.converged
    assert list(fit.params.index) == list(reference)
    np.testing.assert_allclose(np.c_[fit.params, fit.se], list(reference.values()), rtol=rtol)


@pytest.mark.parametrize(
    ("method", "objective", "reference"), [("1s", 4.561514, ONE_STEP), ("2s", 6.128080, TWO_STEP)]
)
def test_nevo_needs_no_start(nevo_problem, method, objective, reference):
    fit = nevo_problem.fit(method)
    assert fit.objective == pytest.approx(objective, abs=1e-6)
    assert_matches(fit, reference, 1e-4)
    assert "upward" not in fit.summary()
    assert_matches(nevo_problem.fit(method, vcov=admblp.Vcov(small_sample=False)), reference, 1e-4)


def test_later_fits_compile_nothing(nevo_problem, compilations):
    nevo_problem.fit("1s")
    products, agents = admblp.datasets.nevo()
    with compilations() as seen:
        nevo_problem.fit("2s").summary()
        assert nevo_problem.fit("iterated", fixed={"sigma[sugar]": 0.0}).converged
        admblp.Problem(products.assign(sugar=products["sugar"] / 2), agents=agents, **NEVO).fit("1s")
    assert seen == []
    with compilations() as seen:
        admblp.Problem(products, linear="prices + sugar", random="I(sugar**2)", agents=agents).fit("1s")
    assert seen


def test_nevo_cue(nevo_problem):
    fit = nevo_problem.fit("cue")
    assert fit.converged
    assert fit.objective == pytest.approx(5.71494, abs=1e-5)


def test_adabelief(nevo_problem):
    assert_matches(nevo_problem.fit("1s", optimizer="adabelief"), ONE_STEP, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("optimizer", "derivative"), [("adabelief", "adjoint"), ("lbfgs", "block"), (optax.adam(0.1), "block")]
)
def test_other_optimisers_and_rules(optimizer, derivative):
    products, agents = admblp.datasets.nevo()
    problem = admblp.Problem(
        products, agents=agents, inversion=admblp.Inversion(derivative=derivative), **NEVO
    )
    assert_matches(problem.fit("1s", optimizer=optimizer), ONE_STEP, 1e-4)


@pytest.mark.slow
def test_dispersed_starts_find_one_optimum(nevo_problem):
    best = nevo_problem.fit("1s", starts=50).optima.iloc[0]
    assert best["objective"] == pytest.approx(4.561514, abs=1e-6)
    assert best["starts"] >= 48
    assert best["minimum"]


@pytest.mark.parametrize("small_sample", ["auto", pytest.param(False, marks=pytest.mark.slow)])
def test_automobiles(small_sample):
    vcov = admblp.Vcov("clustering_ids", small_sample=small_sample)
    fit = autos_problem().fit(**autos_options() | {"vcov": vcov})
    assert fit.objective == pytest.approx(497.336, abs=1e-3)
    assert_matches(fit, AUTOS, 1e-3)
