"""The faults that reach a user as one message and an exit status."""

import difflib
import re
from collections.abc import Collection, Iterable
from enum import StrEnum

from mpibvs.notes import NoteCode


class ErrorCode(StrEnum):
    """The kind of a failure. Programs, ours included, go by this and never by the message, whose words may change."""

    SETTING = "setting"  # a flag or keyword is unknown or missing, or has a value that it cannot take
    UNSUPPORTED = "unsupported"  # settings that are each valid do not go together
    FILE = "file"  # it cannot be opened, read or written
    DAMAGED = "damaged"  # it is cut short, not of its format, or from a newer release
    TABLE = "table"  # its layout, encoding or conventions are wrong or ambiguous
    COLUMN = "column"  # a column or term is unknown, or cannot serve for what is asked
    VALUE = "value"  # a cell holds what it may not
    FORMULA = "formula"
    RESPONSE = "response"  # it does not suit the likelihood, or leaves nothing to explain
    PRIOR = "prior"
    TOO_FEW = "too_few"  # rows, candidates or models
    TOO_LARGE = "too_large"  # past a limit on size, time or memory
    COLLINEAR = "collinear"
    EXACT_FIT = "exact_fit"
    SEPARATION = "separation"
    NO_CONVERGENCE = "no_convergence"
    MISMATCH = "mismatch"  # a checkpoint, shard or result belongs to other data or settings
    ABSENT = "absent"  # the result does not hold what is asked for
    DEPENDENCY = "dependency"  # an optional package is not installed
    MACHINE = "machine"  # MPI, memory, or a rank that failed
    STOPPED = "stopped"
    INTERRUPTED = "interrupted"
    OTHER = "other"


class MpibvsError(Exception):
    """A failure whose message names the cause and the cure."""

    status = 1
    code = ErrorCode.OTHER

    def __init__(self, *arguments: object, code: ErrorCode | None = None) -> None:
        super().__init__(*arguments)
        if code is not None:
            self.code = code


class InputError(MpibvsError, ValueError):
    """Bad data, settings or usage."""

    status = 2


class ExactFit(InputError):
    """Some candidates fit the response to within rounding."""

    code = ErrorCode.EXACT_FIT


class Separation(InputError):
    """Some terms separate the outcomes completely, so a g-prior gives no Bayes factor."""

    code = ErrorCode.SEPARATION


class FailedFit(MpibvsError):
    """A model could not be scored. Its arguments are whether it separates the outcomes, and its design columns."""

    code = ErrorCode.NO_CONVERGENCE


class Stopped(MpibvsError):
    """A signal or the time limit ended the run early, and its checkpoint is saved."""

    status = 75
    code = ErrorCode.STOPPED
    result: object = None  # from `best`, what it had found


class Interrupted(MpibvsError):
    """A signal ended a run that has no checkpoint."""

    code = ErrorCode.INTERRUPTED


class MpibvsWarning(UserWarning):
    """Something about the data or the answer that the user should know."""

    code = NoteCode.UNKNOWN


def quoted(text: str) -> str:
    """A value that a message asks the user to type, in quotes from which a shell passes it on unchanged."""
    if "'" not in text:
        return f"'{text}'"
    if not re.search(r'["$`!\\]', text):
        return f'"{text}"'
    return "'" + text.replace("'", "'\"'\"'") + "'"


def as_known(name: str, known: Collection[str]) -> str:
    """The one known name that differs from this in letter case alone, or else the name as it is."""
    matches = [] if name in known else [option for option in known if option.casefold() == name.casefold()]
    return matches[0] if len(matches) == 1 else name


def _is_slip(typed: str, known: str) -> bool:
    """Whether one could be a slip for the other. x2 is none for x1, lag for log, female for male, or 1/sd for sd."""
    if re.sub(r"[^\W\d]|[ ._-]", "", typed) != re.sub(r"[^\W\d]|[ ._-]", "", known):
        return False
    ours, theirs = (re.findall(r"[^\W\d_]+", name) for name in (typed, known))
    if len(ours) != len(theirs):  # a word may be left out or run on, but one more, as in log_dose, means something
        return "".join(ours) == "".join(theirs) or all(any(word in other for other in theirs) for word in ours)
    for short, long in (sorted(pair, key=len) for pair in zip(ours, theirs, strict=True)):
        if len(long) <= 3 and sorted(short) != sorted(long) and short not in long:
            return False
        matcher = difflib.SequenceMatcher(None, short, long)
        if long[2:].endswith(short) or matcher.ratio() < 0.6:
            return False
        n_unmatched = len(long) - sum(block.size for block in matcher.get_matching_blocks())
        if short[0] != long[0] and n_unmatched > 1:  # normal, nominal and multinomial are no slips for binomial
            return False
    return True


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence offering the known name that this may be a slip for, with a leading space, or nothing."""
    by_folded = {option.casefold(): option for option in known}
    nearest = [one for one in difflib.get_close_matches(name.casefold(), by_folded) if _is_slip(name.casefold(), one)]
    return f" Did you mean '{by_folded[nearest[0]]}'?" if nearest else ""
