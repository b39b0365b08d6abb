"""Sizes and offsets shared by the vector kernels. Everything is counted in registers of eight doubles."""

from mpibvs.compiled.vector_math import LOG_CONSTANTS

GROUP_TERMS, TILE_TERMS, LANE_TERMS = 4, 7, 3
MIN_TERMS, MAX_TERMS = TILE_TERMS + LANE_TERMS, 22  # of a cube
GROUP, GROUPS, TILE = 1 << GROUP_TERMS, 1 << (TILE_TERMS - GROUP_TERMS), 1 << TILE_TERMS
TRIANGLE = (MAX_TERMS + 1) * (MAX_TERMS + 2) // 2
NODE_TRIANGLE = TILE_TERMS * (TILE_TERMS + 1) // 2  # the largest matrix that a tile makes
GROUP_TRIANGLE = (GROUP_TERMS + 1) * (GROUP_TERMS + 2) // 2
FORBIDDEN = -1e30  # the log weight of a model that a vector kernel must pass over
DEGREES, SQUARINGS = range(6, 16), 4  # of the polynomials that weigh a narrow tile
COEFFICIENTS = DEGREES[-1] + 1


class Offsets:
    """Hands out consecutive offsets."""

    size = 0

    def take(self, registers: int = 1) -> int:
        self.size += registers
        return self.size - registers


_record = Offsets()  # what a subtree returns
MASSES = _record.take(MAX_TERMS + 1)  # of all its models, then of each term
NOISE = _record.take()
FIRST = _record.take(MAX_TERMS + 1)  # moments
SECOND = _record.take(TRIANGLE)
RECORD = _record.size
GROUP_RECORD = 2 * (GROUP_TERMS + 1) + 1 + GROUP_TRIANGLE

_work = Offsets()
# Set once a run:
CONSTANTS = _work.take(LOG_CONSTANTS)
SERIES = _work.take(len(DEGREES) * COEFFICIENTS)  # of each narrow polynomial
REACHES = _work.take(len(DEGREES))  # up to which each is accurate
# Set once a cube:
REACH = _work.take()  # a tile is narrow if its best fit gains less than this share of its worst
INVERSE_SHARE, BEST_SHARE = _work.take(), _work.take()  # 1 / Q at t = 1, and that Q
TABLE_FLOOR = _work.take()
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
LOG_WEIGHTS, WEIGHTS = _work.take(TILE), _work.take(TILE)  # [leaf of the tile]
# Sums, which start each cube at zero:
BY_SIZE = _work.take((MAX_TERMS + 1) * GROUP)  # [size above the group, leaf of the group]
JOINT = _work.take(TRIANGLE)  # in the rows above the group's terms; column 0 is the mass without the row's term
LOSS, SQUARED_LOSS, VARIANCE = _work.take(), _work.take(), _work.take()  # d, d^2 and sigma^2
WORKSPACE = _work.size

_scratch = Offsets()  # of a tile, on its stack
SCALED_SERIES = _scratch.take(COEFFICIENTS)
FACTORS = _scratch.take(TILE_TERMS + 1)
MATRICES = _scratch.take(GROUPS * NODE_TRIANGLE)
LEAVES = _scratch.take(2 * GROUP)
ROWS = _scratch.take(GROUP)
RECORDS = _scratch.take(GROUPS * GROUP_RECORD)
SCRATCH = _scratch.size
