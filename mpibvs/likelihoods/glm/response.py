"""Reading the response of a generalised linear model, and its offset."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpibvs.data.design.expression_text import operand
from mpibvs.data.design.response import Response, ResponseReader
from mpibvs.data.formulas.variables import Variable
from mpibvs.data.tables.cells import CellReader
from mpibvs.data.tables.complete_rows import Block
from mpibvs.data.tables.survey import Profile
from mpibvs.errors import ErrorCode, InputError, quoted

_FARTHEST_OFFSET = 50.0  # exp(50) is 5e21, so a larger offset is surely an exposure whose logarithm was forgotten


def offsets_in(block: Block, offset: Variable) -> np.ndarray:
    values = offset.values(block.columns, block.locate) + np.zeros(len(block))
    is_far = np.abs(values) > _FARTHEST_OFFSET
    if is_far.any():
        row = int(is_far.argmax())
        logarithm = quoted(f"log({operand(offset)})")
        raise InputError(
            f"The offset '{offset.name}' is {values[row]:g} in {block.locate(row)}. It is added "
            f"to the linear predictor, so for an exposure give --offset {logarithm}.",
            code=ErrorCode.VALUE,
        )
    return values


@dataclass(frozen=True)
class GlmReader(ResponseReader):
    """For a response that is one number in each row."""

    family: str
    is_possible: Callable[[Any], Any]
    support: str  # the same in words

    def weights_advice(self, response: Response, profiles: Mapping[str, Profile], reader: CellReader) -> list[str]:
        """Sentences on what the user may have meant by --weights."""
        return ["If they count identical rows, give them to --frequency instead."]

    def check_weights(self, response: Response, profiles: Mapping[str, Profile], reader: CellReader) -> None:
        cause = (
            f"Under --family {self.family} the mean sets the variance, so it takes no --weights, which are precision "
            "weights."
        )
        raise InputError(
            " ".join([cause, *self.weights_advice(response, profiles, reader)]), code=ErrorCode.UNSUPPORTED
        )

    def totals_and_trials(self, response: Response, block: Block) -> tuple[np.ndarray, np.ndarray]:
        """For each row, the sum of its observations and their number. It refuses an impossible value."""
        values = response.values(block)
        is_impossible = ~np.asarray(self.is_possible(values))
        if is_impossible.any():
            row = int(is_impossible.argmax())
            raise InputError(
                f"Under --family {self.family} the response must be {self.support}, but '{response.name}' is "
                f"{values[row]:.10g} in {block.locate(row)}. Correct it, or name it with --missing if it marks a "
                "missing value.",
                code=ErrorCode.RESPONSE,
            )
        return values, np.ones(len(block))

    def check(self, response: Response, block: Block) -> None:
        self.totals_and_trials(response, block)

    def may_be_constant(self, response: Response) -> bool:
        return response.trials is not None or response.offset is not None
