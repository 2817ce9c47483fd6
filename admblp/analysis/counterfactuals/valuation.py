"""A counterfactual's surplus in units other than money."""

from functools import partial
from typing import Any

from jax import Array
from jax.tree_util import Partial

from admblp.analysis.baseline import Baseline
from admblp.analysis.counterfactuals.experiment import Experiment, Setting
from admblp.analysis.counterfactuals.scenario import Scenario
from admblp.analysis.quantities import Outputs, Quantity
from admblp.analysis.units import Units, agent_axis
from admblp.analysis.welfare import Consumers
from admblp.design.layout import Axis
from admblp.runtime.blocks import Blocks


def _surplus(consumers: Consumers, setting: Setting, prices: Array) -> Blocks:
    given: Any = setting.groups
    codes, worth = given
    before = consumers.surplus(setting.before, worth, codes)
    after = consumers.surplus(setting.after, worth, codes, prices)
    return Blocks(markets={f"{name}_before": value for name, value in before.items()} | after)


def _revalued(
    experiment: Experiment, axis: Axis, values: Any, solved: Outputs, inverted: Outputs, worth: Outputs
) -> Outputs:
    given: Any = (experiment.groups, axis.pad(worth["worth"], 1.0))
    over = experiment._replace(groups=given).at(values, inverted, None)
    gone = solved["present"].real <= 0
    return solved | over(Partial(_surplus, experiment.consumers), solved["price"], gone, passes=3)


def in_units(base: Baseline, scenario: Scenario, solved: Quantity, units: Units, dropped: bool) -> Quantity:
    """The outputs of `solved`, with each agent's expected utility divided by the worth of one unit."""
    experiment, axis = scenario.experiment, agent_axis(base.design, scenario.layout)
    return Quantity(
        partial(_revalued, experiment, axis),
        (solved, base.delta, units.worth),
        notes=units.review(units.worth.at(base.values), dropped),
        uses=experiment.uses,
    )
