"""Models of conduct as a user states them, and their arrays by product."""
