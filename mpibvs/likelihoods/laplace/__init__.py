"""Bayes factors by the Laplace approximation, from a fit of each model to the rows.

From the bottom up:

    observations, row_terms   the rows, and one row's part of the log likelihood
    row_passes                its sums over the rows: the log likelihood, the gradient and the information
    ldl, newton               the maximum likelihood estimate of one model
    setup, shape              what all fits start from, and the form in which one's posterior is given
    scoring, describing       a model's Bayes factor, and the posterior of its coefficients, in compiled code
    fitting                   those two as closures for the engines, and as methods for Python
    problem                   the `Problem` that carries all this to the engines
"""
