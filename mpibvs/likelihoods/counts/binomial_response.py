"""Reading a binomial response, which is either one of two labels or a count of events among --trials."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from mpibvs.data.design.response import Response
from mpibvs.data.formulas.transforms import columns_in
from mpibvs.data.tables.cells import Columns
from mpibvs.data.tables.complete_rows import Block
from mpibvs.data.tables.survey import Profile
from mpibvs.data.tables.table import RawTable
from mpibvs.errors import ErrorCode, InputError
from mpibvs.likelihoods.counts.event import as_event
from mpibvs.likelihoods.counts.fractions import cure_for_proportions, percentage_advice
from mpibvs.likelihoods.counts.response import CountReader, whole_counts
from mpibvs.likelihoods.counts.weights import binomial_readings


@dataclass(frozen=True)
class _BinomialReader(CountReader):
    is_screened = False

    def is_logistic(self, has_two_values: Callable[[], bool]) -> bool:
        return True

    def readings_of_weights(self, response: Response, first_rows: Columns) -> list[str]:
        weights = response.quantities["weights"]
        return binomial_readings(response.variable, weights, first_rows, has_trials=response.trials is not None)


@dataclass(frozen=True)
class BinaryReader(_BinomialReader):
    event: Any = None  # as --event has it

    takes_labels = True
    may_be_case_control = True

    def has_denominator(self, response: Response) -> bool:
        return False

    def as_number(self, response: Response, profiles: Mapping[str, Profile], table: RawTable) -> Response:
        if not profiles[columns_in(response.variable.tree)[0]].n_present:  # an empty column has its own refusal
            return response
        variable, event, cautions = as_event(response.variable, self.event, profiles, table)
        return replace(response, variable=variable, event=event, cautions=cautions)

    def totals_and_trials(self, response: Response, block: Block) -> tuple[np.ndarray, np.ndarray]:
        values = response.values(block)
        is_other = ~self.is_possible(values)
        if is_other.any():
            raise InputError(
                f"A binomial response is 0 or 1, but '{response.name}' has another value in "
                f"{block.locate(int(is_other.argmax()))}. If it counts successes, add --trials.",
                code=ErrorCode.RESPONSE,
            )
        return values, np.ones(len(block))


@dataclass(frozen=True)
class TrialsReader(_BinomialReader):
    def totals_and_trials(self, response: Response, block: Block) -> tuple[np.ndarray, np.ndarray]:
        count = response.variable
        size = response.quantities["trials"]
        values = response.values(block)
        trials = size.values(block.columns, block.locate) + np.zeros(len(block))
        trials = whole_counts(trials, f"The number of trials '{size.name}'", block, lambda: "Give whole numbers.")
        cure = partial(cure_for_proportions, count, size, block.columns)
        counts = whole_counts(values, f"The count '{count.name}'", block, cure)

        if (counts > trials).any():
            row = int(np.argmax(counts > trials))
            sentences = [
                f"'{count.name}' has {counts[row]:.0f} successes of {trials[row]:.0f} trials in {block.locate(row)}.",
                "Correct the row, and mind that --trials counts the successes and the failures together.",
                percentage_advice(count, size, block.columns),
            ]
            raise InputError(" ".join(filter(None, sentences)), code=ErrorCode.RESPONSE)
        return counts, trials

    def per_unit(self, response: Response, block: Block) -> np.ndarray:
        """It is NaN in a row of no trials."""
        with np.errstate(invalid="ignore"):
            return response.values(block) / response.quantities["trials"].values(block.columns, block.locate)
