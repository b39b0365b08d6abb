"""Messages as a Python user should read them. They are written with flags, which become keywords here."""

import functools
import re
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import ParamSpec, TypeVar

from mpibvs.errors import MpibvsError, MpibvsWarning
from mpibvs.notes import Note
from mpibvs.priors.coefficients import G_RULES
from mpibvs.settings import COMMANDS

Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")

_SETTINGS = {setting.name: setting for command in COMMANDS.values() for setting in command.keywords()}
_OF_METHODS = ("level", "interval", "model", "count")
_VALUES = {word for setting in _SETTINGS.values() for word in setting.metadata.get("words", ())}
_VALUES |= {"average", "hpm", "mpm", "auto", *G_RULES}
_QUOTED = r"""(?:'[^'\n]*'|"[^"\n]*")+"""
_PLACEHOLDER = r"[A-Z]{1,9}(?:\.nc)?(?!\w)"
_NUMBER = r"[0-9]+(?:\.[0-9]+)?(?:e-?[0-9]+)?(?![,.]?\w)"
_PARAMETER = r"\w+(?:\.[0-9]+)?(?:e-[0-9]+)?"
_WORD = rf"[a-z]+(?:-[a-z]+)*(?::{_PARAMETER}(?:,{_PARAMETER})*)?"
# Quoted text is the user's own, and stays as it is.
_FLAG = re.compile(
    r"(?<!\w)'[^'\n]*'|`mpibvs (?P<command>[a-z]+)`|(?<![\w-])--(?P<flag>[a-z]+(?:-[a-z]+)*)"
    rf"(?P<next>\s+(?P<word>{_QUOTED}|{_PLACEHOLDER}|{_NUMBER}|{_WORD}))?"
)


def _keyword(match: re.Match[str]) -> str:
    if match["command"] in (*COMMANDS, "merge"):
        return f"`mpibvs.{match['command']}`"
    name, word, rest = (match["flag"] or "").replace("-", "_"), match["word"] or "", match["next"] or ""
    stem = name if name in _SETTINGS else name.removeprefix("no_")
    if stem not in _SETTINGS and name not in _OF_METHODS:
        return match[0]
    if stem in _SETTINGS and _SETTINGS[stem].metadata.get("kind") is bool:
        return f"{stem}={stem == name}{rest}"
    if word.partition(":")[0] in _VALUES:
        return f"{name}='{word}'"
    return f"{name}={rest if word[:1].islower() else word}"


def with_keywords(text: str) -> str:
    return _FLAG.sub(_keyword, text)


def warn(note: Note) -> None:
    """The warning points at the first line outside this package."""
    frame, level, package = sys._getframe(), 1, str(Path(__file__).parents[1] / "_")[:-1]
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warning = MpibvsWarning(with_keywords(note))
    warning.code = getattr(note, "code", warning.code)
    warnings.warn(warning, stacklevel=level)


def names_keywords(function: Callable[Arguments, Value]) -> Callable[Arguments, Value]:
    """For a public function, whose errors then name keywords."""

    @functools.wraps(function)
    def reworded(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Value:
        try:
            return function(*arguments, **keywords)
        except MpibvsError as error:
            error.args = (with_keywords(str(error)),)
            raise

    return reworded
