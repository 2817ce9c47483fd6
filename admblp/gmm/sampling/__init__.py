"""Sampling a GMM objective's quasi-posterior by NUTS."""
