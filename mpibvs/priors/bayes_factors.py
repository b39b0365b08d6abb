"""Bayes factors and shrinkage as functions of k, a model's columns, and Q, its share of the null model's SSE.

A fixed g and BIC are powers: log B = intercept - k * penalty - exponent * log(Q + offset). Every other prior is
read from a table of polynomials in v = max(1/Q - 1 - kink[k], 0) + floor. That variable is logarithmic near both
Q = 0 and Q = 1, so sixteen pieces an octave, of degree seven, reach double precision; and the top 16 bits of v are
the piece's number. A piece is computed when it is first needed, since a run touches few of them.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from mpibvs.compiled.jit import inline, kernel, routine
from mpibvs.compiled.lanes import registers
from mpibvs.compiled.scalars import bits_of, float_of
from mpibvs.priors.coefficients import MIXTURES, CoefficientPrior, Sizes
from mpibvs.priors.mixing import best_g, integrate, log_bf_given_g, mixing_row, posterior_quantile

POWER, MIXTURE, LOCAL = range(3)
PIECE_SHIFT = 48
PIECE_CENTRE = 1 + 1 / 32
SMALLEST_RSS_RATIO = 2.0**-80  # a smaller Q is rounding error
_NODES = np.cos(np.pi * (np.arange(8) + 0.5) / 8)
_TO_COEFFICIENTS = np.linalg.inv(np.vander(_NODES, increasing=True)) * 32.0 ** np.arange(8)[:, None]


class Bayes(NamedTuple):
    kind: int
    freedom: float  # N - k0
    intercept: float
    penalty: float
    exponent: float
    offset: float
    floor: float
    mixing: np.ndarray  # [k] the row that `mixing_row` makes
    kink: np.ndarray  # [k] the fit below which eb-local's best g is zero
    table: np.ndarray  # [quantity, k, piece, coefficient]: log B, E[d] and E[d^2], where d = 1 / (1 + g)
    ready: np.ndarray  # [k, piece]


@functools.lru_cache(maxsize=2)  # so that the passes of a job fill one table of each kind
def bayes_for(
    prior: CoefficientPrior, n_obs: int, n_fixed: int, max_columns: int, wald: bool = False, further_freedom: int = 0
) -> Bayes:
    """With `wald` the variance is known, and a table takes 1 / (1 + W) for Q. A power then gives only its penalty."""
    freedom = float(n_obs - n_fixed + further_freedom)
    kind = POWER if prior.is_power else MIXTURE if prior.name in MIXTURES else LOCAL
    if prior.name == "g":
        power = (freedom / 2 * math.log1p(1 / prior.g), math.log1p(prior.g) / 2, freedom / 2, 1 / prior.g)
    else:
        power = (0.0, math.log(n_obs) / 2, n_obs / 2, 0.0)
    sizes = np.arange(1 if kind == POWER else max_columns + 1)
    mixing = np.zeros((len(sizes), 5))
    if kind == MIXTURE:
        mixing[:] = [mixing_row(MIXTURES[prior.name](Sizes(n_obs, n_fixed, int(k), prior.a, prior.r))) for k in sizes]
    kink = sizes / (1.0 if wald else freedom - sizes) * (kind == LOCAL)
    octaves = n_obs.bit_length()
    pieces = 16 * (octaves + 82)
    table, ready = registers(3, len(sizes), pieces), np.zeros((len(sizes), pieces), np.bool_)
    return Bayes(kind, math.inf if wald else freedom, *power, 2.0**-octaves, mixing, kink, table, ready)


@routine
def _direct(kind: int, row: np.ndarray, k: int, freedom: float, ratio: float) -> tuple[float, float, float]:
    if k == 0:
        return 0.0, 0.0, 0.0
    if kind == LOCAL:
        g = max(best_g(k, freedom, ratio), 0.0)
        return log_bf_given_g(g, k, freedom, ratio), 1 / (1 + g), 1 / ((1 + g) * (1 + g))
    log_factor, first, second, _, _ = integrate(row, k, freedom, ratio)
    return log_factor, first, second


@routine
def fill_piece(bayes: Bayes, k: int, piece: int) -> None:
    start = bits_of(bayes.floor) + (piece << PIECE_SHIFT)
    low, high = float_of(start), float_of(start + (1 << PIECE_SHIFT))
    level = (0.0, 0.0, 0.0)
    for node in range(8):
        ratio = (low + high + _NODES[node] * (high - low)) / 2 - bayes.floor + bayes.kink[k]
        values = _direct(bayes.kind, bayes.mixing[k], k, bayes.freedom, ratio)
        if node == 0:
            level = values  # interpolating differences keeps a large constant out of the rounding
        for quantity in range(3):
            coefficients = bayes.table[quantity, k, piece]
            if node == 0:
                coefficients[0] = level[quantity]
            for degree in range(8):
                coefficients[degree] += _TO_COEFFICIENTS[degree, node] * (values[quantity] - level[quantity])
    bayes.ready[k, piece] = True


@inline
def locate(bayes: Bayes, k: int, share: float) -> tuple[int, float]:
    """The piece of the table for Q, and the polynomial's argument there."""
    bits = bits_of(max(1 / max(share, SMALLEST_RSS_RATIO) - 1 - bayes.kink[k], 0.0) + bayes.floor)
    within = float_of((bits & ((1 << PIECE_SHIFT) - 1)) | (1023 << 52)) - PIECE_CENTRE
    return (bits - bits_of(bayes.floor)) >> PIECE_SHIFT, within


@routine
def ready_table(bayes: Bayes, k: int, worst: float, best: float) -> None:
    """Compute the pieces between two values of Q, for vector code that cannot stop to do so."""
    for piece in range(max(locate(bayes, k, worst)[0] - 1, 0), locate(bayes, k, best)[0] + 2):
        if not bayes.ready[k, piece]:
            fill_piece(bayes, k, piece)


@inline
def _tabulated(bayes: Bayes, quantity: int, k: int, share: float) -> float:
    piece, x = locate(bayes, k, share)
    if not bayes.ready[k, piece]:
        fill_piece(bayes, k, piece)
    c, x2 = bayes.table[quantity, k, piece], x * x
    return c[0] + x * c[1] + x2 * (c[2] + x * c[3]) + x2 * x2 * (c[4] + x * c[5] + x2 * (c[6] + x * c[7]))


@inline
def log_bf(bayes: Bayes, k: int, share: float) -> float:
    if bayes.kind == POWER:
        logarithm = math.log(max(share, SMALLEST_RSS_RATIO) + bayes.offset)
        return bayes.intercept - k * bayes.penalty - bayes.exponent * logarithm
    return _tabulated(bayes, 0, k, share)


@inline
def shrinkage(bayes: Bayes, k: int, share: float) -> tuple[float, float]:
    """E[d] and E[d^2] given the model, where d = 1 / (1 + g) is the share by which coefficients shrink."""
    if bayes.kind == POWER:
        loss = bayes.offset / (1 + bayes.offset)
        return loss, loss * loss
    return _tabulated(bayes, 1, k, share), _tabulated(bayes, 2, k, share)


@inline
def variance_factors(first: float, second: float, share: float) -> tuple[float, float]:
    """E[sigma^2] and E[(1 - d) sigma^2] in units of SSE0 / (N - k0 - 2), from the two moments of d."""
    return first + (1 - first) * share, first - second + (1 - 2 * first + second) * share


@kernel
def _evaluate(bayes: Bayes, columns: np.ndarray, shares: np.ndarray, levels: np.ndarray, out: np.ndarray) -> None:
    for model in range(len(columns)):
        k, share = columns[model], min(max(shares[model], SMALLEST_RSS_RATIO), 1.0)
        ratio = (1 - share) / share
        if bayes.kind == POWER:
            out[0, model] = log_bf(bayes, k, share) if k else 0.0
            out[1, model], out[2, model] = shrinkage(bayes, k, share)
        else:
            out[0, model], out[1, model], out[2, model] = _direct(bayes.kind, bayes.mixing[k], k, bayes.freedom, ratio)
        if len(levels) and bayes.kind == MIXTURE and k:
            out[1, model] = 1 / (1 + posterior_quantile(bayes.mixing[k], k, bayes.freedom, ratio, levels[model]))


def evaluate(bayes: Bayes, columns: np.ndarray, shares: np.ndarray, levels: np.ndarray | None = None) -> np.ndarray:
    """Rows log B, E[d] and E[d^2] of each model, without the table. `levels` puts d at that quantile of g for E[d]."""
    out = np.zeros((3, len(columns)))
    levels = np.zeros(0) if levels is None else np.array(levels, np.float64)
    _evaluate(bayes, np.array(columns, np.int64), np.array(shares, np.float64), levels, out)
    return out
