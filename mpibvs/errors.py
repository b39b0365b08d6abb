"""The faults that reach a user as one message and an exit status."""

import difflib
from collections.abc import Iterable


class MpibvsError(Exception):
    """A failure whose message names the cause and the cure."""

    status = 1


class InputError(MpibvsError, ValueError):
    """Bad data, settings or usage."""

    status = 2


class Stopped(MpibvsError):
    """A signal or the time limit ended the run early, and its checkpoint is saved."""

    status = 75
    result: object = None  # from `best`, what it had found


class Interrupted(MpibvsError):
    """A signal ended a run that has no checkpoint."""


class MpibvsWarning(UserWarning):
    """Something about the data or the answer that the user should know."""


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence offering the nearest known name, with a leading space, or nothing."""
    by_folded = {option.casefold(): option for option in known}
    nearest = difflib.get_close_matches(name.casefold(), by_folded, n=1)
    return f" Did you mean '{by_folded[nearest[0]]}'?" if nearest else ""
