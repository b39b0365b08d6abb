"""Priors on the coefficients and on the models.

`coefficients.py` reads the first kind, and `bayes_factors.py` and `mixing.py` turn it into Bayes factors. `models.py`
reads the second kind, and `mass.py` and `subsets.py` sum it over the models.
"""
