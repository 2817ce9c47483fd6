"""Moments from surveys of consumers."""
