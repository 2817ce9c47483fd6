"""The linear equations, for utility and for cost, with their effects and lags."""
