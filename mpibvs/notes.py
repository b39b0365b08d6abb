"""What a run tells the user beside its answer. Programs, ours included, go by a note's code and never by its text."""

from collections.abc import Iterable, Mapping
from enum import StrEnum
from typing import Any, Self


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
    UNSETTLED = "unsettled"  # why a sampler's estimates are in doubt. These lead the summary, after the cautions
    MIXING = "mixing"
    MONTE_CARLO_ERROR = "monte_carlo_error"
    BIASED = "biased"
    UNFINISHED = "unfinished"  # the run stopped early, or left something unproven
    PREDICTION = "prediction"

    # The run.
    SETTING = "setting"  # a default that was chosen, or a flag that had no effect
    COST = "cost"  # time or memory
    MACHINE = "machine"  # MPI, the kernel cache or the file system

    UNKNOWN = "unknown"  # from a file that was stored without codes, or by a release that has more of them

    @classmethod
    def _missing_(cls, value: object) -> "NoteCode":
        return cls.UNKNOWN


CAUTIONS = frozenset(
    {
        NoteCode.MISSING_VALUES,
        NoteCode.OUTLIERS,
        NoteCode.RESPONSE,
        NoteCode.EVENT,
        NoteCode.DISPERSION,
        NoteCode.RESIDUALS,
        NoteCode.PRIOR,
        NoteCode.MODEL_PRIOR,
        NoteCode.DEPENDENCE,
        NoteCode.VARIANCE,
        NoteCode.IMPUTATIONS,
    }
)


class Note(str):
    """A sentence or a few for the user. It is a string, and also has a `code`."""

    code: NoteCode

    def __new__(cls, code: NoteCode, text: str) -> Self:
        note = super().__new__(cls, text)
        note.code = code
        return note

    def __reduce__(self) -> tuple[type[Self], tuple[NoteCode, str]]:
        return type(self), (self.code, str(self))


def cautions_among(notes: Iterable[Note]) -> dict[str, str]:
    """By their codes. Two of one kind are joined."""
    cautions: dict[str, str] = {}
    for note in notes:
        if note.code in CAUTIONS:
            cautions[note.code.value] = f"{cautions.get(note.code, '')} {note}".strip()
    return cautions


def as_facts(notes: list[Note]) -> dict[str, object]:
    """Plain JSON, as a result keeps them."""
    return {
        "notes": [str(note) for note in notes],
        "note_codes": [note.code.value for note in notes],
        "cautions": cautions_among(notes),
    }


def from_facts(facts: Mapping[str, Any]) -> list[Note]:
    return [Note(NoteCode(code), text) for code, text in zip(facts["note_codes"], facts["notes"], strict=True)]
