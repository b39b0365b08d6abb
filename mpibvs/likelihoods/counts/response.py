"""Reading counts: what the readers of a binomial and of a Poisson response share."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from mpibvs.data.checks.weights import NO_SURVEY_WEIGHTS
from mpibvs.data.checks.whole_numbers import is_fractional
from mpibvs.data.design.response import Response
from mpibvs.data.formulas.transforms import columns_in
from mpibvs.data.tables.cells import CellReader, Columns, Kind
from mpibvs.data.tables.complete_rows import Block, CompleteRows
from mpibvs.data.tables.survey import Profile
from mpibvs.errors import ErrorCode, InputError
from mpibvs.likelihoods.counts.restated import restating_columns
from mpibvs.likelihoods.counts.rounded_response import as_counts
from mpibvs.likelihoods.glm.response import GlmReader

_LARGEST = 1e12  # a count. Sums of such are still exact in double precision


def whole_counts(values: np.ndarray, what: str, block: Block, cure: Callable[[], str] | None) -> np.ndarray:
    """Refuse values that are no counts. `cure` advises on those that are not whole; without it they are allowed."""

    def refuse(rows: np.ndarray, fault: str, advice: Callable[[], str]) -> None:
        if rows.any():
            row = int(rows.argmax())
            raise InputError(
                f"{what} is {fault} in {block.locate(row)}, where it is {values[row]:.10g}. {advice()}",
                code=ErrorCode.RESPONSE,
            )

    def correct_it() -> str:
        return "Correct it, or name it with --missing if it marks a missing value."

    refuse(values < 0, "negative", correct_it)
    refuse(values > _LARGEST, "too large", correct_it)
    if cure is None:
        return values
    refuse(is_fractional(values), "not whole", cure)
    return np.rint(values)


@dataclass(frozen=True)
class CountReader(GlmReader):
    def has_denominator(self, response: Response) -> bool:
        """Whether the counts come with trials or an exposure, so the table may hold them as proportions or rates."""
        return response.trials is not None or response.offset is not None

    def readings_of_weights(self, response: Response, first_rows: Columns) -> list[str]:
        """Sentences on what --weights may stand for. They offer only the readings that these rows allow."""
        return []

    def weights_advice(self, response: Response, profiles: Mapping[str, Profile], reader: CellReader) -> list[str]:
        used = [*columns_in(response.variable.tree), *columns_in(response.quantities["weights"].tree)]
        _, first_rows = next(reader.typed({column: profiles[column].kind for column in used}))
        if "frequency" in response.quantities:
            readings = ["The frequency weights already count the identical rows."]
        else:
            readings = self.readings_of_weights(response, first_rows)
        return [*readings, f"If these are survey weights: {NO_SURVEY_WEIGHTS}"]

    def unrounded(self, response: Response, rows: Callable[[], CompleteRows]) -> Response:
        if not self.has_denominator(response):
            return response
        return replace(response, variable=as_counts(response.variable, response.trials, response.offset, rows()))

    def restating_columns(
        self, response: Response, names: list[str], kinds: Mapping[str, Kind], reader: CellReader
    ) -> dict[str, str]:
        if not self.has_denominator(response):
            return {}
        return restating_columns(names, response.variable, response.quantities, kinds, reader)
