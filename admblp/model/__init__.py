"""The economics as pure JAX functions on market blocks."""

from admblp.model.choice import Choice, Nests, choose, share_jacobian
from admblp.model.conduct import markups
from admblp.model.inversion import Inversion, invert, logit_delta
from admblp.model.market import Agents, Market, Products, Terms
from admblp.model.prices import equilibrium

__all__ = [
    "Agents",
    "Choice",
    "Inversion",
    "Market",
    "Nests",
    "Products",
    "Terms",
    "choose",
    "equilibrium",
    "invert",
    "logit_delta",
    "markups",
    "share_jacobian",
]
