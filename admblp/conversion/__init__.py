"""A problem that was stated in PyBLP, as one of ours. PyBLP itself is never imported."""
