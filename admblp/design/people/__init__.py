"""Agents, and how their tastes vary."""
