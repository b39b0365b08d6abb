"""Reading a Poisson response: counts, perhaps with an offset that is the logarithm of their exposure."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from mpibvs.data.checks.outliers import Ends
from mpibvs.data.design.response import Response
from mpibvs.data.tables.cells import Columns
from mpibvs.data.tables.complete_rows import Block, CompleteRows
from mpibvs.likelihoods.counts.fractions import cure_for_rates, rate_caution
from mpibvs.likelihoods.counts.response import CountReader, whole_counts
from mpibvs.likelihoods.counts.weights import poisson_readings
from mpibvs.likelihoods.glm.response import offsets_in
from mpibvs.notes import Note, NoteCode


@dataclass(frozen=True)
class PoissonReader(CountReader):
    allows_fractions: bool

    def readings_of_weights(self, response: Response, first_rows: Columns) -> list[str]:
        weights = response.quantities["weights"]
        return poisson_readings(response.variable, weights, first_rows, has_offset=response.offset is not None)

    def unrounded(self, response: Response, rows: Callable[[], CompleteRows]) -> Response:
        return response if self.allows_fractions else super().unrounded(response, rows)

    def totals_and_trials(self, response: Response, block: Block) -> tuple[np.ndarray, np.ndarray]:
        cure = partial(cure_for_rates, response.variable, response.offset, block.columns)
        what = f"The count '{response.name}'"
        counts = whole_counts(response.values(block), what, block, None if self.allows_fractions else cure)
        return counts, np.ones(len(block))

    def per_unit(self, response: Response, block: Block) -> np.ndarray:
        if response.offset is None:
            return response.values(block)
        return response.values(block) / np.exp(offsets_in(block, response.offset))

    def cautions(self, response: Response, extremes: Ends | None, first_rows: Columns) -> list[Note]:
        text = "" if response.offset is None else rate_caution(response.variable, response.offset, first_rows)
        return [Note(NoteCode.RESPONSE, text)] if text else []
