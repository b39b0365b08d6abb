"""List the messages that recommend something, and that no test in tests/advice makes the package say.

    python tools/audit_advice.py [SOURCE...]

SOURCE is a file or folder such as mpibvs/data, and by default the whole package. The status is 1 if any is listed.
A message that is said has not thereby been followed: its test must still type the advice and check the answer.
Only what this process says is seen, and not what a test's subprocess does.
"""

import argparse
import contextlib
import sys
from pathlib import Path
from typing import Any
from unittest import mock

import pytest

TESTS = Path(__file__).resolve().parents[1] / "tests"
sys.path.insert(0, str(TESTS))

from advice import study  # noqa: E402
from advice.messages import all_messages  # noqa: E402

from mpibvs.cli.parser import build_parser  # noqa: E402
from mpibvs.errors import MpibvsError  # noqa: E402
from mpibvs.report import terminal  # noqa: E402
from mpibvs.report.progress import Voice  # noqa: E402

# The functions through which every message passes.
SPEAKERS = (
    (MpibvsError, "__init__"),
    (Voice, "say"),
    (Voice, "note"),
    (terminal, "render"),
    (study, "copied"),  # for errors of other classes, from which the tests copy advice
)


def help_texts() -> set[str]:
    """The texts of --help, which describe flags and are no advice."""
    parser = build_parser()
    (commands,) = [action.choices for action in parser._actions if isinstance(action.choices, dict)]
    texts = []
    for one in (parser, *commands.values()):
        texts += [one.usage, one.epilog]
        texts += [action.help for action in one._actions]
    return {text for text in texts if text}


def said_in_tests() -> tuple[set[str], int]:
    """Every error, note and summary that the tests of advice bring about, and pytest's status."""
    said: set[str] = set()

    def overheard(owner: object, name: str) -> Any:
        """A patch that keeps each text which that function is given or returns."""
        original = getattr(owner, name)

        def listener(*arguments: Any, **keywords: Any) -> Any:
            returned = original(*arguments, **keywords)
            said.update(text for text in (*arguments, returned) if isinstance(text, str))
            return returned

        return mock.patch.object(owner, name, listener)

    with contextlib.ExitStack() as patches:
        for owner, name in SPEAKERS:
            patches.enter_context(overheard(owner, name))
        status = pytest.main([str(TESTS / "advice"), "-q", "-n0", "--slow", "-m", "not long"])
    return said, status


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("sources", nargs="*", default=["mpibvs"], metavar="SOURCE")
    sources = tuple(parser.parse_args().sources)
    helps = help_texts()
    advice = [
        message
        for message in all_messages()
        if message.recommends and message.path.startswith(sources) and not any(map(message.is_in, helps))
    ]
    said, status = said_in_tests()
    unsaid = [message for message in advice if not any(map(message.is_in, said))]
    print(*unsaid, f"{len(unsaid)} of {len(advice)} recommending messages are in no test of advice.", sep="\n")
    return 1 if unsaid or status else 0


if __name__ == "__main__":
    sys.exit(main())
