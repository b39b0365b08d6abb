"""The faults that reach a user as one message and an exit status, and some helpers for wording the messages.

Every error has a message that names the cause and the cure, a `code` for programs, and the `status` with which the
command line exits. Notes, which do not end a run, reach Python as an `MpibvsWarning`.
"""

import difflib
import re
from collections.abc import Collection, Iterable
from enum import StrEnum

from mpibvs.notes import NoteCode

_SHORT_WORD = 3  # letters. In a word so short, another letter makes another word
_LEAST_SIMILARITY = 0.6  # of a slip to its word, by difflib's ratio. It is difflib's own default
_LEAST_PREFIX = 2  # letters. So many more at the front change the meaning, as in female


class ErrorCode(StrEnum):
    """The kind of a failure. Programs, ours included, go by this and never by the message, whose words may change.

    Each member is also a string, and equals its value.

    Examples
    --------
    >>> try:
    ...     mpibvs.exact("la-ozone", response="ozon")
    ... except mpibvs.InputError as error:
    ...     print(error.code is mpibvs.errors.ErrorCode.COLUMN)
    True
    """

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
    """A failure whose message names the cause and the cure. All our errors are of this class.

    Parameters
    ----------
    *arguments
        The message, as for any exception.
    code : ErrorCode, optional
        The kind of failure. By default it is that of the class.

    Attributes
    ----------
    code : ErrorCode
        The kind of failure.
    status : int
        The command line's exit status.

    Examples
    --------
    >>> try:
    ...     mpibvs.load("absent.nc")
    ... except mpibvs.MpibvsError as error:
    ...     print(error.code)
    file
    """

    status = 1
    code = ErrorCode.OTHER

    def __init__(self, *arguments: object, code: ErrorCode | None = None) -> None:
        super().__init__(*arguments)
        if code is not None:
            self.code = code


class InputError(MpibvsError, ValueError):
    """Bad data, settings or usage. It is also a `ValueError`.

    Parameters
    ----------
    *arguments
        The message, as for any exception.
    code : ErrorCode, optional
        The kind of failure. By default it is that of the class.

    Examples
    --------
    >>> try:
    ...     mpibvs.exact("la-ozone", response="ozone", max_size=0)
    ... except mpibvs.InputError as error:
    ...     print(error.code, error)
    setting max_size= is '0'. Give a whole number of at least 1.
    """

    status = 2


class ExactFit(InputError):
    """Some candidates fit the response to within rounding.

    Parameters
    ----------
    *arguments
        The message, as for any exception.
    code : ErrorCode, optional
        The kind of failure. By default it is that of the class.

    Examples
    --------
    >>> table = {"x": [1, 2, 3, 4, 5, 6], "y": [2, 4, 6, 8, 10, 12]}
    >>> try:
    ...     mpibvs.exact(table, "y ~ x")
    ... except mpibvs.errors.ExactFit as error:
    ...     print(error.code)
    exact_fit
    """

    code = ErrorCode.EXACT_FIT


class Separation(InputError):
    """Some terms separate the outcomes completely, so a g-prior gives no Bayes factor.

    Parameters
    ----------
    *arguments
        The message, as for any exception.
    code : ErrorCode, optional
        The kind of failure. By default it is that of the class.

    Examples
    --------
    >>> table = {"x": [1, 2, 3, 4, 5, 6], "y": [0, 0, 0, 1, 1, 1]}
    >>> try:
    ...     mpibvs.exact(table, "y ~ x", family="binomial")
    ... except mpibvs.errors.Separation as error:
    ...     print(error.code)
    separation
    """

    code = ErrorCode.SEPARATION


class FailedFit(MpibvsError):
    """A model could not be scored. An engine raises it, and the command rewords it with the names of the terms.

    Parameters
    ----------
    *arguments
        Whether the model separates the outcomes, and the numbers of its columns in the design matrix.
    code : ErrorCode, optional
        The kind of failure. By default it is that of the class.

    Examples
    --------
    >>> is_separated, columns = mpibvs.errors.FailedFit(False, [0, 2]).args
    >>> columns
    [0, 2]
    """

    code = ErrorCode.NO_CONVERGENCE


class Stopped(MpibvsError):
    """A signal or the time limit ended the run early, and its checkpoint is saved. The same call resumes it.

    Parameters
    ----------
    *arguments
        The message, as for any exception.
    code : ErrorCode, optional
        The kind of failure. By default it is that of the class.

    Attributes
    ----------
    result : result or None
        What `best`, or `exact` with a tolerance, had found by then.

    Examples
    --------
    >>> try:
    ...     mpibvs.sample("la-ozone", "ozone ~ wind", iterations=10**9, ranks=1, checkpoint="run.ckpt", time_limit=0)
    ... except mpibvs.Stopped as error:
    ...     print(error.code, error.status)
    stopped 75
    """

    status = 75  # EX_TEMPFAIL of sysexits.h: try again
    code = ErrorCode.STOPPED
    result: object = None


class Interrupted(MpibvsError):
    """A signal ended a run that has no checkpoint. Without `comm=`, Python gets a `KeyboardInterrupt` in its place.

    Parameters
    ----------
    *arguments
        The message, as for any exception.
    code : ErrorCode, optional
        The kind of failure. By default it is that of the class.

    Examples
    --------
    >>> print(mpibvs.errors.Interrupted("Stopped by SIGTERM.").code)
    interrupted
    """

    code = ErrorCode.INTERRUPTED


class MpibvsWarning(UserWarning):
    """Something about the data or the answer that the user should know. The result keeps it too, in `notes`.

    Parameters
    ----------
    *args
        The message, as for any warning.

    Attributes
    ----------
    code : NoteCode
        Its topic, which is also a string.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     fit = mpibvs.exact("la-ozone", "ozone ~ wind + humidity", heredity=True)
    >>> "setting" in [warning.message.code for warning in caught]
    True
    """

    code = NoteCode.UNKNOWN


def quoted(text: str) -> str:
    """A value that a message asks the user to type, in quotes from which a shell passes it on unchanged.

    Parameters
    ----------
    text : str
        The value.

    Examples
    --------
    >>> print(mpibvs.errors.quoted("age >= 18"), mpibvs.errors.quoted("sex == 'f'"))
    'age >= 18' "sex == 'f'"
    """
    if "'" not in text:
        return f"'{text}'"
    if not re.search(r'["$`!\\]', text):  # a shell acts on these even within double quotes
        return f'"{text}"'
    return "'" + text.replace("'", "'\"'\"'") + "'"


def listed(names: Iterable[str], most: int = 8) -> str:
    """The names in quotes, with a count in place of those after the first `most`.

    Parameters
    ----------
    names : iterable of str
        As of columns or terms.
    most : int
        How many to show.

    Examples
    --------
    >>> print(mpibvs.errors.listed(["age", "sex", "dose"], most=2))
    'age', 'sex' and 1 more
    """
    shown = [f"'{name}'" for name in names]
    text = ", ".join(shown[:most])
    if len(shown) > most:
        text += f" and {len(shown) - most} more"
    return text


def as_known(name: str, known: Collection[str]) -> str:
    """The one known name that differs from this in letter case alone, or else the name as it is.

    Parameters
    ----------
    name : str
        What the user typed.
    known : collection of str
        The names that exist.

    Examples
    --------
    >>> mpibvs.errors.as_known("Wind", ["wind", "humidity"])
    'wind'
    """
    if name in known:
        return name
    matches = [option for option in known if option.casefold() == name.casefold()]
    return matches[0] if len(matches) == 1 else name


def _digits_and_signs(name: str) -> str:
    """What is left without letters and the marks that part words."""
    return re.sub(r"[^\W\d]|[ ._-]", "", name)


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W\d_]+", name)


def _is_slip_in_word(typed: str, known: str) -> bool:
    """Whether one word could be a slip for the other."""
    short, long = sorted((typed, known), key=len)
    is_reordered = sorted(short) == sorted(long)
    if len(long) <= _SHORT_WORD and not is_reordered and short not in long:
        return False
    if long[_LEAST_PREFIX:].endswith(short):
        return False
    matcher = difflib.SequenceMatcher(None, short, long)
    if matcher.ratio() < _LEAST_SIMILARITY:
        return False
    # A first letter is seldom wrong along with others: normal, nominal and multinomial are no slips for binomial.
    n_unmatched = len(long) - sum(block.size for block in matcher.get_matching_blocks())
    return short[0] == long[0] or n_unmatched <= 1


def _is_slip(typed: str, known: str) -> bool:
    """Whether one could be a slip for the other. x2 is none for x1, lag for log, female for male, or 1/sd for sd."""
    if _digits_and_signs(typed) != _digits_and_signs(known):
        return False
    typed_words = _words(typed)
    known_words = _words(known)
    if len(typed_words) == len(known_words):
        return all(map(_is_slip_in_word, typed_words, known_words))
    # A word may be left out or run on, but one more, as in log_dose, means something.
    is_run_on = "".join(typed_words) == "".join(known_words)
    adds_no_word = all(any(word in other for other in known_words) for word in typed_words)
    return is_run_on or adds_no_word


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence offering the known name that this may be a slip for, with a leading space, or nothing.

    Parameters
    ----------
    name : str
        What the user typed.
    known : iterable of str
        The names that exist.

    Examples
    --------
    >>> mpibvs.errors.suggestion("humdity", ["wind", "humidity"])
    " Did you mean 'humidity'?"
    >>> mpibvs.errors.suggestion("x2", ["x1"])
    ''
    """
    by_folded = {option.casefold(): option for option in known}
    typed = name.casefold()
    for close in difflib.get_close_matches(typed, by_folded):
        if _is_slip(typed, close):
            return f" Did you mean '{by_folded[close]}'?"
    return ""
