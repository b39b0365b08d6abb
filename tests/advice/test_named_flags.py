"""Whatever a message tells the user to type exists."""

import re

from advice.following import FLAG, flags_by_command
from advice.messages import all_messages, messages_of

MESSAGES = all_messages()
# The flags of other programs, by the source that may name them.
FOREIGN = {
    "mpibvs/data/tables/formats/__init__.py": {"--make-bed"},
    "mpibvs/parallel/": {"--mpi", "--oversubscribe", "--bind-to", "--allow-run-as-root", "--pty", "--shm-size"},
}


def unknown_flags(message):
    ours = {"--version"}.union(*flags_by_command().values())
    foreign = {flag for source, flags in FOREIGN.items() if message.path.startswith(source) for flag in flags}
    return set(FLAG.findall(message.text)) - ours - foreign


def wrong_commands(message):
    """The commands in backticks that do not exist, or do not take the flags that follow them."""
    known = flags_by_command()
    wrong = []
    for program, command, rest in re.findall(r"`(mpibvs )?([a-z]+)( [^`]*)?`", message.text):
        if command in known and not set(FLAG.findall(rest)) <= known[command].keys():
            wrong.append(command + rest)
        elif program and command not in known:
            wrong.append(command)
    return wrong


def test_every_flag_exists():
    assert sum(bool(FLAG.search(message.text)) for message in MESSAGES) > 100
    assert not [str(message) for message in MESSAGES if unknown_flags(message)]


def test_every_command_exists_and_takes_its_flags():
    assert not [str(message) for message in MESSAGES if wrong_commands(message)]


def test_the_checks_find_planted_faults():
    source = '''
def check(n):
    """A docstring may say --anything."""
    raise InputError(f"There are {n} rows. Give {'--max-size' if n else '--max-terms'} or `mpibvs best --seed 1`.")
'''
    messages = messages_of(source, "planted.py")
    assert set().union(*map(unknown_flags, messages)) == {"--max-terms"}
    assert wrong_commands(messages[0]) == ["best --seed 1"]
    assert messages[0].recommends
    assert messages[0].is_in("There are 3 rows. Give --max-size or `mpibvs best --seed 1`.")
    assert not messages[0].is_in("There are 3 rows.")
