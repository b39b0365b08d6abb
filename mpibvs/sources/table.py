"""An ordinary table as a source of data: one `Design` holds the cross-products of all its candidates.

A row with a missing value was dropped when the table was read, so this is a complete-case analysis.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

from mpibvs.abilities import Ability
from mpibvs.data.design.build import Reading
from mpibvs.data.design.design import Design, Rows
from mpibvs.errors import ErrorCode, InputError, listed
from mpibvs.likelihoods.study import Study
from mpibvs.model.collinearity import examine
from mpibvs.notes import Note
from mpibvs.priors.models import ModelPrior, model_prior, term_probabilities
from mpibvs.settings import Common
from mpibvs.sources.interface import DataSource, Opening


def _check_heredity(design: Design) -> None:
    """Heredity lets a term in only with its parents, which must therefore be able to come first."""
    for term in design.always:
        if term.parents:
            needed = listed(design.terms[parent].name for parent in term.parents)
            raise InputError(
                f"Under --heredity the --always term '{term.name}' needs {needed}. Add them to --always.",
                code=ErrorCode.PRIOR,
            )
    circle = [term.name for place, term in enumerate(design.terms) if place in term.parents]
    if circle:
        raise InputError(
            f"Under --heredity the terms {listed(circle)} need each other. Make them one --group.", code=ErrorCode.PRIOR
        )


def _model_prior(design: Design, settings: Common) -> ModelPrior:
    parents = None
    if settings.heredity:
        _check_heredity(design)
        parents = [term.parents for term in design.terms]
    name = "uniform" if settings.model_prior is None else settings.model_prior
    return model_prior(name, design.term_names, parents, settings.max_size, term_probabilities(settings.term_prior))


@dataclass(frozen=True)
class TableSource(DataSource):
    study: Study
    reading: Reading

    title = "Table"
    abilities = frozenset({Ability.ALL_CROSS_PRODUCTS})

    @classmethod
    def open(cls, opening: Opening) -> Self:
        design = opening.reading.design
        prior = opening.coefficient_prior(len(design.columns))
        return cls(Study(design, opening.likelihood, prior, _model_prior(design, opening.settings)), opening.reading)

    def rows(self, study: Study) -> Iterator[Rows]:
        return self.reading.blocks()

    def check_columns(self, study: Study) -> list[Note]:
        return examine(study.design, study.problem, study.units)
