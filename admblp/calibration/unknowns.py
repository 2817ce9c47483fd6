"""What a calibration searches over: coordinates of about unit size, each within its bounds."""

import itertools
from collections.abc import Iterator, Mapping

import numpy as np

from admblp.analysis.baseline import Baseline
from admblp.design.checks import numeric
from admblp.design.design import Design
from admblp.errors import ModelError, listing
from admblp.runtime.arrays.namespace import uncompiled
from admblp.runtime.trees import Floats

HIGHEST_RHO = 0.99
# In log odds. Beyond it a market has next to no outside good, or next to no sales.
FARTHEST_OUTSIDE = 9.0
# Starting points: nesting parameters, the log odds of the outside good, and price elasticities.
STARTS = [(0.4, 0.0), (0.1, 1.5), (0.75, -1.5), (0.75, 1.5), (0.1, -1.5)]
ELASTICITIES = (3.0, 1.0, 8.0)


def _size(values: Floats) -> Floats:
    """(K,) the root mean square of each column, or one."""
    size = np.sqrt(np.mean(values**2, axis=0))
    return np.where(size > 0, size, 1.0)


def levels(design: Design) -> list[str]:
    """The nesting parameters that must not fall from each to the next."""
    return [] if design.spec.rho_by_nest else design.rho_labels


class Unknowns:
    """The P parameters that shape substitution and are not given, and then any outside shares.

    Args:
        outside: For each market (T,), which unknown outside share it has; None if they are known.
    """

    def __init__(self, design: Design, given: Mapping[str, float], outside: np.ndarray | None) -> None:
        model, table = design.heterogeneity, design.table
        self.design, self.outside, self.priced = (
            design,
            outside,
            [f"beta[{own}]" for own in design.priced.names],
        )
        self.labels = [own for own in design.nonlinear_labels + self.priced if own not in given]
        count, ids = 0 if outside is None else outside.max() + 1, design.products.market_ids
        self.names = self.labels + (
            ["the outside share"]
            if count == 1
            else [f"the outside share in market {own}" for own in ids[:count]]
        )
        prices = numeric(table, "prices")
        with uncompiled():
            terms = Baseline(design, [], np.empty(0), np.empty(0)).products().priced
            slopes = np.asarray(terms.slope(terms_at := np.asarray(prices))) * terms_at[:, None]  # type: ignore[arg-type]
        # A unit of each price coefficient takes about one off the elasticities.
        units = dict(zip(self.priced, np.where(slopes.mean(axis=0) < 0, 1, -1) / _size(slopes), strict=True))
        spreads, traits = _size(model.terms.values(table)), _size(design.population.traits)
        self.locations = {}
        for label, (term, trait) in zip(model.labels, model.tastes.entries, strict=True):
            normal = model.tastes.distributions[term] == "normal"
            units[label] = 1 / (traits[trait] * (spreads[term] if normal else 1.0))
            if label.startswith("mu["):
                self.locations[label] = -np.log(spreads[term])
        self.units = np.array([units.get(label, 1.0) for label in self.labels])
        # Where one coefficient is everyone's, it has to make demand slope down.
        alone = len(self.priced) == 1 and not model.every_term.using(table, design.price_columns)
        self.logged = np.array([alone and label in self.priced for label in self.labels], dtype=bool)
        limits = dict.fromkeys(design.rho_labels, (0.0, 1.0)) | dict.fromkeys(model.deviations, (0.0, np.inf))
        limits |= dict.fromkeys(self.priced * alone, (-20.0, 20.0))
        bounds = [limits.get(label, (-np.inf, np.inf)) for label in self.labels]
        bounds += [(-FARTHEST_OUTSIDE, FARTHEST_OUTSIDE)] * count
        self.low, self.high = np.array(bounds).reshape(-1, 2).T

    def starts(self) -> Iterator[list[Floats]]:
        """Sets of starting points, which differ within a set in how much prices matter."""
        for rho, odds in STARTS:
            points = []
            for elasticity in ELASTICITIES:
                known = dict.fromkeys(self.design.rho_labels, rho) | dict.fromkeys(self.priced, 0.0)
                known |= dict.fromkeys(
                    self.priced[:1], np.log(elasticity) if self.logged.any() else elasticity
                )
                known |= {label: size + np.log(elasticity) for label, size in self.locations.items()}
                point = [known.get(label, rho) for label in self.labels]
                points.append(np.array(point + [odds] * (len(self.names) - len(point))))
            yield points

    def values(self, x: Floats, given: Mapping[str, float]) -> Floats:
        """(K,) all the model's parameters; zero for those that do not bear on substitution."""
        own = x[: len(self.labels)]
        found = dict(
            zip(self.labels, self.units * np.where(self.logged, np.exp(own * self.logged), own), strict=True)
        )
        ordered, floor = levels(self.design), 0.0
        for label in self.design.rho_labels:
            if label not in given:
                # The fraction of the way from the level outside it to the nearest given one inside.
                inner = ordered[ordered.index(label) + 1 :] if ordered else []
                ceiling = next((given[own] for own in inner if own in given), max(HIGHEST_RHO, floor))
                found[label] = floor + found[label] * (ceiling - floor)
            floor = (found | dict(given))[label] if ordered else 0.0
        found |= given
        return np.array([found.get(label, 0.0) for label in self.design.labels])

    def outside_shares(self, x: Floats, known: Floats) -> Floats:
        """(T,)"""
        return known if self.outside is None else 1 / (1 + np.exp(-x[len(self.labels) :][self.outside]))


def check_given(design: Design, ends: Mapping[str, tuple[float, float]]) -> None:
    """Refuse nesting parameters that utility maximisation rules out."""
    if bad := [own for own in design.rho_labels if own in ends and not 0 <= ends[own][0] <= ends[own][1] < 1]:
        raise ModelError(f"{listing(bad)} must be at least 0 and below 1. Correct it in params.")
    given = [own for own in levels(design) if own in ends]
    for outer, inner in itertools.pairwise(given):
        if ends[outer][1] > ends[inner][0]:
            raise ModelError(
                f"{outer} cannot exceed {inner}, whose nests lie inside its own. Correct params."
            )
