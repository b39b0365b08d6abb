"""Bayes factors by the Laplace approximation, from a fit of each model to the rows."""
