"""Markets after a change: from its description to its equilibrium and its tables."""
