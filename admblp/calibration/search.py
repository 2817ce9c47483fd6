"""The parameters that bring a model nearest to its targets, by least squares in relative errors."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from admblp.analysis.baseline import Baseline
from admblp.calibration.targets import Targets
from admblp.calibration.unknowns import Unknowns
from admblp.design.design import Design
from admblp.errors import ModelError, listing
from admblp.results.calibration import outside_shares, resized
from admblp.runtime.trees import Floats

STEP, SHORT_STEP, MOST_STEPS, LONGEST_STEP = 1e-5, 1e-7, 60, 1.5
# A direction in which the targets move less than this, relative to the most, is one that they do not fix.
FLAT = 1e-7
EXACT = 1e-9
# In an unknown's coordinate: a third of the range of ρ, or of the price coefficient.
LONG_WAY = 0.33


class Case(NamedTuple):
    """One value for each thing that may be a range."""

    wanted: Floats  # (M,)
    given: Mapping[str, float]
    outside: Floats  # (T,) where they are known


class Found(NamedTuple):
    x: Floats
    errors: Floats  # (M,) relative
    held: NDArray[np.bool_]  # at a bound
    converged: bool

    @property
    def cost(self) -> float:
        return float(np.nan_to_num(self.errors @ self.errors, nan=np.inf, posinf=np.inf))


def _step(
    slopes: Floats, errors: Floats, radius: float, lowest: Any, highest: Any
) -> tuple[Floats, Any, bool]:
    """The best step up to this length, the unknowns that it leaves at a bound, and whether it is undamped."""
    gradient = errors @ slopes
    held = (lowest & (gradient >= 0)) | (highest & (gradient <= 0))
    while True:
        left, sizes, right = np.linalg.svd(slopes[:, ~held], full_matrices=False)
        dampings, steps = 1e-24 * 2.0 ** np.arange(160), np.zeros((160, len(held)))
        steps[:, ~held] = -(errors @ left * sizes / (sizes**2 + dampings[:, None])) @ right
        first = int(np.argmax(np.linalg.norm(steps, axis=1) <= radius))
        if not (outward := (lowest & (steps[first] < 0)) | (highest & (steps[first] > 0))).any():
            return steps[first], held, first == 0
        held = held | outward


class Search:
    """It differences the model's own functions, so it holds for every form of demand and conduct."""

    def __init__(self, design: Design, targets: Targets, unknowns: Unknowns) -> None:
        self.design, self.targets, self.unknowns, self.evaluations = design, targets, unknowns, 0
        self._models: dict[bytes, tuple[Baseline, Callable[[Floats], Floats]]] = {}

    def model(self, x: Floats, case: Case) -> tuple[Baseline, Callable[[Floats], Floats]]:
        """The markets with these outside shares, and their figures as a function of the parameters."""
        outside = self.unknowns.outside_shares(x, case.outside)
        if (key := outside.tobytes()) not in self._models:
            if len(self._models) > 3:
                del self._models[next(iter(self._models))]
            design = resized(self.design, outside)
            hint = np.log(design.products.shares / outside_shares(design)[design.markets])
            base = Baseline(design, design.labels, np.full(len(design.labels), np.nan), hint)
            self._models[key] = base, self.targets.figures(base)
        return self._models[key]

    def _figures(self, x: Floats, case: Case) -> Floats:
        self.evaluations += 1
        return self.model(x, case)[1](self.unknowns.values(x, case.given))

    def errors(self, x: Floats, case: Case) -> Floats:
        """(M,) each fitted value over its target, less one."""
        return self.targets.total(self._figures(x, case)) / case.wanted - 1

    def slopes(self, x: Floats, case: Case, precise: bool = True) -> Floats:
        """(M, unknowns) the derivatives of `errors`: by central differences if `precise`."""
        targets, unknowns, count = self.targets, self.unknowns, len(self.unknowns.labels)
        here = None if precise else self._figures(x, case)

        def along(direction: Floats) -> Floats:
            if here is not None:
                return (self._figures(x + SHORT_STEP * direction, case) - here) / SHORT_STEP
            ahead, behind = (self._figures(x + step * direction, case) for step in (STEP, -STEP))
            return (ahead - behind) / (2 * STEP)

        slopes = np.zeros((len(case.wanted), len(x)))
        for k in range(count):
            slopes[:, k] = targets.total(along(np.eye(1, len(x), k)[0]))
        if unknowns.outside is not None:
            # A market's figures depend on its own outside share alone, so all are moved at once.
            columns = count + unknowns.outside[targets.markets]
            np.add.at(slopes, (targets.owners, columns), along((np.arange(len(x)) >= count).astype(float)))
        return slopes / case.wanted[:, None]

    def descend(self, x: Floats, case: Case, known: Floats | None = None) -> Found:
        """Gauss-Newton steps within bounds and a trust region. Given a `known` match, it soon gives up."""
        low, high, radius, length = self.unknowns.low, self.unknowns.high, LONGEST_STEP, np.inf
        found = Found(x, self.errors(x, case), np.zeros(len(x), dtype=bool), not len(x))
        for count in range(MOST_STEPS * bool(len(x))):
            x, errors = found.x, found.errors
            if found.cost < 1e-25:
                return found._replace(converged=True)
            if known is not None and (np.abs(x - known).max() < 0.05 or (count > 6 and found.cost > 1e-6)):
                break
            # Only where errors remain at the end does the answer depend on the slopes.
            if not np.isfinite(slopes := self.slopes(x, case, length < 1e-3 < found.cost / length**2)).all():
                break
            while True:
                step, held, whole = _step(slopes, errors, radius, x <= low, x >= high)
                moved, length = np.clip(x + step, low, high), float(np.linalg.norm(step))
                if length < (1e-10 if whole else 1e-7):
                    return found._replace(held=held, converged=True)
                trial = Found(moved, self.errors(moved, case), held, False)
                hoped, gained = (
                    found.cost - np.sum((errors + slopes @ (moved - x)) ** 2),
                    found.cost - trial.cost,
                )
                if gained < hoped / 4 or gained <= 0:
                    radius = length / 3
                elif gained > 0.75 * hoped:
                    radius = min(max(radius, 2 * length), LONGEST_STEP)
                # Rounding hides the gain of the last short steps.
                if gained > 0 or (whole and length < 1e-6 and np.isfinite(trial.cost)):
                    break
            if not whole and 0 < hoped < 1e-7 * found.cost:
                return trial._replace(converged=True)
            found = trial
        return found

    def _start(self, points: list[Floats], case: Case) -> Floats | None:
        costs = [np.nan_to_num(np.sum(self.errors(x, case) ** 2), nan=np.inf, posinf=np.inf) for x in points]
        return None if np.isinf(min(costs)) else points[int(np.argmin(costs))]

    def solve(self, case: Case) -> Found:
        """From one start, and from others while a better match may be had."""
        best, count = None, len(self.unknowns.names)
        for points in self.unknowns.starts():
            if (start := self._start(points, case)) is None:
                continue
            if best is None:
                self.require_identified(start, case, np.zeros(count, dtype=bool))
            found = self.descend(start, case)
            again = best is not None and abs(found.cost - best.cost) <= 1e-3 * best.cost
            best = found if best is None or found.cost < best.cost else best
            settled = best.converged and (again or (len(case.wanted) > count and not best.held.any()))
            if best.cost < EXACT**2 or settled or not count:
                break
        if best is None:
            raise ModelError(
                "The targets cannot be computed at any starting point. Check the signs and sizes of params, "
                "and that demand falls with prices."
            )
        return best

    def rival(self, found: Found, case: Case) -> Found | None:
        """Another exact match, if one is found.

        Targets may not tell a taste's sign, and may turn back on themselves where two unknowns shape the
        pattern of substitution.
        """
        unknowns, starts = self.unknowns, []
        if found.cost > EXACT**2 or not (shaping := set(unknowns.labels) - set(unknowns.priced)):
            return None
        signed = np.isin(unknowns.names, list(shaping - set(unknowns.locations))) & np.isinf(unknowns.low)
        if signed.any():
            starts.append(np.where(signed, -found.x, found.x))
        if len(shaping) + (unknowns.outside is not None) > 1:
            points = np.array([own[0] for own in unknowns.starts()])
            varied = np.ptp(points, axis=0) > 0
            distances = np.abs(points - found.x)[:, varied] / np.ptp(points, axis=0)[varied]
            starts.append(points[distances.sum(axis=1).argmax()])
        others = (self.descend(start, case, found.x) for start in starts)
        return next(
            (own for own in others if own.cost < EXACT**2 and np.abs(own.x - found.x).max() > 1e-3), None
        )

    def loose(self, found: Found, case: Case) -> list[str]:
        """The unknowns that a change of 1% in the targets could move a long way."""
        free = ~found.held & (found.x > self.unknowns.low + 1e-4)
        if not free.any() or not np.isfinite(slopes := self.slopes(found.x, case, False)[:, free]).all():
            return []
        reach = 0.01 * np.linalg.norm(np.linalg.pinv(slopes), axis=1)
        return np.array(self.unknowns.names)[free][reach > LONG_WAY].tolist()

    def require_identified(self, x: Floats, case: Case, held: NDArray[np.bool_]) -> None:
        """Name in an error the unknowns, other than those `held`, that can move and change no target."""
        if held.all() or not np.isfinite(slopes := self.slopes(x, case)[:, ~held]).all():
            return
        square = np.vstack([slopes, np.zeros((slopes.shape[1],) * 2)])
        _, sizes, directions = np.linalg.svd(square, full_matrices=False)
        if not len(flat := directions[sizes <= FLAT * max(sizes[0], 1e-2)]):
            return
        names = np.array(self.unknowns.names)[~held][np.abs(flat).max(axis=0) > 1e-4].tolist()
        remedies = [
            "margins of other firms' products",
            "a market `elasticity`",
            "`diversions`",
            "values in `params`",
        ]
        remedies += ["`outside_share`"] * any("outside" in name for name in names)
        raise ModelError(
            f"The targets do not identify {listing(names, 8)}: other values would match them just as well. "
            f"At least {len(flat)} more independent target{'s are' if len(flat) > 1 else ' is'} needed. Add "
            f"{', '.join(remedies[:-1])} or {remedies[-1]}."
        )
