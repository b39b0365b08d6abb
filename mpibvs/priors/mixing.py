"""Integrals over g for the mixtures of g-priors: the Bayes factor is the mean of B(g) under the density of g.

Each density is the law of g = shift + scale * Gamma(a) / Gamma(b); `coefficients.py` lists them with their sources.
An infinite `a` stands for a numerator of one. The integral goes by the trapezoid rule in x = log(excess), where the
excess is (g - shift) / scale. The integrand is analytic and falls exponentially on both sides, so the rule converges
geometrically once the step is below the width of the peak, which is at least (k/2 + b)^(-1/2).

The functions cell_mass their arguments:

    row       The density, as an array of shape (5,) from `mixing_row`.
    k         The model's candidate columns.
    freedom   The null model's residual degrees of freedom.
    ratio     The explained over the unexplained sum of squares, (1 - Q) / Q for the RSS ratio Q. It keeps its
              precision at both ends.

Where the variance is known, `freedom` is infinite and `ratio` is the Wald statistic (Li and Clyde 2018).
"""

import math

import numpy as np

from mpibvs.compiled.jit import inline, routine
from mpibvs.compiled.scalars import gamma
from mpibvs.priors.coefficients import Mixing

ROW_LENGTH = 5
_SHIFT, _SCALE, _A, _B, _LOG_CONSTANT = range(ROW_LENGTH)

_NEGLIGIBLE = 38.0  # nats below the peak. exp(-38) is 3e-17, which a double cannot add to one
_LONGEST_STEP = 0.25  # in x, for broad peaks. The tests check the integrals against closed forms
_STEP_IN_WIDTHS = 0.5  # of the narrowest possible peak
_QUANTILE_REFINEMENT = 4  # a partial sum converges more slowly than the whole, so its grid is finer. A round choice
_STIRLING_FROM = 100  # from here, the first term that the series leaves out is below 1e-17
# Round limits that keep a drawn g positive and finite, though a gamma draw may underflow.
_LEAST_EXCESS = 1e-12
_MOST_EXCESS = 1e100


def _stirling_tail(x: float) -> float:
    return 1 / (12 * x) - 1 / (360 * x**3) + 1 / (1260 * x**5)


def _log_gamma_ratio(a: float, b: float) -> float:
    """log(Gamma(a + b) / Gamma(a)), for the gamma function."""
    if a < _STIRLING_FROM:
        return math.lgamma(a + b) - math.lgamma(a)
    # Stirling's series for the difference, since two log gammas of 1e6 would cancel to 1e-9.
    return (a + b - 0.5) * math.log1p(b / a) + b * math.log(a) - b + _stirling_tail(a + b) - _stirling_tail(a)


def mixing_row(mixing: Mixing) -> tuple[float, ...]:
    """The four parameters and the log of the density's constant, as the functions below take them."""
    log_ratio = 0.0 if mixing.a == math.inf else _log_gamma_ratio(mixing.a, mixing.b)
    return (*mixing, log_ratio - math.lgamma(mixing.b))


@inline
def log_bf_given_g(g: float, k: int, freedom: float, ratio: float) -> float:
    """log B(g), the log Bayes factor under Zellner's g-prior with this g."""
    if freedom == math.inf:
        gain = ratio * g / (1 + g)
    else:
        gain = freedom * math.log1p(ratio * g / (1 + g + ratio))
    return 0.5 * (gain - k * math.log1p(g))


@inline
def best_g(k: int, freedom: float, ratio: float) -> float:
    """The g that maximises B(g): the F statistic, or the Wald statistic over k, less one. It may be negative."""
    return ratio * (1.0 if freedom == math.inf else freedom - k) / max(k, 1) - 1


@inline
def _log_density_of_x(row: np.ndarray, excess: float) -> float:
    """The log prior density of x. The excess is beta prime, or inverse gamma if `a` is infinite."""
    a, b = row[_A], row[_B]
    if a == math.inf:
        return row[_LOG_CONSTANT] - b * math.log(excess) - 1 / excess
    return row[_LOG_CONSTANT] - a * math.log1p(1 / excess) - b * math.log1p(excess)


@inline
def log_density(row: np.ndarray, g: float) -> float:
    """The log prior density of g."""
    if g <= row[_SHIFT]:
        return -math.inf
    return _log_density_of_x(row, (g - row[_SHIFT]) / row[_SCALE]) - math.log(g - row[_SHIFT])


@routine
def draw_from_prior(row: np.ndarray, state: np.ndarray) -> float:
    """A draw of g. `state`, of shape (4,), is the random generator's."""
    numerator = 1.0 if row[_A] == math.inf else gamma(state, row[_A])
    return row[_SHIFT] + row[_SCALE] * min(max(numerator / gamma(state, row[_B]), _LEAST_EXCESS), _MOST_EXCESS)


@inline
def _log_integrand(row: np.ndarray, k: int, freedom: float, ratio: float, x: float) -> tuple[float, float]:
    """The log of B(g) times the density of x, and that g."""
    excess = math.exp(x)
    g = row[_SHIFT] + row[_SCALE] * excess
    return log_bf_given_g(g, k, freedom, ratio) + _log_density_of_x(row, excess), g


@inline
def _step(row: np.ndarray, k: int) -> float:
    """The trapezoid rule's step in x."""
    return min(_LONGEST_STEP, _STEP_IN_WIDTHS / math.sqrt(k / 2 + row[_B] + 1))


@routine
def integrate(row: np.ndarray, k: int, freedom: float, ratio: float) -> tuple[float, float, float, float, float]:
    """The log Bayes factor, E[d] and E[d^2] with d = 1 / (1 + g), and the range of x that holds the mass.

    It walks from near the peak, first to the right and then to the left, until the integrand is negligible. The sums
    are kept relative to the highest point so far, so that nothing overflows.
    """
    step = _step(row, k)
    prior_mode = math.log((1.0 if row[_A] == math.inf else row[_A]) / row[_B])
    excess = (best_g(k, freedom, ratio) - row[_SHIFT]) / row[_SCALE]
    start = max(math.log(excess), prior_mode) if excess > 0 else prior_mode
    peak = -math.inf
    mass = first = second = low = high = 0.0
    for direction in (1, -1):
        index = min(direction, 0)  # the start itself belongs to the walk rightwards
        while True:
            x = start + index * step
            height, g = _log_integrand(row, k, freedom, ratio, x)
            if height > peak:
                fall = math.exp(peak - height)
                peak = height
                mass *= fall
                first *= fall
                second *= fall
            weight = math.exp(height - peak)
            mass += weight
            first += weight / (1 + g)
            second += weight / ((1 + g) * (1 + g))
            # Leftwards the walk goes on past the prior's own mode, where a second peak may lie.
            if not (height > peak - _NEGLIGIBLE or (direction < 0 and x > prior_mode)):
                break
            index += direction
        if direction > 0:
            high = x
        else:
            low = x
    return peak + math.log(mass * step), first / mass, second / mass, low, high


@routine
def posterior_quantile(row: np.ndarray, k: int, freedom: float, ratio: float, probability: float) -> float:
    """A posterior quantile of g given one model, by summing the integrand from the left on a finer grid."""
    log_mass, _, _, x, high = integrate(row, k, freedom, ratio)
    step = _step(row, k) / _QUANTILE_REFINEMENT
    while x < high:
        cell_mass = step * math.exp(_log_integrand(row, k, freedom, ratio, x + step / 2)[0] - log_mass)
        if cell_mass >= probability:
            x += step * probability / cell_mass
            break
        probability -= cell_mass
        x += step
    return row[_SHIFT] + row[_SCALE] * math.exp(x)
