"""Petrin's (2002) minivan model, against the results of PyBLP 1.3.0 from the same start."""

import numpy as np
import pytest

import admblp
from benchmarks.petrin_case import petrin_fit

pytestmark = pytest.mark.slow

ESTIMATES = {
    "sigma[1]": (0.02980211, 0.5323269),
    "sigma[hpwt]": (0.1152946, 0.8114338),
    "sigma[space]": (-0.09173011, 0.6092292),
    "sigma[air]": (-1.327339, 1.091774),
    "sigma[mpd]": (-0.1645093, 0.2187882),
    "sigma[fwd]": (1.619396, 0.3681297),
    "pi[I(-prices),I(low/income)]": (3.855724, 0.3587314),
    "pi[I(-prices),I(mid/income)]": (12.05981, 1.005567),
    "pi[I(-prices),I(high/income)]": (23.79292, 2.40181),
    "pi[mi,I(log(fs)*fv)]": (0.423077, 0.05194061),
    "pi[sw,I(log(fs)*fv)]": (0.166461, 0.04151345),
    "pi[su,I(log(fs)*fv)]": (0.1006684, 0.05167614),
    "pi[pv,I(log(fs)*fv)]": (0.2457495, 0.08148999),
    "beta[1]": (-8.911692, 1.416399),
    "beta[hpwt]": (8.338248, 2.396394),
    "beta[space]": (4.89144, 1.613728),
    "beta[air]": (3.807427, 1.219458),
    "beta[mpd]": (-0.1357128, 0.3161111),
    "beta[fwd]": (-6.454074, 1.812464),
    "beta[mi]": (-2.096365, 0.4842756),
    "beta[sw]": (-1.332724, 0.1950102),
    "beta[su]": (-1.078682, 0.2818707),
    "beta[pv]": (-3.31498, 0.5191325),
    "beta[pgnp]": (0.03384443, 0.01244297),
    "beta[trend]": (0.2165367, 0.0915964),
    "beta[trend2]": (-0.0146641, 0.006350723),
    "gamma[1]": (1.395464, 0.1361345),
    "gamma[log(hpwt)]": (0.8765186, 0.0488738),
    "gamma[log(wt)]": (1.412171, 0.07984799),
    "gamma[log(mpg)]": (0.1226843, 0.0603067),
    "gamma[air]": (0.271721, 0.02365258),
    "gamma[fwd]": (0.06915397, 0.01759353),
    "gamma[trend]": (-0.011517, 0.002577928),
    "gamma[jp]": (0.1026975, 0.02511437),
    "gamma[eu]": (0.462409, 0.04284349),
    "gamma[trend:jp]": (0.001636671, 0.002932966),
    "gamma[trend:eu]": (-0.01075696, 0.004159738),
    "gamma[log(q)]": (-0.06883436, 0.006720874),
}
FITTED = [
    0.7535326,
    0.6826264,
    0.6812162,
    0.7291979,
    3.871584,
    3.177592,
    2.97854,
    3.4865,
    0.07985294,
    0.1602044,
]


@pytest.fixture(scope="module")
def fit():
    return petrin_fit()()


def test_objective_estimates_and_standard_errors(fit):
    values, errors = np.transpose(list(ESTIMATES.values()))
    assert fit.converged and set(fit.labels) == set(ESTIMATES)
    assert fit.objective == pytest.approx(182.719526, rel=1e-6)
    np.testing.assert_allclose(fit.params[list(ESTIMATES)], values, rtol=1e-3)
    np.testing.assert_allclose(fit.se[list(ESTIMATES)], errors, rtol=1e-3)
    np.testing.assert_allclose(fit.tables["Micro moments: CEX"]["fitted"], FITTED, rtol=1e-5)


def test_surplus_from_minivans_in_1984(fit):
    households = admblp.datasets.petrin()[0].groupby("market_ids")["households"].first()
    without = fit.counterfactual(remove="mi == 1")
    assert without.converged
    gain = households * (fit.consumer_surplus() - without.consumer_surplus)
    assert gain[1984] == pytest.approx(425.90823, rel=1e-4)
