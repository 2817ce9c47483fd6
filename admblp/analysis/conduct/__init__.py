"""Testing models of conduct against each other."""
