"""Names measured, shortened and wrapped by the cells that they fill on a screen.

Names come from the user's files, in any script. An East Asian character fills two cells and a combining accent none, so
`len` and `textwrap` would misalign a table. `room` is always a number of cells.
"""

import unicodedata
from collections import Counter
from collections.abc import Sequence
from itertools import accumulate

from mpibvs.report.progress import printable

_ELLIPSIS = "..."
_MOST_CHARACTERS_A_CELL = 4  # a letter and its accents; a round bound, so that a huge name is not measured whole
_LONGEST_LISTED = 60  # cells of one name in a sentence


def _cells(character: str) -> int:
    if unicodedata.category(character) in ("Mn", "Me"):  # combining marks
        return 0
    return 2 if unicodedata.east_asian_width(character) in "WF" else 1


def width(text: str) -> int:
    return len(text) if text.isascii() else sum(map(_cells, text))


def _head(text: str, room: int) -> str:
    """As much of its start as fits."""
    widths_so_far = accumulate(map(_cells, text[: _MOST_CHARACTERS_A_CELL * room]))
    return text[: sum(total <= room for total in widths_so_far)]


def shorten(text: str, room: int) -> str:
    """The middle goes, since related names tend to differ at their ends."""
    if width(text) <= room:
        return text
    room -= len(_ELLIPSIS)
    head = _head(text, (room + 1) // 2)
    tail = _head(text[::-1], room - width(head))[::-1]
    return head + _ELLIPSIS + tail


def labels(names: Sequence[str], room: int) -> list[str]:
    """Printable and short. Names that would then look alike are told apart by their place in the list."""
    whole = [printable(name) for name in names]
    short = [shorten(name, room) for name in whole]
    uses = Counter(short)
    for place, name in enumerate(whole):
        if uses[short[place]] > 1 and short[place] != name:
            tag = f" #{place + 1}"
            short[place] = shorten(name, room - len(tag)) + tag
    return short


def wrap(text: str, room: int) -> list[str]:
    lines: list[str] = []
    for word in text.split(" "):
        if lines and width(lines[-1]) + 1 + width(word) <= room:
            lines[-1] += " " + word
            continue
        while width(word) > room:
            lines.append(_head(word, room))
            word = word[len(lines[-1]) :]
        lines.append(word)
    return lines


def listing(names: Sequence[str], most: int = 30) -> str:
    """The first `most` names with commas between, and a count of the rest."""
    shown = ", ".join(shorten(printable(name), _LONGEST_LISTED) for name in names[:most])
    return shown + (f" and {len(names) - most:,} more" if len(names) > most else "")
