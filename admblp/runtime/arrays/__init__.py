"""Two ways to run the same array code: traced by JAX, or at once in NumPy."""
