"""The sizes and the memory layout of the cube kernel. Everything is counted in registers, which are eight doubles.

A cube is a subtree of terms of one column each, all of whose subsets are weighed. Its terms have these parts, in the
order in which they are decided:

    3 lane terms      fixed in a different way in each of a register's eight lanes
    0 to 12 others    counted through by `vector_walk`
    7 tile terms      unrolled by `tile`: 3 choose one of 8 groups, and 4 choose one of a group's 16 leaves

A leaf is one model in each lane, and t is its fit, scaled so that the cube's best is 1. Q is the RSS ratio, and a mass
is a sum of posterior weights. A tile is narrow if its fits are so close that a polynomial can weigh them (see
`weighing`). Below, [size] is the number of the cube's terms that a model has, its lane terms aside.
"""

from mpibvs.compiled.jit import inline
from mpibvs.compiled.vector_math import LOG_CONSTANTS

GROUP_TERMS = 4
TILE_TERMS = 7
LANE_TERMS = 3
MIN_TERMS = TILE_TERMS + LANE_TERMS  # of a cube
MAX_TERMS = 22  # a cube is not interrupted, and 2^22 models take milliseconds
GROUP = 1 << GROUP_TERMS  # leaves in a group
GROUPS = 1 << (TILE_TERMS - GROUP_TERMS)  # groups in a tile
TILE = 1 << TILE_TERMS  # leaves in a tile
TRIANGLE = (MAX_TERMS + 1) * (MAX_TERMS + 2) // 2
NODE_TRIANGLE = TILE_TERMS * (TILE_TERMS + 1) // 2  # the largest matrix that a tile makes
GROUP_TRIANGLE = (GROUP_TERMS + 1) * (GROUP_TERMS + 2) // 2
FORBIDDEN = -1e30  # the log weight of a model that a vector kernel must pass over
DEGREES = range(6, 16)  # of the polynomials that weigh a narrow tile
SQUARINGS = 4  # such a polynomial gives the 16th root of the weight, which needs a lower degree
COEFFICIENTS = DEGREES[-1] + 1


@inline
def round_up(count: int) -> int:
    """A count of doubles, rounded up to whole registers."""
    return (count + 7) & -8


@inline
def last_register(count: int) -> int:
    """Where the register that holds the last of so many doubles begins."""
    return (count - 1) & -8


class Offsets:
    """Hands out consecutive offsets."""

    size = 0

    def take(self, registers: int = 1) -> int:
        self.size += registers
        return self.size - registers


_record = Offsets()  # what a subtree returns
MASSES = _record.take(MAX_TERMS + 1)  # of all its models, then of each term
NOISE = _record.take()  # this and the moments are defined in `elimination`
FIRST = _record.take(MAX_TERMS + 1)  # first moments
SECOND = _record.take(TRIANGLE)  # second moments
RECORD = _record.size
GROUP_RECORD = 2 * (GROUP_TERMS + 1) + 1 + GROUP_TRIANGLE

_work = Offsets()
# Set once a run:
CONSTANTS = _work.take(LOG_CONSTANTS)
SERIES = _work.take(len(DEGREES) * COEFFICIENTS)  # of each narrow polynomial
REACHES = _work.take(len(DEGREES))  # up to which each is accurate
# Set once a cube:
REACH = _work.take()  # a tile is narrow if its best fit gains less than this fraction of its worst
INVERSE_BEST_RATIO = _work.take()  # 1 / Q at t = 1
BEST_RATIO = _work.take()  # that Q
TABLE_FLOOR = _work.take()  # the floor, rows and kinks of a tabulated prior are defined in `priors.bayes_factors`
NOISE_UNIT = _work.take()  # turns a leaf's variance factor into the units of the matrix
BASE = _work.take(MAX_TERMS + 1)  # [size] the log2 weight that does not depend on the fit
FILLED = _work.take(MAX_TERMS + 1)  # [size] the same, but a forbidden size has an allowed neighbour's
STEP = _work.take(MAX_TERMS + 1)  # [size] that weight's factor from this size to the next
ALLOWED = _work.take(MAX_TERMS + 1)  # [size] one or zero
ROW = _work.take(MAX_TERMS + 1)  # [size] as integers, the table's row less the bits of its floor
KINK = _work.take(MAX_TERMS + 1)  # [size] 1 + kink
ODDS = _work.take(GROUP + GROUPS)  # [leaf of a group], then [group]: log2 prior odds
# A tile's results:
PEAK = _work.take()  # no log2 weight in the tile is above it
RUNNING = _work.take(TILE)  # [leaf of the tile] the sum of the weights so far
LOG_WEIGHTS = _work.take(TILE)  # [leaf of the tile]
WEIGHTS = _work.take(TILE)  # [leaf of the tile]
# Sums, which start each cube at zero:
BY_SIZE = _work.take((MAX_TERMS + 1) * GROUP)  # [size above the group, leaf of the group]
JOINT = _work.take(TRIANGLE)  # in the rows above the group's terms; column 0 is the mass without the row's term
LOSS = _work.take()  # weight times d = 1 / (1 + g)
SQUARED_LOSS = _work.take()  # times d^2
VARIANCE = _work.take()  # times sigma^2
WORKSPACE = _work.size

_scratch = Offsets()  # of a tile, on its stack
SCALED_SERIES = _scratch.take(COEFFICIENTS)  # a narrow tile's polynomial, in t less the tile's worst
FACTORS = _scratch.take(TILE_TERMS + 1)  # [terms of the tile] the weight at that worst fit
MATRICES = _scratch.take(GROUPS * NODE_TRIANGLE)  # [group]
LEAVES = _scratch.take(2 * GROUP)  # the fits of the group being weighed, and of the next
ROWS = _scratch.take(GROUP)  # [leaf] its piece of a tabulated prior
RECORDS = _scratch.take(GROUPS * GROUP_RECORD)  # [group]
SCRATCH = _scratch.size
