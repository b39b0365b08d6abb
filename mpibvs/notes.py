"""What a run tells the user beside its answer. Programs, ours included, go by a note's code and never by its text."""

from enum import StrEnum
from typing import Self


class NoteCode(StrEnum):
    """The topic of a note. The values are released, as the keys of `cautions` and the entries of `note_codes`."""

    # Cautions: the data or the priors may mislead.
    MISSING_VALUES = "gaps"
    OUTLIERS = "strays"
    RESPONSE = "response"
    EVENT = "event"
    DISPERSION = "dispersion"
    RESIDUALS = "residuals"
    PRIOR = "prior"
    MODEL_PRIOR = "model_prior"
    DEPENDENCE = "dependence"
    VARIANCE = "variance"
    IMPUTATIONS = "imputations"

    # How the table was read.
    READING = "reading"  # the file's layout, encoding or conventions
    CODING = "coding"  # what a column, a weight or a term was taken to mean
    COLUMNS_LEFT_OUT = "columns_left_out"
    ROWS_LEFT_OUT = "rows_left_out"
    VALUES_FILLED = "values_filled"

    # The models.
    COLLINEARITY = "collinearity"  # dependent columns, or more columns than rows
    SEPARATION = "separation"
    TIES = "ties"
    UNAVAILABLE = "unavailable"  # a part of the result could not be computed

    # How far the numbers can be trusted.
    PRECISION = "precision"  # rounding
    MIXING = "mixing"
    MONTE_CARLO_ERROR = "monte_carlo_error"
    BIASED = "biased"
    UNFINISHED = "unfinished"  # the run stopped early, or left something unproven
    PREDICTION = "prediction"

    # The run.
    SETTING = "setting"  # a default that was chosen, or a flag that had no effect
    COST = "cost"  # time or memory
    MACHINE = "machine"  # MPI, the kernel cache or the file system

    UNKNOWN = "unknown"  # from a file that was stored without codes


class Note(str):
    """A sentence or a few for the user. It is a string, and also has a `code`."""

    code: NoteCode

    def __new__(cls, code: NoteCode, text: str) -> Self:
        note = super().__new__(cls, text)
        note.code = code
        return note

    def __reduce__(self) -> tuple[type[Self], tuple[NoteCode, str]]:
        return type(self), (self.code, str(self))
