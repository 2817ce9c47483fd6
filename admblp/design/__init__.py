"""Tables and formulas to checked arrays."""
