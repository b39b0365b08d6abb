"""What a likelihood decides while a table is read: which responses are valid, and how they become numbers.

The code that reads a table knows no likelihood. It is handed a `ResponseReader`, and calls its methods in the order in
which they stand here. Each default suits a response that is a plain number, so a likelihood overrides only a few.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from mpibvs.data.checks.outliers import Ends
from mpibvs.data.formulas.variables import Variable
from mpibvs.data.tables.cells import CellReader, Columns, Kind
from mpibvs.data.tables.complete_rows import Block, CompleteRows
from mpibvs.data.tables.survey import Profile
from mpibvs.data.tables.table import RawTable
from mpibvs.notes import Note


@dataclass(frozen=True)
class Response:
    """The response, and the other numbers that each row has beside its terms."""

    variable: Variable
    quantities: Mapping[str, Variable]  # whichever are given of the "weights", "frequency", "trials" and "offset"
    event: str | None = None  # the label that counts as 1, if the response has two labels
    cautions: tuple[Note, ...] = ()  # of the way in which it was made a number

    @property
    def name(self) -> str:
        return self.variable.name

    @property
    def trials(self) -> Variable | None:
        return self.quantities.get("trials")

    @property
    def offset(self) -> Variable | None:
        return self.quantities.get("offset")

    def values(self, block: Block) -> np.ndarray:
        return self.variable.values(block.columns, block.locate)


class ResponseReader:
    """Checks and encodes one kind of response. A `Profile` is what a first pass over the table found in a column."""

    takes_labels = False  # whether the response may be words, such as yes and no
    may_be_case_control = False  # whether a PLINK phenotype of 0, 1 and 2 means missing, control and case
    is_screened = True  # for outliers

    def is_logistic(self, has_two_values: Callable[[], bool]) -> bool:
        """Whether the fit is logistic, or will be once the user follows our advice on a response of two values."""
        return False

    def check_weights(self, response: Response, profiles: Mapping[str, Profile], reader: CellReader) -> None:
        """Refuse --weights, which are given, if the likelihood has no precision for them to weigh."""

    def as_number(self, response: Response, profiles: Mapping[str, Profile], table: RawTable) -> Response:
        """Turn any labels into numbers."""
        return response

    def unrounded(self, response: Response, rows: Callable[[], CompleteRows]) -> Response:
        """Undo any rounding that the response suffered when it was saved. `rows` makes a pass over its columns."""
        return response

    def restating_columns(
        self, response: Response, names: list[str], kinds: Mapping[str, Kind], reader: CellReader
    ) -> dict[str, str]:
        """Those of these numeric columns that only restate the response, each with a description of how."""
        return {}

    def check(self, response: Response, block: Block) -> None:
        """Refuse any value that the likelihood cannot have produced."""

    def per_unit(self, response: Response, block: Block) -> np.ndarray:
        """The response on a scale on which rows can be compared, as for each trial or each unit of exposure."""
        return response.values(block)

    def may_be_constant(self, response: Response) -> bool:
        """Whether a constant response still leaves something to explain, as when the exposures differ."""
        return False

    def cautions(self, response: Response, extremes: Ends | None, first_rows: Columns) -> list[Note]:
        """Signs that another likelihood suits the response better. It has `extremes` if it was screened."""
        return []
