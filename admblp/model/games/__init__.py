"""Conduct other than Bertrand's, in one market: each model's conditions, solved for its margins."""
