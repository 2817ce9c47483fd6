"""What a job says of conduct beyond its supply side: checked, and made ready to run."""

from collections.abc import Mapping
from typing import Any

from admblp.analysis.conduct.comparison import Contest, Request
from admblp.cli.model_file import Job
from admblp.cli.problems import conduct_of, require
from admblp.design.design import Design
from admblp.errors import ModelError, listing
from admblp.gmm.vcov import Vcov

# The titles of a comparison's tables, and their names in it.
TABLES = {"Conduct models": "models", "Conduct pairs": "pairs"}


def check_conduct(design: Design, conduct: Any) -> None:
    """Raise an error unless a fit of this design could be asked about this conduct."""
    if unknown := conduct.parameters.keys() - design.conduct_parameters.keys():
        raise ModelError(f"Only the conduct of [supply] can estimate {listing(unknown)}. Give a number.")
    design.owners(design.conduct(conduct))


def comparison(job: Job, design: Design, estimator: str) -> dict[str, Any] | None:
    """The arguments of `compare_conduct`, if the job asks for it."""
    if "compare_conduct" not in job.settings:
        return None
    if estimator != "fit":
        raise ModelError("[compare_conduct] needs estimates by GMM. Leave it out, or choose such a method.")
    require(options := dict(job["compare_conduct"]), ["models"], "[compare_conduct]")
    options["models"] = {name: conduct_of(own) for name, own in options["models"].items()}
    if isinstance(options.get("vcov"), Mapping):
        options["vcov"] = Vcov(**options["vcov"])
    for conduct in Contest(design, Request(**options)).models.values():
        check_conduct(design, conduct)
    return options
