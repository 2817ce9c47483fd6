"""What follows from parameters: substitution, pricing, welfare, counterfactuals and their uncertainty."""
