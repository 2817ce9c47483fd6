"""Anything that a user hands over, to a table."""
