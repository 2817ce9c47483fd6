"""Synthetic markets, and the Monte Carlo designs of published papers."""

from admblp.simulation.chia import chia
from admblp.simulation.consumers import consumers
from admblp.simulation.hong_li_li import hong_li_li
from admblp.simulation.markets import Simulated, simulate
from admblp.simulation.myojo_kanazawa import myojo_kanazawa
from admblp.simulation.salanie_wolak import salanie_wolak

__all__ = ["Simulated", "chia", "consumers", "hong_li_li", "myojo_kanazawa", "salanie_wolak", "simulate"]
