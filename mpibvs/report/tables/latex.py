"""A table as LaTeX to `\\input`. It needs no package unless it runs past a page, when it is a `longtable`."""

import re

from mpibvs.errors import ErrorCode, InputError
from mpibvs.report.progress import printable
from mpibvs.report.tables.table import HPM, MPM, Column, Table

# Roughly what a page holds in the small type below.
_PAGE_ROWS = 45
_ESCAPES = str.maketrans(
    {
        **{character: "\\" + character for character in "#$%&_{}"},
        **{character: f"{{{character}}}" for character in "[]*`"},  # these change a line break or a sign before them
        "\\": r"\textbackslash{}",
        "^": r"\textasciicircum{}",
        "~": r"\textasciitilde{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "-": "-{}",  # two in a row would become a dash
        MPM: r"\dag{}",
    }
)


def escape(text: str) -> str:
    return printable(text).translate(_ESCAPES)


_MOST_COLUMNS = 40
_COMPACT = r"\footnotesize\setlength{\tabcolsep}{4pt}"


def _cell(column: Column, row: int) -> str:
    """Numbers are set as mathematics, and signs such as the dagger hang beside them."""
    text = column.cell(row)
    if column.numeral is None:
        text = escape(text)
    elif re.search(r"\d", text):
        with_power = re.sub(r"e\+?(-?)0*(\d+)", r"\\times10^{\1\2}", text)
        text = "$" + with_power.replace(",", "{,}") + "$"
    signs = column.signs(row).replace(MPM, r"\dagger").replace(HPM, r"\ast")
    return text + (rf"\rlap{{$^{{{signs}}}$}}" if signs else "")


def _layout(columns: list[Column]) -> str:
    """The argument of `tabular`. Text after the first column may be long, so it wraps."""
    layout = ""
    for place, column in enumerate(columns):
        if column.numeral:
            layout += "r"
        elif place == 0:
            layout += "l"
        else:
            layout += r"p{0.4\linewidth}"
        if column.marks:
            layout += r"@{\hspace{1.5em}}"
    return layout


def _line(cells: list[str]) -> str:
    return " & ".join(cells) + r" \\"


def _heading(table: Table) -> list[str]:
    lines = []
    if table.groups:
        lines.append(_line([rf"\multicolumn{{{span}}}{{c}}{{{escape(group)}}}" for group, span in table.groups]))
    lines.append(_line([escape(str(column.heading)) for column in table.shown]))
    return [r"\hline", *lines, r"\hline"]


def as_latex(table: Table) -> str:
    columns = table.shown
    if len(columns) > _MOST_COLUMNS:
        raise InputError(
            f"This table has {len(columns):,} columns, too many for a page. Write it as .csv.", code=ErrorCode.TOO_LARGE
        )
    layout = _layout(columns)
    heading = _heading(table)
    body = [_line([_cell(column, row) for column in columns]) for row in table.rows]
    caption = rf"\caption{{{escape(table.title)}. {escape(table.caption)}}}"
    if len(body) > _PAGE_ROWS:
        opening = [r"% Needs \usepackage{longtable}", r"\begingroup" + _COMPACT, rf"\begin{{longtable}}{{{layout}}}"]
        opening += [caption + r" \\", *heading, r"\endfirsthead", *heading, r"\endhead"]
        closing = [r"\end{longtable}", r"\endgroup"]
    else:
        opening = [r"\begin{table}", r"\centering" + _COMPACT, caption, r"\smallskip"]
        opening += [rf"\begin{{tabular}}{{{layout}}}", *heading]
        closing = [r"\end{tabular}", r"\end{table}"]
    return "\n".join([*opening, *body, r"\hline", *closing, ""])
