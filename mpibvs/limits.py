"""Sizes past which a job is refused before anything is allocated."""

MAX_COLUMNS = 10_000  # design columns, once formulas and factors are expanded
MAX_WIDE = 1_000_000  # plain numeric candidates, for Gibbs sampling
MAX_WIDE_SIZE = 500  # terms in a model of such a table
MAX_CELLS = 2 * 10**9  # rows times columns, where the rows are held in memory
MAX_LEVELS = 1_000  # levels of one factor
MAX_TOP = 1_000_000
MAX_DRAWS = 1_000_000
MAX_SWEEPS = 10**12  # Gibbs iterations of one chain
MAX_DISTINCT = 50_000_000  # BAS and SSBM iterations, each of which is a stored model
MAX_REPLICATES = 10_000
MAX_MODELS = 2**56  # about an hour of ten thousand cores
MAX_SEARCH_CELLS = 10**8  # columns squared times the largest size: a search keeps two square matrices a level
