"""The caution `model_prior`: the uniform prior fills the models with noise, or a limit on their size binds.

The uniform prior gives each term even odds, however many there are. A term of pure noise keeps an inclusion probability
of the order of 1 / sqrt(N), and many such terms add up. The beta-binomial prior learns the odds from the data instead
(Scott and Berger 2010).

The reference model is one good model, found by forward selection before the work.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from mpibvs.checks.reference import log_factors_for_terms, reference_model
from mpibvs.likelihoods.study import Study
from mpibvs.priors.models import ModelPrior

# The noise is counted in terms a model: those that the uniform prior expects, less those that the beta-binomial does.
_MUCH_NOISE = 3.0
_SOME_NOISE = 1.0
# Among more terms than this, some noise is enough if one inclusion probability also moves by so much. Among fewer, the
# two priors differ as reasonable priors do.
_MANY_TERMS = 30
_MOVED = 0.15
_SLOW_NOISE = 20.0  # a sampler's sweep costs the square of the model's size, and larger models also mix more slowly
_FEWEST_TERMS = 8  # fewer cannot make much noise, as each adds under a half
_ROUNDS = 50  # of the search for the beta-binomial's odds, which settles in about ten
# With at least so many terms, and half as many as rows, the beta-binomial prior has a second mode at models that fit
# every row. A Bernoulli prior has none.
_TERMS_FOR_BERNOULLI = 100
_PILED_UP = 0.3  # of the posterior at the largest size. About as much then usually lies beyond it


class Noise(NamedTuple):
    caution: str
    is_slow: bool  # if so, the caution is shown at once, before the work


def sparse_prior(n_obs: int, n_terms: int) -> str:
    """A value for --model-prior that expects ten terms, or fewer where the rows or the candidates are few."""
    expected = min(max(n_obs / 25, 1), 10, n_terms / 5)
    return f"bernoulli:{np.format_float_positional(expected / n_terms, 2, fractional=False)}"


def _under_beta_binomial(log_factors: np.ndarray, n_terms: int) -> np.ndarray:
    """The inclusion probabilities at the odds that they themselves imply, taking the terms as independent."""
    inclusion = np.zeros(len(log_factors))
    for _ in range(_ROUNDS):
        others = inclusion.sum() - inclusion
        inclusion = expit(log_factors + np.log((others + 1) / (n_terms - others)))
    return inclusion


def _log_factors_of_free_terms(study: Study) -> np.ndarray:
    """Of the terms that heredity lets into the reference model."""
    problem = study.problem
    reference = reference_model(problem)
    has_parents = [reference[list(parents)].all() for parents in problem.models.parents]
    return log_factors_for_terms(problem, reference)[reference | has_parents]


def _gives_even_odds(models: ModelPrior) -> bool:
    """To most terms: a few may have probabilities of their own."""
    allowed = models.size_weights[np.isfinite(models.size_weights)]
    return bool(np.ptp(allowed) == 0 and np.mean(models.log_odds == 0) > 0.5)


def noise_from_prior(study: Study) -> Noise:
    """Judged before the work, from the Bayes factor for each term beside the reference model."""
    problem = study.problem
    n_obs = study.design.n_obs
    n_terms = study.design.n_candidates
    if not _gives_even_odds(problem.models) or n_terms < _FEWEST_TERMS:
        return Noise("", is_slow=False)

    log_factors = _log_factors_of_free_terms(study)
    n_free = n_terms - (problem.n_terms - len(log_factors))
    uniform = expit(log_factors)
    adaptive = _under_beta_binomial(log_factors, n_free)
    noise = min(uniform.sum(), problem.max_size) - adaptive.sum()

    moves_a_term = n_free > _MANY_TERMS and noise >= _SOME_NOISE and (uniform - adaptive).max() >= _MOVED
    # There are more columns than the rows can fit, and no lower limit on the size keeps a model from fitting every row.
    fills_the_rows = problem.n_columns > problem.column_limit == problem.max_size
    if not (noise >= _MUCH_NOISE or moves_a_term or fills_the_rows):
        return Noise("", is_slow=False)

    # Probabilities of single terms do not go with the beta-binomial prior.
    if n_terms >= max(_TERMS_FOR_BERNOULLI, n_obs / 2) or problem.models.log_odds.any():
        cure = f"--model-prior {sparse_prior(n_obs, n_terms)}, which expects few real terms"
    else:
        cure = "--model-prior beta-binomial, which allows for the number of candidates"
    is_slow = noise >= _SLOW_NOISE
    cost = " Such large models can also make the run take hours." if is_slow else ""
    amount = f"roughly {noise:.0f} in each" if noise >= _MUCH_NOISE else "raising every weak term's probability"
    caution = (
        f"With {n_terms:,} candidates and {n_obs:,} rows, the uniform model prior fills the models with terms of "
        f"noise, {amount}.{cost} Give {cure}."
    )
    return Noise(caution, is_slow)


def size_limit_caution(study: Study, max_size: int | None, arrays: dict[str, np.ndarray]) -> str:
    """From the arrays of a result. "dimension" is the posterior of the size.

    `best` has none, and is judged by its best model.
    """
    n_terms = study.design.n_candidates
    if max_size is None or not 0 < max_size < n_terms:
        return ""
    if "dimension" in arrays:
        share = float(arrays["dimension"][max_size:].sum())
        binds = share >= _PILED_UP
        found = f"{share:.0%} of the posterior is on models"
    else:
        binds = "top_included" in arrays and arrays["top_included"][0].sum() == max_size
        found = "The best model is one"
    if not binds:
        return ""
    fault = f"{found} of the largest size that --max-size allows, so the limit may keep real terms out."
    larger = f"--max-size {min(2 * max_size, n_terms)}"
    if study.likelihood.refuses_full_model(study):
        larger = f"{larger} with --prior bic, since larger models can separate the outcomes"
    return f"{fault} Try {larger}, and raise the limit until the answer stops changing."
