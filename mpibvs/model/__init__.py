"""The problem as the engines see it: a small matrix, the priors, and models as bit sets."""
