"""The model: a block's unknowns and equations, laid out for the factor."""
