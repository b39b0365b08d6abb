"""What a wide table adds to `sample`: when it takes that form, its model prior, and the choice of its core."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

from mpibvs import limits
from mpibvs.checks.model_prior import sparse_prior
from mpibvs.data.design.build import Reading
from mpibvs.data.design.design import Design
from mpibvs.data.wide.table import WideTable, widened
from mpibvs.engines.mcmc.size_profile import MOST_ROWS
from mpibvs.engines.mcmc.wide.projection import Scans, projection_of
from mpibvs.engines.samplers.context import Context
from mpibvs.errors import InputError
from mpibvs.likelihoods.counts.dispersion import given_dispersion
from mpibvs.likelihoods.glm.separation import check_separation
from mpibvs.likelihoods.study import Study
from mpibvs.model.bitsets import unpack
from mpibvs.model.problem import Problem
from mpibvs.model.reduction import examine
from mpibvs.priors.coefficients import CoefficientPrior
from mpibvs.priors.mass import over_free
from mpibvs.priors.models import ModelPrior, model_prior
from mpibvs.settings import Common, flag

_FEWEST_COLUMNS = 5000  # up to here the cross-products fit in a few GB, and give a fuller result
_USUAL_SIZE, _ROWS_A_TERM = 200, 5  # the largest model. With fewer rows a term, some choice of columns fits anything
_NEGLIGIBLE = 1e-6  # prior probability
_SMALLEST_CORE, _LARGEST_CORE, _WORTH_A_PLACE = limits.MAX_WIDE_SIZE + 12, 1500, math.log(3e-4)
_GREEDY_ROUNDS, _ROUNDS, _SETTLED = 12, 4, math.log(0.1)
_MODES, _NEAR = 8, 8.0  # those that are scanned, and nats below the best


def wide_refusal(command: str, settings: Common) -> str:
    """The end of a sentence on why the candidates must be few, or nothing."""
    if command != "sample":
        return f"for `{command}`. Use `sample`, which takes up to {limits.MAX_WIDE:,}, or name fewer --columns."
    if getattr(settings, "method", "") != "gibbs":
        return "for any --method but gibbs. Use that, or name fewer --columns."
    given = [name for name in ("group", "term_prior", "heredity", "draw_g") if getattr(settings, name)]
    return f"with {flag(given[0])}. Drop it, or name fewer --columns." if given else ""


def _capped(settings: Common, spec: str, names: list[str], freedom: int) -> tuple[ModelPrior, float, int]:
    """The prior with no model above the largest size, the share of its mass that this leaves, and that size."""
    asked = model_prior(spec, names, None, settings.max_size)
    most = min(settings.max_size or min(_USUAL_SIZE, max(freedom // _ROWS_A_TERM, 2)), limits.MAX_WIDE_SIZE)
    share = float(over_free(np.zeros(len(names)), asked.size_weights).dimension[: most + 1].sum())
    weights = np.where(np.arange(len(names) + 1) <= most, asked.size_weights, -np.inf)
    label = asked.label.split(", at most")[0] + f", at most {most} terms" if share < 1 - _NEGLIGIBLE else asked.label
    return replace(asked, label=label, size_weights=weights), share, most


def _is_plain(models: ModelPrior) -> bool:
    return (
        not models.log_odds.any() and bool(np.isfinite(models.size_weights[:2]).all()) and "by size" not in models.label
    )


@dataclass
class Wide:
    table: WideTable
    prior: CoefficientPrior
    models: ModelPrior
    notes: list[str]
    most: int | None  # the size at which models stop, unless the user set it

    def study(self, terms: np.ndarray) -> Study:
        return Study(self.table.design(terms), self.prior, self.models.among(len(terms)))

    def scans(self, study: Study) -> Scans:
        projection = projection_of(self.table, study.problem, study.units.response)
        return Scans(self.table.columns, projection, study.problem)

    def _checked(self, core: np.ndarray) -> tuple[Scans, Problem]:
        study = self.study(core)
        examine(study.design, problem := study.problem, study.units)
        return self.scans(study), check_separation(problem, study.design, False)[0] if problem.is_surrogate else problem

    def choose_core(self, named: Iterable[str]) -> tuple[np.ndarray, np.ndarray]:
        """The terms with the best odds of joining a good model, or of replacing one of its terms; and all those odds
        as probabilities. Forward selection leads until no outer term would improve it, and then the modes do.
        """
        everything, wanted = np.arange(len(self.table.names)), set(named)
        forced = [place for place, name in enumerate(self.table.names) if name in wanted] if wanted else []
        core, pairs, greedy, thorough = everything[:_SMALLEST_CORE], None, _GREEDY_ROUNDS, 0
        while thorough < _ROUNDS:
            scans, problem = self._checked(core)
            models, deficits = [np.sort(core[list(problem.path[: problem.max_size])])], np.zeros(1)
            if not greedy and len((modes := Context(problem).modes).keys):
                problem.check_fits()
                deficits = (modes.keys[0] - modes.keys)[:_MODES]
                models = [core[one] for one in unpack(modes.models[: (deficits < _NEAR).sum()], len(core))]
            if not greedy and pairs is None:
                pairs = scans.pair_log_odds(models[0])
            odds = np.full(len(everything), -np.inf) if pairs is None else pairs.copy()
            for place, part, found in scans.log_odds(models, everything, swaps=True):
                np.maximum(odds[part], found - deficits[place], out=odds[part])
            best = np.delete(odds, core).max(initial=-np.inf)
            count = np.clip((odds > _WORTH_A_PLACE).sum(), _SMALLEST_CORE, _SMALLEST_CORE if greedy else _LARGEST_CORE)
            core = np.unique(np.concatenate([np.argsort(-odds, kind="stable")[:count], *models, forced]).astype(int))
            thorough = 0 if greedy else _ROUNDS if best < _SETTLED else thorough + 1
            greedy = greedy - 1 if greedy and best > 0 else 0
        return core, expit(odds)


def _of_narrow(reading: Reading, settings: Common) -> WideTable | None:
    """A table of up to 10,000 columns takes the wide form where that has the posterior that was asked for."""
    design, freedom = reading.design, reading.design.n_obs - 1 - len(reading.design.always_columns)
    if len(design.terms) <= max(_FEWEST_COLUMNS, design.n_obs) or (settings.max_size or 0) > limits.MAX_WIDE_SIZE:
        return None
    models, share, _ = _capped(settings, settings.model_prior or "uniform", design.term_names, freedom)
    # With few rows the narrow form reaches even the models that nearly fill them.
    suits = share > (1 - _NEGLIGIBLE if freedom <= MOST_ROWS else 1e-3) and _is_plain(models)
    return widened(design, reading.blocks()) if suits else None


def _dispersed(design: Design, settings: Common) -> Design:
    dispersion = given_dispersion(settings.dispersion) or 1.0
    return replace(design, observed=design.observed and replace(design.observed, dispersion=dispersion))


def wide_form(reading: Reading, settings: Common, prior: CoefficientPrior, may_widen: bool) -> Wide | None:
    table = reading.wide or (_of_narrow(reading, settings) if may_widen else None)
    if table is None:
        return None
    head, n_terms, notes = table.head, len(table.names), list[str]()
    if n_terms <= _LARGEST_CORE:
        raise InputError(
            f"Only {n_terms:,} of the columns can be candidates. {' '.join(head.notes)} Name them with --columns."
        )
    table = replace(table, head=_dispersed(head, settings), whole=table.whole and _dispersed(table.whole, settings))
    sparse = sparse_prior(head.n_obs, n_terms)
    spec = settings.model_prior or (sparse if reading.wide else "uniform")
    models, share, most = _capped(settings, spec, table.names, head.n_obs - 1 - len(head.always_columns))
    if not _is_plain(models):
        raise InputError(
            f"Past {limits.MAX_COLUMNS:,} columns the model prior must treat all alike. Give --model-prior {sparse}."
        )
    if (settings.max_size or 0) > most:
        raise InputError(f"A model of so wide a table has at most {most} terms. Lower --max-size to that.")
    if share < _NEGLIGIBLE:
        raise InputError(
            f"The model prior '{spec}' makes no sense for {n_terms:,} columns and {head.n_obs:,} rows: nearly all its "
            f"weight is on models of more than {most} terms. Give --model-prior {sparse}, or set --max-size."
        )
    if spec != settings.model_prior and reading.wide:
        expected = n_terms * float(sparse.partition(":")[2])
        notes.append(
            f"For so many columns the default is --model-prior {sparse}, which expects about {expected:.0f} of them."
        )
    if share < 1 - _NEGLIGIBLE:
        notes.append(f"In so wide a table the model prior is cut off at {most} terms. --max-size changes that.")
    return Wide(table, prior, models, notes, None if settings.max_size else most)
