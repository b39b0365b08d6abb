"""A table as LaTeX to `\\input`. It needs no package unless it runs past a page, when it is a `longtable`."""

import re

from mpibvs.errors import InputError
from mpibvs.report.progress import printable
from mpibvs.report.tables.table import HPM, MPM, Column, Table

_PAGE_ROWS, _MOST_COLUMNS = 45, 40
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


def _cell(column: Column, row: int) -> str:
    text = column.cell(row)
    if column.numeral is None:
        text = escape(text)
    elif re.search(r"\d", text):
        text = "$" + re.sub(r"e\+?(-?)0*(\d+)", r"\\times10^{\1\2}", text).replace(",", "{,}") + "$"
    signs = column.signs(row).replace(MPM, r"\dagger").replace(HPM, r"\ast")
    return text + (rf"\rlap{{$^{{{signs}}}$}}" if signs else "")


def as_latex(sheet: Table) -> str:
    columns = sheet.shown
    if len(columns) > _MOST_COLUMNS:
        raise InputError(f"This table has {len(columns):,} columns, too many for a page. Write it as .csv.")
    shapes = ["r" if column.numeral else "p{0.4\\linewidth}" if place else "l" for place, column in enumerate(columns)]
    layout = "".join(shape + r"@{\hspace{1.5em}}" * bool(one.marks) for shape, one in zip(shapes, columns, strict=True))
    groups = [rf"\multicolumn{{{span}}}{{c}}{{{escape(group)}}}" for group, span in sheet.groups]
    head = [groups] * bool(groups) + [[escape(str(column.heading)) for column in columns]]
    body = [[_cell(column, row) for column in columns] for row in sheet.rows]
    head_lines, body_lines = ([" & ".join(cells) + r" \\" for cells in part] for part in (head, body))
    caption = rf"\caption{{{escape(sheet.title)}. {escape(sheet.caption)}}}"
    heading, compact = [r"\hline", *head_lines, r"\hline"], r"\footnotesize\setlength{\tabcolsep}{4pt}"
    if len(body) > _PAGE_ROWS:
        opening = [r"% Needs \usepackage{longtable}", r"\begingroup" + compact, rf"\begin{{longtable}}{{{layout}}}"]
        opening += [caption + r" \\", *heading, r"\endfirsthead", *heading, r"\endhead"]
        closing = [r"\end{longtable}", r"\endgroup"]
    else:
        opening = [r"\begin{table}", r"\centering" + compact, caption, r"\smallskip"]
        opening += [rf"\begin{{tabular}}{{{layout}}}", *heading]
        closing = [r"\end{tabular}", r"\end{table}"]
    return "\n".join([*opening, *body_lines, r"\hline", *closing, ""])
