"""The rule of integration where the user names none, and finer rules to measure any rule against."""

from dataclasses import astuple

from admblp.design.integration.nested_rules import STAGES, node_count
from admblp.design.integration.nodes import Integration

# Gauss-Hermite orders to start from, by dimension. Wide rules hold extreme tastes, so these are small.
FIRST_ORDERS = {1: 7, 2: 7, 3: 5}
FIRST_DRAWS = 256
# Quadrature repeats every row of demographics for each node, up to this many agents in a market.
FIRST_AGENTS = 512
HIGHEST_ORDER = 100
# A rule to measure draws against has at least so many agents, or is quadrature of these orders.
LEAST_REFERENCE = 1024
REFERENCE_ORDERS = {1: 31, 2: 17}


class Chosen(Integration):
    """A rule that the user did not name, which a fit may therefore replace."""

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Integration) and astuple(self) == astuple(other)

    __hash__ = Integration.__hash__


# Stands for no rule, until the design knows its dimensions.
UNCHOSEN = Chosen()


def first_rule(dimensions: int, rows: int) -> Chosen:
    """The rule to start from, with up to `rows` rows of demographics in a market."""
    order = FIRST_ORDERS.get(dimensions)
    if order and rows * order**dimensions <= FIRST_AGENTS:
        return Chosen("product", order)
    return Chosen("sobol", FIRST_DRAWS)


def finer_rule(rule: Integration, dimensions: int, rows: int, agents: int) -> Chosen:
    """A much more accurate rule than one that made `agents` agents from `rows` rows of demographics."""
    draws = max(LEAST_REFERENCE, 1 << (3 * agents - 1).bit_length())
    if rule.quadrature:
        # A nested rule may be exact beyond its level.
        degree = STAGES.get(node_count(rule.size), 0) if rule.kind.startswith("nested") else 0
        order = (3 * max(rule.size, (degree + 1) // 2) // 2 + 1) | 1
        if order <= HIGHEST_ORDER and rows * order**dimensions <= 4 * draws:
            return Chosen("product", order)
        # It takes many draws to be more accurate than quadrature.
        return Chosen("sobol", 4 * draws)
    order = REFERENCE_ORDERS.get(dimensions, 0)
    # Against many draws, a rule of fixed order might be the coarser of the two.
    if order and agents <= FIRST_AGENTS and rows * order**dimensions <= draws:
        return Chosen("product", order)
    return Chosen("sobol", draws, rule.seed, rule.shared)
