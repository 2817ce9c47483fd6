"""A user's formulas and expressions, read and evaluated without running them."""
