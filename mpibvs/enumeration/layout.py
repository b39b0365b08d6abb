"""Sizes and offsets shared by the vector kernels. Everything is counted in registers of eight doubles."""

from mpibvs.compiled.elementary import LOG_CONSTANTS

GROUP_TERMS, TILE_TERMS, LANE_TERMS = 4, 7, 3
MIN_TERMS, MAX_TERMS = TILE_TERMS + LANE_TERMS, 22  # of a cube
GROUP, GROUPS, TILE = 1 << GROUP_TERMS, 1 << (TILE_TERMS - GROUP_TERMS), 1 << TILE_TERMS
TRIANGLE = (MAX_TERMS + 1) * (MAX_TERMS + 2) // 2
GROUP_TRIANGLE = (GROUP_TERMS + 1) * (GROUP_TERMS + 2) // 2
DEGREE, SQUARINGS = 8, 5  # of the polynomial that weighs a narrow tile

# A subtree's record: masses (all, then each term), the noise C, first moments, and a triangle of second moments.
NOISE = MAX_TERMS + 1
FIRST = NOISE + 1
SECOND = FIRST + MAX_TERMS + 1
RECORD = SECOND + TRIANGLE
GROUP_RECORD = 2 * (GROUP_TERMS + 1) + 1 + GROUP_TRIANGLE

# The workspace. Set once a run:
CONSTANTS = 0
SERIES = CONSTANTS + LOG_CONSTANTS  # the narrow polynomial's coefficients
# Set once a cube:
REACH = SERIES + DEGREE + 1  # a tile is narrow if its best fit gains less than this share of its worst
FIT = REACH + 1  # 1 / Q at t = 1, that Q, and the table's floor
NOISE_UNIT = FIT + 3  # turns a leaf's variance factor into the units of the matrix
BASE = NOISE_UNIT + 1  # [size] the log2 weight that does not depend on the fit
STEP = BASE + MAX_TERMS + 1  # [size] the weight's factor from this size to the next
ROW = STEP + MAX_TERMS + 1  # [size] as integers, the table's row less the bits of its floor
KINK = ROW + MAX_TERMS + 1  # [size] 1 + kink
ODDS = KINK + MAX_TERMS + 1  # [leaf of a group], then [group]: log2 prior odds
# A tile's scratch space and results:
PEAK = ODDS + GROUP + GROUPS  # no log2 weight in the tile is above it
SCALED_SERIES = PEAK + 1
FACTORS = SCALED_SERIES + DEGREE + 1
MATRICES = FACTORS + TILE_TERMS + 1
LEAVES = MATRICES + GROUPS * GROUP_TRIANGLE
ROWS = LEAVES + 2 * GROUP
RECORDS = ROWS + GROUP
LOG_WEIGHTS = RECORDS + GROUPS * GROUP_RECORD  # [leaf of the tile]
WEIGHTS = LOG_WEIGHTS + TILE
# Sums, which start each cube at zero:
BY_SIZE = WEIGHTS + TILE  # [size above the group, leaf of the group]
JOINT = BY_SIZE + (MAX_TERMS + 1) * GROUP  # a triangle, in the rows above the group's terms
SHRINKAGE = JOINT + TRIANGLE  # E[d], E[d^2] and E[sigma^2]
WORKSPACE = SHRINKAGE + 3
