"""Exact enumeration: every allowed model is weighed, and the sums are returned as a `Tally`.

A model's weight is its Bayes factor times its prior probability, and its score is the log of that. The models are the
leaves of a binary tree of decisions to include or exclude each term. Read in this order:

    job            the job and the engine, as the driver sees them
    strategies     the choice between least squares and a fit of each model to the rows
    walk           the top of the tree, down to subtrees that suit a vector kernel
    subtrees       how each kind of subtree is taken, by the code in `kernels`
    accumulation   how a subtree's sums join those of the rank
    tally          the outcome
"""
