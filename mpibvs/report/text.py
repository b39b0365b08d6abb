"""Names measured, shortened and wrapped by the cells that they fill on a screen."""

import unicodedata
from collections import Counter
from collections.abc import Sequence
from itertools import accumulate

from mpibvs.report.progress import printable

_GAP = "..."


def _cells(character: str) -> int:
    if unicodedata.category(character) in ("Mn", "Me"):
        return 0
    return 2 if unicodedata.east_asian_width(character) in "WF" else 1


def width(text: str) -> int:
    return len(text) if text.isascii() else sum(map(_cells, text))


def _head(text: str, room: int) -> str:
    return text[: sum(total <= room for total in accumulate(map(_cells, text[: 4 * room])))]


def shorten(text: str, room: int) -> str:
    """The middle goes, since related names tend to differ at their ends."""
    if width(text) <= room:
        return text
    head = _head(text, (room - len(_GAP) + 1) // 2)
    return head + _GAP + _head(text[::-1], room - len(_GAP) - width(head))[::-1]


def labels(names: Sequence[str], room: int) -> list[str]:
    """Printable and short. Names that would then look alike are told apart by their place in the list."""
    whole = [printable(name) for name in names]
    short = [shorten(name, room) for name in whole]
    uses = Counter(short)
    return [
        shorten(name, room - len(tag := f" #{place}")) + tag if uses[label] > 1 and label != name else label
        for place, (name, label) in enumerate(zip(whole, short, strict=True), 1)
    ]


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
    shown = ", ".join(shorten(printable(name), 60) for name in names[:most])
    return shown + (f" and {len(names) - most:,} more" if len(names) > most else "")
