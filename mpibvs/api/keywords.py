"""Messages as a Python user should read them.

Every error and note is written once, for the command line. Here its flags become keywords on the way out:

    --max-size 3        max_size=3
    --prior bic         prior='bic'
    --no-swaps          swaps=False
    `mpibvs sample`     `mpibvs.sample`

Only the wording changes. An error or a note keeps its code.
"""

import functools
import os
import re
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import ParamSpec, TypeVar

from mpibvs.errors import MpibvsError, MpibvsWarning
from mpibvs.notes import Note
from mpibvs.settings import COMMANDS, about

Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")

_PACKAGE_FOLDER = str(Path(__file__).parents[1]) + os.sep
_FUNCTIONS = (*COMMANDS, "merge")  # the commands that are also functions
_SETTINGS = {setting.name: about(setting) for command in COMMANDS.values() for setting in command.keywords()}
_KEYWORDS = {*_SETTINGS, "interval", "count"}  # the last two are those of a result's `predict` and `draws`
_SWITCHES = {name for name, rules in _SETTINGS.items() if rules.kind is bool}
_VALUES = {word for rules in _SETTINGS.values() for word in (*rules.choices, *rules.words)}

# What may follow a flag.
_QUOTED = r"""(?:'[^'\n]*'|"[^"\n]*")+"""
_PLACEHOLDER = r"[A-Z]{1,9}(?:\.nc)?(?!\w)"  # PATH, PART.nc
_NUMBER = r"[0-9]+(?:\.[0-9]+)?(?:e-?[0-9]+)?(?![,.]?\w)"
_PARAMETER = r"\w+(?:\.[0-9]+)?(?:e-[0-9]+)?"
# A value such as beta-binomial:1,4, or else just the next word of the sentence.
_WORD = rf"[a-z]+(?:-[a-z]+)*(?::{_PARAMETER}(?:,{_PARAMETER})*)?"

_USERS_TEXT = r"(?<!\w)'[^'\n]*'"  # it is matched so that a flag inside it is passed over
_COMMAND = r"`mpibvs (?P<command>[a-z]+)`"
_FLAG = r"(?<![\w-])--(?P<flag>[a-z]+(?:-[a-z]+)*)"
_FOLLOWING = rf"(?P<following>\s+(?P<word>{_QUOTED}|{_PLACEHOLDER}|{_NUMBER}|{_WORD}))?"
_MENTION = re.compile(f"{_USERS_TEXT}|{_COMMAND}|{_FLAG}{_FOLLOWING}")


def _reworded(mention: re.Match[str]) -> str:
    """One mention of a command or a flag, as Python has it."""
    if mention["command"] in _FUNCTIONS:
        return f"`mpibvs.{mention['command']}`"
    name = (mention["flag"] or "").replace("-", "_")
    word = mention["word"] or ""
    following = mention["following"] or ""  # the word, with the space before it

    if name in _SWITCHES:
        return f"{name}=True{following}"
    if name.removeprefix("no_") in _SWITCHES:
        return f"{name.removeprefix('no_')}=False{following}"
    if name not in _KEYWORDS:  # the user's own text, or a flag with no keyword
        return mention[0]
    if word.partition(":")[0] in _VALUES:
        return f"{name}='{word}'"
    if word[:1].islower():  # no value: the sentence goes on
        return f"{name}={following}"
    return f"{name}={word}"


def with_keywords(text: str) -> str:
    """The same message, with keywords in place of flags."""
    return _MENTION.sub(_reworded, text)


def warn(note: Note) -> None:
    """Give a note as an `MpibvsWarning` with its code. The warning points at the first line outside this package."""
    frame = sys._getframe()
    level = 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE_FOLDER):
        frame = frame.f_back
        level += 1
    warning = MpibvsWarning(with_keywords(note))
    warning.code = note.code
    warnings.warn(warning, stacklevel=level)


def names_keywords(function: Callable[Arguments, Value]) -> Callable[Arguments, Value]:
    """Decorate a public function, so that its errors name keywords and not flags."""

    @functools.wraps(function)
    def reworded(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Value:
        try:
            return function(*arguments, **keywords)
        except MpibvsError as error:
            error.args = (with_keywords(str(error)),)
            raise

    return reworded
