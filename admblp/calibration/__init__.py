"""Demand from shares, prices and a few targets, such as margins, where there are no data to estimate it."""
