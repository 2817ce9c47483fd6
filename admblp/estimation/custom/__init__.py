"""Moments that a user writes as functions."""
