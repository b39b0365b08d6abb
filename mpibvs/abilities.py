"""What a likelihood or a source of data can do.

Each of them lists its abilities, and `commands/capabilities.py` says which ability each command and flag needs. So a
new likelihood or source is refused in the right places without any edit there.
"""

from enum import Enum, auto


class Ability(Enum):
    # Of a likelihood: the flags about the response that it takes.
    WEIGHTS = auto()
    EVENT = auto()
    TRIALS = auto()
    OFFSET = auto()
    DISPERSION = auto()

    # Of a likelihood: a model's Bayes factor follows exactly from its residual sum of squares.
    LEAST_SQUARES = auto()

    # Of a source: it gives the cross-products of all the candidates at once.
    ALL_CROSS_PRODUCTS = auto()
