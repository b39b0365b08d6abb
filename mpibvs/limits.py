"""Sizes past which a job is refused before anything is allocated.

Each is a round number, past which memory or time would run out, or which more likely comes from a slip than from
intent. A wide table is one with too many candidates to hold all their cross-products.
"""

# The data.
MAX_COLUMNS = 10_000  # design columns, once formulas and factors are expanded. Their cross-products take 800 MB
MAX_WIDE = 1_000_000  # plain numeric candidates of a wide table, for Gibbs sampling
MAX_WIDE_SIZE = 500  # terms in a model of such a table
MAX_CELLS = 2 * 10**9  # rows times columns, where the rows are held in memory
MAX_LEVELS = 1_000  # levels of one factor. A column with more is likely to be an identifier

# What a result stores.
MAX_TOP = 1_000_000  # best models
MAX_DRAWS = 1_000_000  # posterior draws of models

# The work.
MAX_SWEEPS = 10**12  # Gibbs iterations of one chain
MAX_DISTINCT = 50_000_000  # iterations of the samplers BAS and SSBM, each of which is a stored model
MAX_REPLICATES = 10_000  # independent runs of a sampler
MAX_MODELS = 2**56  # in an enumeration: about an hour of ten thousand cores
MAX_SEARCH_CELLS = 10**8  # columns squared times the largest size: a search keeps two square matrices a level

_LARGEST_POWER = 62  # of two that a signed 64-bit integer holds


def count_of_subsets(n_terms: int) -> int:
    """2^n_terms, but no more than a 64-bit integer holds, which is already past any list or run."""
    return 2 ** min(n_terms, _LARGEST_POWER)
