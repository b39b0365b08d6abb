"""The model prior of a wide table, which must treat all terms alike and give large models no weight.

A chain keeps room for a model of some largest size, so the prior is cut off there.
"""

from typing import NamedTuple

import numpy as np

from mpibvs import limits
from mpibvs.checks.model_prior import sparse_prior
from mpibvs.data.design.design import Design
from mpibvs.engines.mcmc.size_profile import MOST_ROWS
from mpibvs.errors import ErrorCode, InputError
from mpibvs.notes import Note, NoteCode
from mpibvs.priors.models import NEGLIGIBLE_CUT, ModelPrior, model_prior
from mpibvs.settings import Common

_USUAL_SIZE = 200  # the largest model, unless the user sets it
_ROWS_A_TERM = 5  # with fewer, some choice among so many columns fits anything

# With many rows, no chain of either kind reaches the models that nearly fill them. The prior then needs only this much
# of its mass on the smaller ones for the two to agree.
_ENOUGH_WITH_MANY_ROWS = 1e-3


class CutOff(NamedTuple):
    models: ModelPrior
    kept_mass: float  # of the prior that was asked for
    max_size: int


def _freedom(design: Design) -> int:
    return design.n_obs - 1 - len(design.always_columns)


def _cut_off(name: str, terms: list[str], design: Design, settings: Common) -> CutOff:
    asked = model_prior(name, terms, None, settings.max_size)
    usual = min(_USUAL_SIZE, max(_freedom(design) // _ROWS_A_TERM, 2))
    max_size = min(settings.max_size or usual, limits.MAX_WIDE_SIZE)
    return CutOff(asked.cut_off_at(max_size), asked.mass_up_to(max_size), max_size)


def _treats_all_alike(models: ModelPrior) -> bool:
    """And lets a chain start from the null model, and grow."""
    allows_small_models = bool(np.isfinite(models.size_weights[:2]).all())
    return allows_small_models and not models.log_odds.any() and not models.is_given_by_size


def suits_wide_sampler(design: Design, settings: Common) -> bool:
    """For a table that could be sampled either way: whether the wide way has the posterior that was asked for."""
    if (settings.max_size or 0) > limits.MAX_WIDE_SIZE:
        return False
    models, kept_mass, _ = _cut_off(settings.model_prior or "uniform", design.term_names, design, settings)
    enough = 1 - NEGLIGIBLE_CUT if _freedom(design) <= MOST_ROWS else _ENOUGH_WITH_MANY_ROWS
    return kept_mass > enough and _treats_all_alike(models)


def wide_model_prior(
    terms: list[str], design: Design, settings: Common, sparse_by_default: bool
) -> tuple[CutOff, list[Note]]:
    """Refuses a prior that the sampler cannot honour."""
    sparse = sparse_prior(design.n_obs, len(terms))
    name = settings.model_prior or (sparse if sparse_by_default else "uniform")
    cut = _cut_off(name, terms, design, settings)
    if not _treats_all_alike(cut.models):
        raise InputError(
            f"Past {limits.MAX_COLUMNS:,} columns the model prior must treat all alike. Give --model-prior {sparse}.",
            code=ErrorCode.PRIOR,
        )
    if (settings.max_size or 0) > cut.max_size:
        raise InputError(
            f"A model of so wide a table has at most {cut.max_size} terms. Lower --max-size to that.",
            code=ErrorCode.TOO_LARGE,
        )
    if cut.kept_mass < NEGLIGIBLE_CUT:
        raise InputError(
            f"The model prior '{name}' makes no sense for {len(terms):,} columns and {design.n_obs:,} rows: nearly all "
            f"its weight is on models of more than {cut.max_size} terms. Give --model-prior {sparse}, or set "
            "--max-size.",
            code=ErrorCode.PRIOR,
        )

    texts = []
    if sparse_by_default and not settings.model_prior:
        expected = len(terms) * float(sparse.removeprefix("bernoulli:"))
        texts.append(
            f"For so many columns the default is --model-prior {sparse}, which expects about {expected:.0f} of them."
        )
    if cut.kept_mass < 1 - NEGLIGIBLE_CUT:
        texts.append(f"In so wide a table the model prior is cut off at {cut.max_size} terms. --max-size changes that.")
    return cut, [Note(NoteCode.SETTING, text) for text in texts]
