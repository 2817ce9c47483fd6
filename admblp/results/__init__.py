"""What estimation returns: `Fit`, `Posterior` and `Frac`."""
