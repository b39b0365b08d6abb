"""A result's summary as plain text, which the commands print and `str(result)` gives.

In order it has the headline, any doubts, what was analysed, the main tables, the outcome and the remaining notes.
`wording.py` has the sentences, `catalogue.py` picks the tables, and `screen.py` lays them out.
"""

import sys
from collections.abc import Callable, Collection

from mpibvs.notes import cautions_among
from mpibvs.report import catalogue, wording
from mpibvs.report.screen import Screen
from mpibvs.results.record import Record

_TERMS = 35  # rows of a table that is cut short; one of up to twice as many is printed whole

_LABEL = 11  # character cells, for a label such as "Unsettled"
_FURTHER = "The tables 'top', 'dimension' and 'coefficients' are in the report, and `export` writes them."


def _doubts(result: Record, said: Collection[str]) -> wording.Lines:
    """The cautions, and why the chains are unsettled. Cautions that were `said` are only referred to."""
    new_cautions = cautions_among(note for note in wording.notes(result) if note not in said)
    lines = [("Caution", text) for text in new_cautions.values()]
    said_cautions = cautions_among(note for note in wording.notes(result) if note in said)
    if said_cautions:
        lines.append(("Caution", f"See the notes at the start of this run, on: {', '.join(said_cautions)}."))
    return lines + [("Unsettled", text) for text in wording.unsettled(result)]


def render(result: Record, rows: int = 10, reword: Callable[[str], str] = str, said: Collection[str] = ()) -> str:
    """`rows` top models are shown, and at least as many terms. Sentences go through `reword`.

    `said` are notes that the reader has just seen, which are not repeated.
    """
    screen = Screen(getattr(sys.stdout, "encoding", None) or "utf-8", reword)

    def labelled(lines: wording.Lines) -> list[str]:
        return [line for label, text in lines for line in screen.paragraph(text, label.ljust(_LABEL))]

    notes = [note for note in wording.lesser_notes(result) if note not in said]
    blocks = [
        [wording.headline(result), *labelled(_doubts(result, said) + wording.study(result) + wording.run(result))],
        *(screen.table(table) for table in catalogue.summary(result, rows, max(rows, _TERMS))),
        screen.paragraph(_FURTHER if catalogue.is_brief(result) else wording.lacks_coefficients(result)),
        # The end of the output is what stays in view, so the outcome and the notes come last.
        labelled(wording.outcome(result)),
        labelled([("Note", note) for note in notes]),
    ]
    return "\n\n".join("\n".join(block) for block in blocks if any(block))
