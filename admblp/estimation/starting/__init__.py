"""Where a search starts, and the sample on which further starts are tried."""
