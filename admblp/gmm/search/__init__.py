"""Minimising a GMM objective, from one start or several."""
