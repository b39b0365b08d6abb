"""Branch and bound: the proven top models, and the posterior with proven bounds on what is skipped.

node, descent                 a node of the model tree, and the depth-first descent that both commands share
bounds                        what a node proves about the models below it
job, branch, fit_limits       `best`; `fitted_branch` is its kernel for a likelihood that is not normal
skipping, sifting, skipped    `exact --tolerance`: its job, its kernel and its outcome
"""
