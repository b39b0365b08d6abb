"""The problem as the engines see it: a small matrix, the priors, and models as bit sets.

`reduction.py` makes a `Problem` of the data. `fit.py` scores one model in compiled code, and `refit.py` fits the
models that are reported.
"""
