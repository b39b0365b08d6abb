"""A model's Bayes factor against the null model, and its shrinkage, under any prior on the coefficients.

Both depend on the model only through k, its candidate columns, and its RSS ratio Q, its residual sum of squares over
the null model's. With N rows and k0 columns in every model, Zellner's (1986) g-prior gives

    B(g) = (1 + g)^((N - k0 - k) / 2) (1 + g Q)^(-(N - k0) / 2),

and shrinks the least-squares coefficients by the fraction d = 1 / (1 + g). There are three kinds of prior:

    POWER     A fixed g, or BIC: log B = intercept - k * penalty - exponent * log(Q + offset).
    MIXTURE   B(g) is integrated over a density of g, by `mixing.py`.
    LOCAL     Local empirical Bayes: each model takes the g that maximises its B(g).

The engines cannot afford an integral for each model. So they read the last two kinds from a table of polynomials in
v = max(1/Q - 1 - kink[k], 0) + floor. That variable is logarithmic near both Q = 0 and Q = 1, so sixteen pieces an
octave, of degree seven, reach double precision; and the top 16 bits of v are the piece's number. A piece is computed
when it is first needed, since a run touches few of them. Reported values come from `evaluate`, which uses no table.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from mpibvs.compiled.jit import inline, kernel, routine
from mpibvs.compiled.lanes import registers
from mpibvs.compiled.scalars import bits_of, float_of
from mpibvs.priors.coefficients import MIXTURES, CoefficientPrior, Sizes
from mpibvs.priors.mixing import ROW_LENGTH, best_g, integrate, log_bf_given_g, mixing_row, posterior_quantile

POWER, MIXTURE, LOCAL = range(3)
SMALLEST_RSS_RATIO = 2.0**-80  # a smaller Q is rounding error

# The table's pieces.
_PIECES_AN_OCTAVE = 16
_OCTAVES_ABOVE_ONE = 82  # v reaches 2^80 at the smallest Q, and two more are to spare
PIECE_SHIFT = 48  # below the sign, the exponent and the four bits that count sixteenths of an octave
PIECE_CENTRE = 1 + 1 / 32  # the middle of the first piece above 1
_ONE_BITS = 1023 << 52  # the double 1.0
_N_COEFFICIENTS = 8  # of a piece's polynomial. They fill one register
_NODES = np.cos(np.pi * (np.arange(_N_COEFFICIENTS) + 0.5) / _N_COEFFICIENTS)  # Chebyshev points of (-1, 1)
# [degree, node] from values at the nodes to coefficients, for an argument from -1/32 to 1/32
_TO_COEFFICIENTS = np.linalg.inv(np.vander(_NODES, increasing=True)) * 32.0 ** np.arange(_N_COEFFICIENTS)[:, None]

# The table's quantities, which are also the rows that `evaluate` returns.
_LOG_BF, _MEAN_D, _MEAN_SQUARED_D = range(3)
_N_QUANTITIES = 3


class Bayes(NamedTuple):
    """A prior on the coefficients, for data of one size, as compiled code reads it."""

    kind: int
    freedom: float  # N - k0, or infinity where the variance is known
    intercept: float  # this and the next three are the constants of a POWER
    penalty: float
    exponent: float
    offset: float
    floor: float  # the least v, about 1 / N. Below it log B is nearly linear in v
    mixing: np.ndarray  # [k, 5] the row that `mixing_row` makes
    kink: np.ndarray  # [k] the value of 1/Q - 1 below which a LOCAL prior's best g is zero; zero for other kinds
    table: np.ndarray  # [quantity, k, piece, coefficient]: log B, E[d] and E[d^2]
    ready: np.ndarray  # [k, piece] whether the piece has been computed


class _Power(NamedTuple):
    intercept: float
    penalty: float
    exponent: float
    offset: float


def _kind_of(prior: CoefficientPrior) -> int:
    if prior.is_power:
        return POWER
    if prior.name in MIXTURES:
        return MIXTURE
    return LOCAL


def _power_of(prior: CoefficientPrior, n_obs: int, freedom: float) -> _Power:
    """The constants of a fixed g, or else those of BIC, B = Q^(-N/2) N^(-k/2)."""
    if prior.name == "g":
        return _Power(
            intercept=freedom / 2 * math.log1p(1 / prior.g),
            penalty=math.log1p(prior.g) / 2,
            exponent=freedom / 2,
            offset=1 / prior.g,
        )
    return _Power(intercept=0.0, penalty=math.log(n_obs) / 2, exponent=n_obs / 2, offset=0.0)


@functools.lru_cache(maxsize=2)  # so that the passes of a job fill one table of each kind
def bayes_for(
    prior: CoefficientPrior, n_obs: int, n_fixed: int, max_columns: int, wald: bool = False, further_freedom: int = 0
) -> Bayes:
    """The prior for models of up to `max_columns` candidate columns, with an empty table.

    With `wald` the variance is known, and the table takes 1 / (1 + W) for Q, where W is the Wald statistic. A POWER
    then gives only its penalty. `further_freedom` is added to N - k0.
    """
    freedom = float(n_obs - n_fixed + further_freedom)
    kind = _kind_of(prior)
    sizes = np.arange(1 if kind == POWER else max_columns + 1)

    mixing = np.zeros((len(sizes), ROW_LENGTH))
    if kind == MIXTURE:
        for k in range(len(sizes)):
            mixing[k] = mixing_row(MIXTURES[prior.name](Sizes(n_obs, n_fixed, k, prior.a, prior.r)))

    kink = np.zeros(len(sizes))
    if kind == LOCAL:  # where the F statistic, or W / k, is one
        kink = sizes / (1.0 if wald else freedom - sizes)

    octaves_below_one = n_obs.bit_length()
    pieces = _PIECES_AN_OCTAVE * (octaves_below_one + _OCTAVES_ABOVE_ONE)
    return Bayes(
        kind,
        math.inf if wald else freedom,
        *_power_of(prior, n_obs, freedom),
        floor=2.0**-octaves_below_one,
        mixing=mixing,
        kink=kink,
        table=registers(_N_QUANTITIES, len(sizes), pieces),
        ready=np.zeros((len(sizes), pieces), np.bool_),
    )


@routine
def _direct(kind: int, row: np.ndarray, k: int, freedom: float, ratio: float) -> tuple[float, float, float]:
    """log B, E[d] and E[d^2] without the table. `row` is `Bayes.mixing[k]`, and `ratio` is 1/Q - 1."""
    if k == 0:
        return 0.0, 0.0, 0.0
    if kind == LOCAL:
        g = max(best_g(k, freedom, ratio), 0.0)
        return log_bf_given_g(g, k, freedom, ratio), 1 / (1 + g), 1 / ((1 + g) * (1 + g))
    log_factor, first, second, _, _ = integrate(row, k, freedom, ratio)
    return log_factor, first, second


@routine
def fill_piece(bayes: Bayes, k: int, piece: int) -> None:
    """Compute one piece of `bayes.table`, by interpolation at Chebyshev points."""
    start = bits_of(bayes.floor) + (piece << PIECE_SHIFT)
    low = float_of(start)
    high = float_of(start + (1 << PIECE_SHIFT))
    level = (0.0, 0.0, 0.0)
    for node in range(_N_COEFFICIENTS):
        ratio = (low + high + _NODES[node] * (high - low)) / 2 - bayes.floor + bayes.kink[k]
        values = _direct(bayes.kind, bayes.mixing[k], k, bayes.freedom, ratio)
        if node == 0:
            level = values  # interpolating differences keeps a large constant out of the rounding
        for quantity in range(_N_QUANTITIES):
            coefficients = bayes.table[quantity, k, piece]
            if node == 0:
                coefficients[0] = level[quantity]
            for degree in range(_N_COEFFICIENTS):
                coefficients[degree] += _TO_COEFFICIENTS[degree, node] * (values[quantity] - level[quantity])
    bayes.ready[k, piece] = True


@inline
def locate(bayes: Bayes, k: int, rss_ratio: float) -> tuple[int, float]:
    """The piece of the table for Q, and the polynomial's argument there."""
    v = max(1 / max(rss_ratio, SMALLEST_RSS_RATIO) - 1 - bayes.kink[k], 0.0) + bayes.floor
    bits = bits_of(v)
    # The low bits say where v lies in its piece. As a mantissa they give a number from 1 to 1 + 1/16.
    within = float_of((bits & ((1 << PIECE_SHIFT) - 1)) | _ONE_BITS) - PIECE_CENTRE
    return (bits - bits_of(bayes.floor)) >> PIECE_SHIFT, within


@routine
def ready_table(bayes: Bayes, k: int, worst: float, best: float) -> None:
    """Compute the pieces between two values of Q, for vector code that cannot stop to do so."""
    # One more piece at each end allows for rounding.
    first = max(locate(bayes, k, worst)[0] - 1, 0)
    last = locate(bayes, k, best)[0] + 1
    for piece in range(first, last + 1):
        if not bayes.ready[k, piece]:
            fill_piece(bayes, k, piece)


@inline
def _tabulated(bayes: Bayes, quantity: int, k: int, rss_ratio: float) -> float:
    """One quantity from the table. The polynomial goes by Estrin's scheme, whose parts can run at once."""
    piece, x = locate(bayes, k, rss_ratio)
    if not bayes.ready[k, piece]:
        fill_piece(bayes, k, piece)
    c = bayes.table[quantity, k, piece]
    x2 = x * x
    return c[0] + x * c[1] + x2 * (c[2] + x * c[3]) + x2 * x2 * (c[4] + x * c[5] + x2 * (c[6] + x * c[7]))


@inline
def log_bf(bayes: Bayes, k: int, rss_ratio: float) -> float:
    """The log Bayes factor of a model with k columns and this Q, as the engines compute it."""
    if bayes.kind == POWER:
        logarithm = math.log(max(rss_ratio, SMALLEST_RSS_RATIO) + bayes.offset)
        return bayes.intercept - k * bayes.penalty - bayes.exponent * logarithm
    return _tabulated(bayes, _LOG_BF, k, rss_ratio)


@inline
def shrinkage(bayes: Bayes, k: int, rss_ratio: float) -> tuple[float, float]:
    """E[d] and E[d^2] given the model, where d = 1 / (1 + g) is the fraction by which coefficients shrink."""
    if bayes.kind == POWER:
        d = bayes.offset / (1 + bayes.offset)
        return d, d * d
    return _tabulated(bayes, _MEAN_D, k, rss_ratio), _tabulated(bayes, _MEAN_SQUARED_D, k, rss_ratio)


@inline
def variance_factors(first: float, second: float, rss_ratio: float) -> tuple[float, float]:
    """E[sigma^2] and E[(1 - d) sigma^2], from E[d] and E[d^2]. The unit is the null model's RSS over N - k0 - 2."""
    return first + (1 - first) * rss_ratio, first - second + (1 - 2 * first + second) * rss_ratio


@kernel
def _evaluate(bayes: Bayes, columns: np.ndarray, rss_ratios: np.ndarray, levels: np.ndarray, out: np.ndarray) -> None:
    """Fill `out`, of shape (3, models). The other arrays have shape (models,), but `levels` may be empty."""
    for model in range(len(columns)):
        k = columns[model]
        rss_ratio = min(max(rss_ratios[model], SMALLEST_RSS_RATIO), 1.0)
        ratio = (1 - rss_ratio) / rss_ratio
        if bayes.kind == POWER:
            log_factor = log_bf(bayes, k, rss_ratio) if k else 0.0
            first, second = shrinkage(bayes, k, rss_ratio)
        else:
            log_factor, first, second = _direct(bayes.kind, bayes.mixing[k], k, bayes.freedom, ratio)
        if len(levels) and bayes.kind == MIXTURE and k:
            first = 1 / (1 + posterior_quantile(bayes.mixing[k], k, bayes.freedom, ratio, levels[model]))
        out[_LOG_BF, model] = log_factor
        out[_MEAN_D, model] = first
        out[_MEAN_SQUARED_D, model] = second


def evaluate(bayes: Bayes, columns: np.ndarray, rss_ratios: np.ndarray, levels: np.ndarray | None = None) -> np.ndarray:
    """The rows log B, E[d] and E[d^2], for models with these k and Q. It uses no table.

    `levels` gives a probability for each model. The second row is then d at that posterior quantile of g, so uniform
    levels make posterior draws of d.
    """
    out = np.zeros((_N_QUANTITIES, len(columns)))
    levels = np.zeros(0) if levels is None else np.array(levels, np.float64)
    _evaluate(bayes, np.array(columns, np.int64), np.array(rss_ratios, np.float64), levels, out)
    return out
