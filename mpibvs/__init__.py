"""Bayesian variable selection for linear regression, from a laptop to an MPI cluster."""
