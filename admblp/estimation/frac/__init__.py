"""FRAC, the approximate estimator of Salanié and Wolak (2019)."""
