"""A result as plain text."""

import sys
from collections.abc import Callable, Collection

from mpibvs.notes import CAUTIONS, NoteCode, cautions_among
from mpibvs.report import catalogue, wording
from mpibvs.report.screen import Screen
from mpibvs.results.record import Record

_TERMS = 35  # rows of a table that is cut short; one of up to twice as many is printed whole
_LABEL = 11
_FURTHER = "The tables 'top', 'dimension' and 'coefficients' are in the report, and `export` writes them."


def render(result: Record, rows: int = 10, reword: Callable[[str], str] = str, said: Collection[str] = ()) -> str:
    """`rows` top models are shown, and at least as many terms. Sentences go through `reword`.

    `said` are notes that the reader has just seen, which are not repeated.
    """
    screen = Screen(getattr(sys.stdout, "encoding", None) or "utf-8", reword)

    def labelled(lines: wording.Lines) -> list[str]:
        return [line for label, text in lines for line in screen.paragraph(text, label.ljust(_LABEL))]

    unsaid = [note for note in result.notes if note not in said]
    doubts = [("Caution", text) for text in cautions_among(unsaid).values()]
    said_cautions = cautions_among(note for note in result.notes if note in said)
    if said_cautions:
        doubts.append(("Caution", f"See the notes at the start of this run, on: {', '.join(said_cautions)}."))
    doubts += [("Unsettled", text) for text in wording.unsettled(result)]
    notes = [note for note in unsaid if note.code not in {*CAUTIONS, NoteCode.UNSETTLED}]
    blocks = [
        [wording.headline(result), *labelled(doubts + wording.setup(result))],
        *(screen.table(sheet) for sheet in catalogue.summary(result, rows, max(rows, _TERMS))),
        screen.paragraph(_FURTHER if catalogue.is_brief(result) else wording.lacks_coefficients(result)),
        # The end of the output is what stays in view, so the verdict and the doubts come last.
        labelled(wording.outcome(result)),
        labelled([("Note", note) for note in notes]),
    ]
    return "\n\n".join("\n".join(block) for block in blocks if any(block))
