"""Reading a normal response. Any number will do, but a binary response or a small count gets a caution."""

from collections.abc import Callable

from mpibvs.data.checks.outliers import Ends
from mpibvs.data.design.response import Response, ResponseReader
from mpibvs.data.tables.cells import Columns
from mpibvs.notes import Note, NoteCode

# Whole numbers with a smaller mean look like counts or ratings. Those that reach 0 are more likely to be counts, whose
# skew lasts to a larger mean.
_SMALL_MEAN = 5
_SMALL_MEAN_WITH_ZEROS = 10


class NormalReader(ResponseReader):
    may_be_case_control = True

    def is_logistic(self, has_two_values: Callable[[], bool]) -> bool:
        return has_two_values()

    def cautions(self, response: Response, extremes: Ends | None, first_rows: Columns) -> list[Note]:
        assert extremes is not None
        lowest, highest = extremes.values[[0, -1]]
        small_mean = _SMALL_MEAN_WITH_ZEROS if lowest == 0 else _SMALL_MEAN
        if len(extremes.values) == 2:
            found = f"has only two values, {lowest:g} and {highest:g}"
            better = "logistic"
            cure = "For that, give --family binomial."
        elif extremes.whole and lowest >= 0 and extremes.mean < small_mean:
            found = f"looks like small counts or ratings ({lowest:g} to {highest:g}, with mean {extremes.mean:.2g})"
            better = "Poisson or ordinal"
            cure = "For counts, give --family poisson."
        else:
            return []
        text = (
            f"The response '{response.name}' {found}, but is fitted as normal. The probabilities may differ from "
            f"those of a {better} regression, and predictions may fall outside its range. {cure}"
        )
        return [Note(NoteCode.RESPONSE, text)]
