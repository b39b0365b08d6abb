"""Follow the advice of a message as a user would: copy it from the text, and run it in this process.

command = f"exact {path} --response y"
refusal = run(command).error()
answer = run(command, *advised(refusal, "--missing")).json()
"""

import argparse
import contextlib
import functools
import io
import json
import os
import re
import shlex
from typing import NamedTuple
from unittest import mock

import pandas as pd
import pytest

from mpibvs.cli import main
from mpibvs.cli.parser import build_parser
from mpibvs.settings import COMMANDS

FLAG = re.compile(r"(?<![\w-])--[a-z]+(?:-[a-z]+)*")
_QUOTED = r"""'[^']*'|"[^"]*\""""
_SHELL_WORD = re.compile(rf"""(?:{_QUOTED}|[^\s'"`])+""")
_SHELL_SIGNS = re.compile(r"[()<>|&;*$!`]")


class Ending(NamedTuple):
    """How a command ended: its exit status, standard output and standard error."""

    status: int
    out: str
    err: str

    def json(self):
        """What a command that succeeded printed. It must be strict JSON, with no NaN or Infinity."""
        assert self.status == 0, self.err
        return json.loads(self.out, parse_constant=pytest.fail)

    def csv(self):
        assert self.status == 0, self.err
        return pd.read_csv(io.StringIO(self.out))

    def error(self):
        """The one line of a refusal."""
        assert self.status == 2, self.err or "the command was not refused"
        (line,) = [line for line in self.err.splitlines() if line.startswith("Error: ")]
        return line.removeprefix("Error: ")

    def saying(self, words):
        """The one error, note or caution that holds these words."""
        said = [re.sub("^(Error|Note): ", "", line) for line in self.err.splitlines()]
        if self.out.startswith("{"):
            answer = json.loads(self.out)
            said += [*answer.get("notes", ()), *answer.get("cautions", {}).values()]
        found = {message for message in said if words in message}
        assert len(found) == 1, said
        return found.pop()


def run(line, *more):
    """Run `mpibvs LINE MORE...`. An analysis gets --json, and --ranks 1 unless it names its ranks."""
    words = [*shlex.split(line), *map(str, more)]
    if words[0] in COMMANDS:
        words.append("--json")
        if "--ranks" not in words:
            words += ["--ranks", "1"]
    out = io.StringIO()
    err = io.StringIO()
    # `main` sets the number of BLAS threads in the environment.
    with mock.patch.dict(os.environ), contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        status = main(words)
    return Ending(status, out.getvalue(), err.getvalue())


@functools.cache
def flags_by_command():
    """Command to {flag: whether it takes a value}."""
    (commands,) = [action for action in build_parser()._actions if isinstance(action, argparse._SubParsersAction)]
    return {
        name: {flag: action.nargs != 0 for flag, action in parser._option_string_actions.items()}
        for name, parser in commands.choices.items()
    }


def flags_in(message):
    """The flags that a message names, in order."""
    return FLAG.findall(message)


def advised(message, flag, occurrence=-1):
    """The flag and its value, as a shell would pass them on if they were pasted from the message.

    The last mention is the default, since a message gives the cause before the cure.
    """
    mentions = [match for match in FLAG.finditer(message) if match[0] == flag]
    assert mentions, f"{flag} is not in: {message}"
    if not any(flags.get(flag) for flags in flags_by_command().values()):
        return [flag]
    word = _SHELL_WORD.match(message[mentions[occurrence].end() :].lstrip())
    assert word, f"{flag} has no value in: {message}"
    typed = word[0].rstrip(".,;:")
    assert not _SHELL_SIGNS.search(re.sub(_QUOTED, "", typed)), f"a shell needs quotes around {typed}"
    return [flag, *shlex.split(typed)]


def call_in(message, function, occurrence=-1):
    """A call that the message spells out, such as I(a * b), with its brackets balanced."""
    starts = [match.start() for match in re.finditer(rf"(?<![\w.]){re.escape(function)}\((?!\))", message)]
    assert starts, f"{function}(...) is not in: {message}"
    start = starts[occurrence]
    depth = 0
    for end in range(start + len(function), len(message)):
        depth += {"(": 1, ")": -1}.get(message[end], 0)
        if depth == 0:
            return message[start : end + 1]
    raise AssertionError(f"the brackets of {function}( never close in: {message}")
