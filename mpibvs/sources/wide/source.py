"""A wide table as a source of data: its candidates are too many for their cross-products, and stay a matrix.

The engines get the study of a *core* of the most promising columns, and a chain gets further moves that bring in any of
the others. The result *holds* the core and the other terms that the chains used, and has a few numbers for the rest.
A missing value of a candidate is filled with its column's mean.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from mpibvs.data.design.copies import copies_note
from mpibvs.data.design.design import Rows
from mpibvs.data.formulas.term_lists import split_terms
from mpibvs.data.wide.reading import read_wide
from mpibvs.data.wide.table import WideTable, widened
from mpibvs.engine import Tree
from mpibvs.engines.mcmc.wide.outside_core import new_outside_terms
from mpibvs.engines.samplers.job import Sampling
from mpibvs.errors import ErrorCode, InputError
from mpibvs.likelihoods.study import Study
from mpibvs.model.collinearity import examine
from mpibvs.notes import Note
from mpibvs.results.estimators.estimates import Estimates
from mpibvs.settings import Names, Sample
from mpibvs.sources.interface import DataSource, Opening
from mpibvs.sources.wide.candidates import WideCandidates
from mpibvs.sources.wide.core import LARGEST_CORE, choose_core
from mpibvs.sources.wide.estimates import Whole, wide_estimates
from mpibvs.sources.wide.model_prior import suits_wide_sampler, wide_model_prior

_FEWEST_COLUMNS = 5000  # up to here the cross-products fit in a few GB, and give a fuller result
_MOST_DRAWS = 10**5  # that the user's --draws can ask of the chains, since the result keeps only some of them


def _wide_table(opening: Opening) -> WideTable | None:
    """A table that was read as an ordinary one is taken too, if it is wide enough to gain by that."""
    reading, design = opening.reading, opening.reading.design
    if reading.wide:
        return read_wide(reading)
    if opening.resumed is not None and "core" not in opening.resumed:  # chains go on in the form that they began in
        return None
    if len(design.terms) <= max(_FEWEST_COLUMNS, design.n_obs) or not suits_wide_sampler(design, opening.settings):
        return None
    return widened(design, reading.blocks())


def _places_of(model: Names | None, names: list[str]) -> np.ndarray:
    """Of the terms that --model names, which the result must hold."""
    named = set(split_terms(model, set(names)) if isinstance(model, str) else model or ())
    return np.array([place for place, name in enumerate(names) if name in named], int)


@dataclass(frozen=True)
class WideSource(DataSource):
    study: Study  # of the core
    candidates: WideCandidates
    chances: np.ndarray  # [candidate] a guess at its inclusion, from before the run
    size_limit: int | None  # the size at which models stop, unless the user set it

    title = "Wide table"
    abilities = frozenset()

    @classmethod
    def open(cls, opening: Opening) -> Self | None:
        table = _wide_table(opening)
        if table is None:
            return None
        names, settings, likelihood = table.names, opening.settings, opening.likelihood
        prior = opening.coefficient_prior(len(names))
        if len(names) <= LARGEST_CORE:
            raise InputError(
                f"Only {len(names):,} of the columns can be candidates. {' '.join(table.head.notes)} Name them with "
                "--columns.",
                code=ErrorCode.TOO_FEW,
            )

        was_read_whole = not opening.reading.wide
        cut, notes = wide_model_prior(names, table.head, settings, sparse_by_default=not was_read_whole)
        if (table.copies != np.arange(len(names))).any():
            notes.append(copies_note(table.copies, names))
        opening.tell(notes)
        whole = Study(opening.reading.design, likelihood, prior, cut.models) if was_read_whole else None
        candidates = WideCandidates(table, likelihood, prior, cut.models, whole)

        with opening.compiling("-".join(filter(None, ["core", likelihood.kernels]))):
            core, chances = choose_core(candidates, _places_of(settings.model, names))

        # Another processor may rank the last few terms otherwise, so a checkpoint's own core is used. One that does not
        # fit this table is from other data, which is refused later.
        saved = (opening.resumed or {}).get("core")
        if saved is not None and saved[-1] < len(names):
            core = saved
        return cls(candidates.study(core), candidates, chances, None if settings.max_size else cut.max_size)

    def rows(self, study: Study) -> Iterator[Rows]:
        return self.candidates.table.blocks(study.design.held)

    def check_columns(self, study: Study) -> list[Note]:
        """Some of so many columns are always collinear, which is not worth a note."""
        examine(study.design, study.problem, study.units)
        return []

    def draws_to_store(self, wanted: int, plenty: int) -> int:
        """The frequencies of the terms outside the core come from them."""
        return max(min(wanted, _MOST_DRAWS), plenty)

    def sampling(self, job: Sampling, study: Study) -> Sampling:
        columns, projection, _ = self.candidates.scans(study)
        return replace(
            job, outside=new_outside_terms(columns, projection, study.design.held, self.chances, job.problem.max_size)
        )

    def estimates(self, study: Study, runs: list[Tree], job: Sampling, settings: Sample) -> Estimates:
        candidates = self.candidates
        whole = Whole(candidates.study, candidates.scans(study), candidates.table.copies, self.chances, self.size_limit)
        return wide_estimates(whole, runs, job, settings.top, settings.draws)
