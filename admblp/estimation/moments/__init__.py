"""From parameters to moments: a pass over the markets, then the algebra of rows."""
