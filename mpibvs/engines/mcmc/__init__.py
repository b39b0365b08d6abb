"""Markov chains over models.

`gibbs.py` is the sampler. It runs the chain of `chain.py`, whose `moves/` are chosen in `composition.py`.
"""
