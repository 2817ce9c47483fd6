"""Rules for integrating over tastes."""
