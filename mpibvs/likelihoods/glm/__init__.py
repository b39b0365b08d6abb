"""Generalised linear models, in which each row depends on the coefficients through one linear predictor."""
