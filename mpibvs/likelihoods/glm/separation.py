"""What a binomial or Poisson regression is checked for before the work: separation of the outcomes."""

import itertools
import math
from collections.abc import Iterable

import numpy as np

from mpibvs.data.design.design import Design
from mpibvs.errors import Separation
from mpibvs.likelihoods.glm.observations import COUNT
from mpibvs.likelihoods.laplace.fitting import DIVERGED, NOTHING_TOLERATED, SEPARATED
from mpibvs.likelihoods.laplace.surrogate import fit_of, reference_of
from mpibvs.model.problem import Problem, parents_first
from mpibvs.model.reduction import listed
from mpibvs.model.refit import refit
from mpibvs.priors.coefficients import CoefficientPrior

_MOST_COLUMNS = 500  # of a full model that is fitted
_PRUNING_WORK = 3e8  # rows times squared columns, over the fits
_NEGLIGIBLE = 30.0  # nats
_MOST_TRIED = 5000  # small models that are fitted before a --max-size is advised


def full_model(problem: Problem, design: Design) -> np.ndarray | None:
    """The model with every term, unless it has more columns than there are rows, or would take too long to fit."""
    fits = problem.n_columns <= _MOST_COLUMNS and problem.n_fixed + problem.n_columns <= design.n_obs
    return np.ones(problem.n_terms, bool) if fits else None


def _fewest(problem: Problem, design: Design, model: np.ndarray) -> np.ndarray:
    """Drop terms, the weakest first and in ever smaller groups, while the rest still separate the outcomes."""
    fit, budget = fit_of(problem, model), _PRUNING_WORK
    sizes = np.abs(fit.shape.estimate[problem.n_fixed :])
    strength = np.bincount(problem.owner[fit.lines[problem.n_fixed :] - problem.n_fixed], sizes, problem.n_terms)
    for parts in (2 << power for power in range(int(model.sum()).bit_length() + 1)):
        terms = np.flatnonzero(model)
        for group in np.array_split(terms[np.argsort(strength[terms])], min(parts, len(terms))):
            trial = model.copy()
            trial[group] = False
            if budget > 0 and trial.any() and fit_of(problem, trial).status == SEPARATED:
                model = trial
            budget -= design.n_obs * int(trial @ problem.widths) ** 2
    return model


def _names(design: Design, model: np.ndarray) -> str:
    return listed(np.array(design.term_names, object)[model], 12)


def _safe_size(problem: Problem, design: Design, model: np.ndarray) -> tuple[int, np.ndarray]:
    """A size up to which every model was fitted and none separates; and `model`, or a smaller one that separates."""
    tried, work, widest = 0, 0.0, np.cumsum(np.sort(problem.widths)[::-1])
    for size in range(1, int(model.sum())):
        count = math.comb(problem.n_terms, size)
        tried += count
        work += count * design.n_obs * float(problem.n_fixed + widest[size - 1]) ** 2
        if tried > _MOST_TRIED or work > _PRUNING_WORK:
            return size - 1, model
        fitting = problem.fitting(int(widest[size - 1]), CoefficientPrior("bic"))
        for terms in itertools.combinations(range(problem.n_terms), size):
            trial = np.zeros(problem.n_terms, bool)
            trial[list(terms)] = True
            if fitting.fit(trial).status == SEPARATED:
                return size - 1, trial
    return int(model.sum()) - 1, model


def _separation(problem: Problem, design: Design, model: np.ndarray) -> Separation:
    size, model = _safe_size(problem, design, model)
    where = ", in all the rows or in all that one of the --always terms bears on" if design.always else ""
    smaller = f" No model separates them under --max-size {size}." if size > 1 else ""
    return Separation(
        f"The outcomes of '{design.response}' are completely separated by {_names(design, model)}{where}, so a "
        "g-prior gives no Bayes factor. Leave out any term that only records the outcome. Otherwise use --prior bic, "
        f"which has a finite limit, though such models have no finite coefficients.{smaller}"
    )


def separation_by(problem: Problem, design: Design, columns: list[int]) -> Separation:
    model = np.isin(np.arange(problem.n_terms), problem.owner[columns])
    return _separation(problem, design, _fewest(problem, design, model))


def check_separation(problem: Problem, design: Design, visits_all: bool) -> tuple[Problem, list[str]]:
    """Refuse complete separation, or describe it. A sampler may pass over models that separate only by their size."""
    likelihood, full, reference = problem.likelihood, full_model(problem, design), reference_of(problem)
    assert likelihood is not None
    observed, tried = likelihood.observed, [reference] + ([] if full is None else [full])
    found = next((model for model in tried if fit_of(problem, model).status == SEPARATED), None)
    rarer = min(events := observed.line(COUNT).sum(), observed.n_trials - events)
    if found is None and (full is not None or not observed.family.has_trials or problem.max_columns < rarer / 8):
        return problem, []
    model = None if found is None else _fewest(problem, design, found)
    if problem.prior.name == "bic":
        return problem, [
            f"The outcomes of '{design.response}' are completely separated by {_names(design, one)}. Models with "
            "those have their limiting BIC, and no finite coefficients."
            for one in [model]
            if one is not None
        ]
    known = refit(problem, np.stack([reference, reference & False])).score.max()
    tolerated = NOTHING_TOLERATED if visits_all else max(known - _NEGLIGIBLE, NOTHING_TOLERATED)
    if model is not None:
        closed = np.isin(np.arange(len(model)), parents_first(np.flatnonzero(model).tolist(), problem.models.parents))
        limit = problem.fitting(int(closed @ problem.widths), CoefficientPrior("bic")).scores(closed[None])[0]
        if limit + problem.models.log_weight(closed[None]) > tolerated:
            raise _separation(problem, design, model)
    note = (
        "Models with very many terms can separate the outcomes by chance, and then have no Bayes factor. Those whose "
        "BIC is negligible get probability zero, and any other stops the run. So a run that ends needs no cure."
    )
    return problem.tolerating(tolerated), [note] * (not visits_all)


def unbounded_in(problem: Problem, models: Iterable[np.ndarray], most: int) -> np.ndarray:
    """For each coefficient, whether one of these models of up to `most` columns gives it no finite estimate."""
    fitting = problem.fitting(most, CoefficientPrior("bic"))
    unbounded = np.zeros(problem.n_fixed + problem.n_columns, bool)
    for model in models:
        if (fit := fitting.fit(model)).status != DIVERGED:
            unbounded[fit.lines] |= fit.shape.unbounded
    return unbounded


def unbounded_note(names: list[str]) -> str:
    return (
        f"There is no finite estimate of {listed(names)}, since some rows are separated, as by a level with no events "
        "or nothing but events. Bayes factors are the limits that they tend to, and those coefficients are left empty. "
        "No flag gives them a value, but joining such a level with another does."
    )
