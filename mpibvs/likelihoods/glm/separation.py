"""Separation: terms that predict some outcomes perfectly, so that the likelihood has no maximum at finite coefficients.

If only some rows are separated, as by a level with no events, Bayes factors still have limits, and only the
coefficients of those terms are left empty. If all are, the information vanishes and a g-prior gives no Bayes factor.
That is refused, with the fewest terms that cause it. BIC has a finite limit in both cases.
"""

import itertools
import math
from collections.abc import Iterable

import numpy as np

from mpibvs.data.design.design import Design
from mpibvs.errors import ErrorCode, FailedFit, InputError, Separation, listed
from mpibvs.likelihoods.laplace.problem import SurrogateProblem
from mpibvs.likelihoods.laplace.setup import DIVERGED, NOTHING_TOLERATED, SEPARATED
from mpibvs.model.problem import parents_first
from mpibvs.model.refit import refit
from mpibvs.notes import Note, NoteCode
from mpibvs.priors.coefficients import CoefficientPrior

_BIC = CoefficientPrior("bic")  # under which any model can be fitted
_MOST_COLUMNS = 500  # of a full model that is fitted, since its time grows as their square
_NEGLIGIBLE = 30.0  # nats below a known model, which is a factor of 1e-13
_MOST_NAMED = 12  # terms in a message

# Random columns separate the outcomes once they number about half of the rarer outcome's rows or more. With this many
# such rows for each column, chance cannot do it.
_SAFE_ROWS_A_COLUMN = 8

# The fits that serve only to word a refusal stop at about a second's work.
_MOST_WORK = 3e8  # rows times squared columns, over the fits
_MOST_TRIED = 5000  # small models


def full_model(problem: SurrogateProblem, design: Design) -> np.ndarray | None:
    """The model with every term, unless it has more columns than there are rows, or would take too long to fit."""
    if problem.n_columns > _MOST_COLUMNS or problem.n_fixed + problem.n_columns > design.n_obs:
        return None
    return np.ones(problem.n_terms, bool)


def _separates(problem: SurrogateProblem, model: np.ndarray) -> bool:
    return problem.fit_of(model).status == SEPARATED


def refuses_full_model(problem: SurrogateProblem, design: Design) -> bool:
    if problem.prior.name == "bic":
        return False
    full = full_model(problem, design)
    return full is not None and _separates(problem, full)


def _fewest(problem: SurrogateProblem, design: Design, model: np.ndarray) -> np.ndarray:
    """Drop terms, the weakest first and in ever smaller groups, while the rest still separate the outcomes."""
    fit = problem.fit_of(model)
    terms_of_columns = problem.owner[fit.columns[problem.n_fixed :] - problem.n_fixed]
    strength = np.bincount(terms_of_columns, np.abs(fit.shape.estimate[problem.n_fixed :]), problem.n_terms)

    work_left = _MOST_WORK
    for halvings in range(int(model.sum()).bit_length() + 1):
        terms = np.flatnonzero(model)
        n_groups = min(2 << halvings, len(terms))
        for group in np.array_split(terms[np.argsort(strength[terms])], n_groups):
            trial = model.copy()
            trial[group] = False
            if work_left > 0 and trial.any() and _separates(problem, trial):
                model = trial
            work_left -= design.n_obs * int(trial @ problem.widths) ** 2
    return model


def _names(design: Design, model: np.ndarray) -> str:
    return listed(np.array(design.term_names, object)[model], _MOST_NAMED)


def _safe_size(problem: SurrogateProblem, design: Design, model: np.ndarray) -> tuple[int, np.ndarray]:
    """A size up to which every model was fitted and none separates; and `model`, or a smaller one that separates."""
    n_tried = 0
    work = 0.0
    most_columns = np.cumsum(np.sort(problem.widths)[::-1])  # of a model of 1, 2, ... terms
    for size in range(1, int(model.sum())):
        n_models = math.comb(problem.n_terms, size)
        n_tried += n_models
        work += n_models * design.n_obs * float(problem.n_fixed + most_columns[size - 1]) ** 2
        if n_tried > _MOST_TRIED or work > _MOST_WORK:
            return size - 1, model
        fitting = problem.fitting(int(most_columns[size - 1]), _BIC)
        for terms in itertools.combinations(range(problem.n_terms), size):
            trial = np.zeros(problem.n_terms, bool)
            trial[list(terms)] = True
            if fitting.fit(trial).status == SEPARATED:
                return size - 1, trial
    return int(model.sum()) - 1, model


def _refusal(problem: SurrogateProblem, design: Design, model: np.ndarray) -> Separation:
    size, model = _safe_size(problem, design, model)
    where = ", in all the rows or in all that one of the --always terms bears on" if design.always else ""
    smaller = f" No model separates them under --max-size {size}." if size > 1 else ""
    return Separation(
        f"The outcomes of '{design.response}' are completely separated by {_names(design, model)}{where}, so a "
        "g-prior gives no Bayes factor. Leave out any term that only records the outcome. Otherwise use --prior bic, "
        f"which has a finite limit, though such models have no finite coefficients.{smaller}"
    )


def explain(fault: FailedFit, problem: SurrogateProblem, design: Design) -> InputError:
    """The message for a model that an engine could not fit."""
    is_separated, columns = fault.args
    if is_separated and columns:
        model = np.isin(np.arange(problem.n_terms), problem.owner[columns])
        return _refusal(problem, design, _fewest(problem, design, model))
    terms = listed(design.columns[column] for column in columns) or "no candidate"
    return InputError(
        f"The fit of the model with {terms} did not converge, so there is no answer, and no flag cures that. Look in "
        "those terms for nearly collinear columns and for extreme values.",
        code=ErrorCode.NO_CONVERGENCE,
    )


def _may_separate_by_chance(problem: SurrogateProblem) -> bool:
    observed = problem.setup.observed
    n_events = observed.totals.sum()
    return bool(problem.max_columns >= min(n_events, observed.n_trials - n_events) / _SAFE_ROWS_A_COLUMN)


def _limiting_score(problem: SurrogateProblem, model: np.ndarray) -> float:
    """The most that a model with these terms and their parents can score, which is its BIC in the limit."""
    terms = parents_first(np.flatnonzero(model).tolist(), problem.models.parents)
    closed = np.isin(np.arange(len(model)), terms)
    log_bf = problem.fitting(int(closed @ problem.widths), _BIC).scores(closed[None])[0]
    return (log_bf + problem.models.log_weight(closed[None])).item()


def check_separation(
    problem: SurrogateProblem, design: Design, is_proportion: bool, visits_all: bool
) -> tuple[SurrogateProblem, list[Note]]:
    """Refuse complete separation, or describe it. A sampler may pass over models that separate only by their size."""
    reference = problem.forward_model
    full = full_model(problem, design)
    tried = [reference] if full is None else [reference, full]
    separating = next((model for model in tried if _separates(problem, model)), None)
    if separating is not None:
        separating = _fewest(problem, design, separating)
    elif full is not None or not is_proportion or not _may_separate_by_chance(problem):
        return problem, []

    if problem.prior.name == "bic":
        if separating is None:
            return problem, []
        text = (
            f"The outcomes of '{design.response}' are completely separated by {_names(design, separating)}. Models "
            "with those have their limiting BIC, and no finite coefficients."
        )
        return problem, [Note(NoteCode.SEPARATION, text)]

    known = refit(problem, np.stack([reference, np.zeros_like(reference)])).score.max()
    tolerated = NOTHING_TOLERATED if visits_all else max(known - _NEGLIGIBLE, NOTHING_TOLERATED)
    if separating is not None and _limiting_score(problem, separating) > tolerated:
        raise _refusal(problem, design, separating)
    text = (
        "Models with very many terms can separate the outcomes by chance, and then have no Bayes factor. Those whose "
        "BIC is negligible get probability zero, and any other stops the run. So a run that ends needs no cure."
    )
    return problem.tolerating(tolerated), [] if visits_all else [Note(NoteCode.SEPARATION, text)]


def unbounded_in(problem: SurrogateProblem, models: Iterable[np.ndarray], most: int) -> np.ndarray:
    """For each coefficient, whether one of these models of up to `most` columns gives it no finite estimate."""
    fitting = problem.fitting(most, _BIC)
    unbounded = np.zeros(problem.n_fixed + problem.n_columns, bool)
    for model in models:
        fit = fitting.fit(model)
        if fit.status != DIVERGED:
            unbounded[fit.columns] |= fit.shape.unbounded
    return unbounded


def unbounded_alone(problem: SurrogateProblem) -> np.ndarray:
    """The coefficients with no finite estimate even when their term is the only candidate."""
    terms = np.arange(problem.n_terms)
    in_null = unbounded_in(problem, [np.zeros(problem.n_terms, bool)], 0)
    alone = unbounded_in(problem, (terms == term for term in terms), int(problem.widths.max()))
    return np.append(in_null[: problem.n_fixed], alone[problem.n_fixed :])


def unbounded_note(names: list[str]) -> Note:
    return Note(
        NoteCode.SEPARATION,
        f"There is no finite estimate of {listed(names)}, since some rows are separated, as by a level with no events "
        "or nothing but events. Bayes factors are the limits that they tend to, and those coefficients are left empty. "
        "No flag gives them a value, but joining such a level with another does.",
    )
