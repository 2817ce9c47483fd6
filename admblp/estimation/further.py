"""A user's further moments, made ready for the system of moments."""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

from admblp.design.design import Design
from admblp.design.products import numbered
from admblp.display.cautions import warn_unused
from admblp.errors import ModelError
from admblp.estimation.custom.moment import Moment, attach_custom
from admblp.estimation.micro.statistics import MicroMoment, Survey
from admblp.estimation.micro.surveys import attach_survey
from admblp.estimation.protocol import Further


def attach(design: Design, moments: Any) -> tuple[Further, ...]:
    """The `moments` of `Problem.fit`, checked against the design; those with rows come first."""
    if moments is None:
        if columns := numbered(design.table, "covariance_instruments"):
            cause = "such columns count only through moments=[admblp.moments.covariance_restriction(columns)]"
            warn_unused(f"The column '{columns[0]}'", cause)
        return ()
    custom: list[Moment] = []
    surveys: dict[Survey, list[MicroMoment]] = {}
    several = isinstance(moments, Iterable) and not isinstance(moments, str | Mapping)
    for moment in moments if several else [moments]:
        if isinstance(moment, MicroMoment):
            surveys.setdefault(moment.survey, []).append(moment)
        elif isinstance(moment, Moment) or callable(moment):
            custom.append(moment if isinstance(moment, Moment) else Moment(moment))
        else:
            raise ModelError(
                "moments must be a list of MicroMoments, Moments or functions, but holds a "
                f"{type(moment).__name__}."
            )
    if name := _repeated(survey.name for survey in surveys):
        raise ModelError(
            f"Two surveys are called '{name}'. Moments from the same consumers must share one Survey object, "
            "or their covariance is lost; give different surveys different names."
        )
    parts: list[Any] = attach_custom(design, custom)
    parts += [attach_survey(design, survey, own) for survey, own in surveys.items()]
    if label := _repeated(label for part in parts for label in part.labels):
        raise ModelError(f"Two moments are called '{label}'. Give each its own name.")
    return tuple(parts)


def _repeated(names: Iterable[str]) -> str | None:
    return next((name for name, count in Counter(names).items() if count > 1), None)
