"""Branch and bound: the proven top models, and the posterior with proven bounds on what is skipped."""
