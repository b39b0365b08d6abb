"""The inclusion probability of every candidate of a wide table, and its Monte Carlo standard error.

The chains themselves estimate those of the *core*, the part of the candidates whose cross-products are kept. A term
outside the core has two estimates, which check each other:

- Its *conditional* estimate is the mean, over some of the draws, of its probability given the draw's other terms
  (Rao-Blackwellisation). It suits the many terms that the chains seldom or never include.
- Its *frequency* in the draws is better for a term that can replace one in the model, whose conditional probability is
  nearly always 0 and now and then 1. So that is used for a term with good odds, which is said to be *counted*.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from mpibvs.engine import Tree
from mpibvs.engines.mcmc.diagnostics import standard_error
from mpibvs.engines.mcmc.verdict import falls_short
from mpibvs.engines.mcmc.wide.projection import Scans
from mpibvs.sources.wide.recorded_models import RecordReader

# The work that the conditional estimates may take. These are round guesses.
_FEW_DRAWS = 32  # at which every term is scored
_MANY_DRAWS = 512  # at which the leading terms are
_LEADING = 1000
_MOST_CHAINS = 64  # that those draws come from, so that each has several

# These two are round guesses too.
NOTABLE = 5e-4  # a term this probable is held by the result; and counted, if it seemed so before the run
_COUNTED = 2e-3  # a conditional estimate above which a term is counted in any case

_SURROGATE_ERROR = 0.5  # relative, allowed for a conditional estimate that comes from a linear surrogate. A round guess

# Chance seldom puts an estimate more than three standard errors out. So an error is widened until the other estimate,
# which could be the truth, is no further.
_ERRORS_APART = 3

_ERRORS_OF_DOUBT = 2  # a term counts as missed only if it would with a conditional estimate this many lower


class OutsideEstimates(NamedTuple):
    """Each field is [candidate]. The entries of the core's terms have no meaning."""

    frequency: np.ndarray
    conditional: np.ndarray
    conditional_error: np.ndarray
    is_counted: np.ndarray
    is_missed: np.ndarray  # whether the chains include it far less often than its conditional estimate says

    @property
    def inclusion(self) -> np.ndarray:
        return np.where(self.is_counted, self.frequency, self.conditional)

    def errors(self, frequency_errors: np.ndarray, reported: np.ndarray, is_surrogate: bool) -> np.ndarray:
        """The standard errors of the `reported` probabilities, given those of the frequencies."""
        conditional_errors = self.conditional_error
        if is_surrogate:
            conditional_errors = np.hypot(conditional_errors, _SURROGATE_ERROR * self.conditional)
        errors = np.where(self.is_counted, frequency_errors, conditional_errors)

        # Either estimate errs mostly by missing rare large values, so the other is a warning only where it is larger.
        unused = np.where(self.is_counted, self.conditional, self.frequency)
        is_contradicted = unused > np.maximum(reported, NOTABLE)
        disagreement = np.abs(self.frequency - self.conditional) / _ERRORS_APART
        return np.maximum(errors, np.where(is_contradicted, disagreement, 0))


def _spread_draws(reader: RecordReader, chains: list[Tree]) -> list[np.ndarray]:
    """The terms of equally many draws from each chain, which are the middles of equal stretches of it."""
    length = len(chains[0]["draws"])
    count = min(_MANY_DRAWS // len(chains), length)
    middles = [(2 * stretch + 1) * length // (2 * count) for stretch in range(count)]
    return [reader.terms(chain["draws"][middle]) for chain in chains for middle in middles]


def _rough_conditionals(scans: Scans, models: list[np.ndarray], n_terms: int) -> tuple[np.ndarray, np.ndarray]:
    """Every term's estimate and its standard error, from a few of the models, which are taken as independent."""
    few = models[:: -(-len(models) // _FEW_DRAWS)]
    sums = np.zeros(n_terms)
    squares = np.zeros(n_terms)
    for _, part, log_odds in scans.log_odds(few, np.arange(n_terms)):
        probabilities = expit(log_odds)
        sums[part] += probabilities
        squares[part] += probabilities**2
    means = sums / len(few)
    return means, np.sqrt(np.maximum(squares / len(few) - means**2, 0) / (len(few) - 1))


def _conditionals(
    scans: Scans, reader: RecordReader, chains: list[Tree], frequency: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Every term's conditional estimate and its standard error. Those of the leading terms come from more draws."""
    chains = chains[:_MOST_CHAINS]
    models = _spread_draws(reader, chains)
    means, errors = _rough_conditionals(scans, models, len(frequency))

    ranking = np.maximum(means, np.where(frequency > NOTABLE, frequency, 0))
    ranking[reader.core] = -1
    leading = np.sort(np.argsort(-ranking, kind="stable")[:_LEADING])
    series = np.zeros((len(models), len(leading)))
    for place, part, log_odds in scans.log_odds(models, leading):
        series[place, part] = expit(log_odds)
    means[leading] = series.mean(axis=0)
    errors[leading] = standard_error(series.reshape(len(chains), -1, len(leading)))
    return means, errors


def estimate_outside(scans: Scans, reader: RecordReader, chains: list[Tree], guesses: np.ndarray) -> OutsideEstimates:
    """Make both estimates. `guesses` [candidate] are the probabilities as they seemed before the run."""
    draws = np.concatenate([chain["draws"] for chain in chains])
    n_draws = len(draws)
    _, included = reader.outside(draws)
    frequency = np.bincount(included, minlength=len(guesses)) / n_draws
    conditional, errors = _conditionals(scans, reader, chains, frequency)

    least_visits = (conditional - _ERRORS_OF_DOUBT * errors) * n_draws
    is_missed = falls_short(frequency * n_draws, least_visits, n_draws)
    # The choice of estimator must not follow the frequency, or the sum over many terms would be biased.
    is_counted = (guesses > NOTABLE) | (conditional > _COUNTED)
    return OutsideEstimates(frequency, conditional, errors, is_counted, is_missed)
