"""Integrals over g for the mixtures of g-priors, by the trapezoid rule in x = log((g - shift) / scale).

The integrand is analytic and falls exponentially on both sides, so the rule converges geometrically once the step
is below the width of the peak, which is at least (k/2 + b)^(-1/2). The fit enters as `ratio` = (1 - Q) / Q, the
explained over the unexplained sum of squares, which keeps its precision at both ends. Where the variance is known,
`freedom` is infinite and `ratio` is the Wald statistic.
"""

import math

import numpy as np

from mpibvs.compiled.jit import inline, routine
from mpibvs.compiled.scalars import gamma
from mpibvs.priors.coefficients import Mixing

_NEGLIGIBLE = 38.0  # in nats below the peak


def mixing_row(mixing: Mixing) -> tuple[float, ...]:
    """The four parameters and the log of the density's constant, as the functions below take them."""
    a, b = mixing.a, mixing.b
    if a == math.inf:
        rising = 0.0
    elif a < 100:
        rising = math.lgamma(a + b) - math.lgamma(a)
    else:
        # Stirling's series for the difference, since two log gammas of 1e6 would cancel to 1e-9.
        tails = [1 / (12 * x) - 1 / (360 * x**3) + 1 / (1260 * x**5) for x in (a + b, a)]
        rising = (a + b - 0.5) * math.log1p(b / a) + b * math.log(a) - b + tails[0] - tails[1]
    return (*mixing, rising - math.lgamma(b))


@inline
def log_bf_given_g(g: float, k: int, freedom: float, ratio: float) -> float:
    gain = ratio * g / (1 + g) if freedom == math.inf else freedom * math.log1p(ratio * g / (1 + g + ratio))
    return 0.5 * (gain - k * math.log1p(g))


@inline
def best_g(k: int, freedom: float, ratio: float) -> float:
    return ratio * (1.0 if freedom == math.inf else freedom - k) / max(k, 1) - 1


@inline
def _log_density_of_x(row: np.ndarray, excess: float) -> float:
    a, b = row[2], row[3]
    if a == math.inf:
        return row[4] - b * math.log(excess) - 1 / excess
    return row[4] - a * math.log1p(1 / excess) - b * math.log1p(excess)


@inline
def log_density(row: np.ndarray, g: float) -> float:
    if g <= row[0]:
        return -math.inf
    return _log_density_of_x(row, (g - row[0]) / row[1]) - math.log(g - row[0])


@routine
def draw_from_prior(row: np.ndarray, state: np.ndarray) -> float:
    numerator = 1.0 if row[2] == math.inf else gamma(state, row[2])
    return row[0] + row[1] * min(max(numerator / gamma(state, row[3]), 1e-12), 1e100)


@inline
def _log_integrand(row: np.ndarray, k: int, freedom: float, ratio: float, x: float) -> tuple[float, float]:
    excess = math.exp(x)
    g = row[0] + row[1] * excess
    return log_bf_given_g(g, k, freedom, ratio) + _log_density_of_x(row, excess), g


@routine
def integrate(row: np.ndarray, k: int, freedom: float, ratio: float) -> tuple[float, float, float, float, float]:
    """The log Bayes factor, E[d] and E[d^2] with d = 1 / (1 + g), and the range of x that holds the mass."""
    step = min(0.25, 0.5 / math.sqrt(k / 2 + row[3] + 1))
    prior_mode = math.log((1.0 if row[2] == math.inf else row[2]) / row[3])
    excess = (best_g(k, freedom, ratio) - row[0]) / row[1]
    start = max(math.log(excess), prior_mode) if excess > 0 else prior_mode
    peak = -math.inf
    mass = first = second = low = high = 0.0
    for direction in (1, -1):
        index = min(direction, 0)
        while True:
            x = start + index * step
            height, g = _log_integrand(row, k, freedom, ratio, x)
            if height > peak:
                fall = math.exp(peak - height)
                peak, mass, first, second = height, mass * fall, first * fall, second * fall
            weight = math.exp(height - peak)
            mass += weight
            first += weight / (1 + g)
            second += weight / ((1 + g) * (1 + g))
            # Leftwards the walk goes on past the prior's own mode, where a second peak may lie.
            if not (height > peak - _NEGLIGIBLE or (direction < 0 and x > prior_mode)):
                break
            index += direction
        low, high = x, (x if direction > 0 else high)
    return peak + math.log(mass * step), first / mass, second / mass, low, high


@routine
def posterior_quantile(row: np.ndarray, k: int, freedom: float, ratio: float, probability: float) -> float:
    """A quantile of g given one model, from the integrand on a grid four times finer than the integral needs."""
    log_mass, _, _, x, high = integrate(row, k, freedom, ratio)
    step = min(0.0625, 0.125 / math.sqrt(k / 2 + row[3] + 1))
    while x < high:
        share = step * math.exp(_log_integrand(row, k, freedom, ratio, x + step / 2)[0] - log_mass)
        if share >= probability:
            x += step * probability / share
            break
        probability -= share
        x += step
    return row[0] + row[1] * math.exp(x)
