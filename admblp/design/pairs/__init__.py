"""Data and terms for each pair of an agent and a product."""
