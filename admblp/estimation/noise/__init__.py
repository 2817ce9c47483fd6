"""The noise of integration draws and of sampled shares."""
