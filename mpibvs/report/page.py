"""A result as HTML: one page that needs no network, and a shorter form for notebooks."""

import base64
import os
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import jinja2

from mpibvs.report import catalogue, files, repeat, wording
from mpibvs.report.findings import findings
from mpibvs.report.progress import printable
from mpibvs.report.tables.table import Table
from mpibvs.results.record import Record

_PAGE_MODELS, _PAGE_TERMS, _NOTEBOOK_MODELS, _NOTEBOOK_TERMS = 30, 100, 5, 20

# A heading, what to look for, figures and tables. A section shows whichever of these the result offers.
_SECTIONS = (
    (
        "Comparison",
        "Each point is one term in one replicate. An unbiased method scatters evenly about the diagonal.",
        ("comparison", "top-sums"),
        ("methods", "comparison", "accuracy", "counts"),
    ),
    (
        "Inclusion",
        "A bar that passes its prior marks a term that the data favour. Correlated terms share their support, so "
        "each may look weak although one of them is needed.",
        ("inclusion",),
        ("inclusion",),
    ),
    (
        "Credible sets",
        "Each set stands for one effect, and the data do not tell which of its terms has it. The true one may also be "
        "a correlated variable that is not in the table.",
        ("sets",),
        ("sets",),
    ),
    (
        "Models",
        "Each column is a model. A sign that changes along a row depends on which other terms are in.",
        ("top",),
        ("top",),
    ),
    ("Size", "The intercept and the terms in every model are not counted.", ("dimension",), ("dimension",)),
    (
        "Pairs",
        "The diagonal is each term's own probability. A pale cell between two probable terms shows that they stand "
        "in for each other.",
        ("joint",),
        (),
    ),
    (
        "Coefficients",
        "The figure puts all columns on one scale, and the table has the data's units. An average over models has a "
        "spike at zero, so an interval may end there.",
        ("coefficients",),
        ("coefficients", "ratios", "model"),
    ),
    (
        "Residuals",
        "If the model fits, the residuals form an even band about zero, and their quantiles follow the line. A curve, "
        "a funnel or a far point puts every result above in doubt.",
        ("residuals",),
        ("residuals",),
    ),
    (
        "Diagnostics",
        "Replicates that have explored the same posterior agree with each other, and chains show no trend.",
        ("traces", "diagnostics", "replicates"),
        ("diagnostics",),
    ),
)
_CALIBRATION = (
    "If the model fits, the observed means follow the line, most within their bars. A curve calls for another term or "
    "a transform. The residuals of a binary or small count fall on curves whether it fits or not."
)


class Section(NamedTuple):
    heading: str
    guide: str
    images: dict[str, list[str]]  # a figure's name to its SVGs in base 64, for a wide and a narrow screen
    sheets: list[Table]


def _plain(value: Any) -> Any:
    return printable(value) if type(value) is str else value


@cache
def _templates() -> jinja2.Environment:
    return jinja2.Environment(
        loader=jinja2.PackageLoader("mpibvs.report"),
        autoescape=True,
        finalize=_plain,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )


def _render(template: str, result: Record, reword: Callable[[str], str] = str, **parts: Any) -> str:
    return (
        _templates()
        .get_template(template)
        .render(
            result=result,
            headline=wording.headline(result),
            findings=list(map(reword, findings(result))),
            notes=list(map(reword, result.facts["notes"])),
            outcome=wording.outcome(result),
            setup=wording.setup(result),
            no_coefficients=reword(wording.lacks_coefficients(result)),
            **parts,
        )
    )


def _sections(result: Record) -> list[Section]:
    from mpibvs.report import figures  # a notebook's display does without matplotlib

    plots, tables = catalogue.offered(result, figures.FIGURES), catalogue.offered(result, catalogue.SHEETS)
    if result.named_model is None and "coefficients" in tables:
        tables.remove("model")

    if not catalogue.shows_sets(result):
        plots, tables = ([name for name in names if name != "sets"] for names in (plots, tables))

    def encoded(name: str, width: float) -> str:
        return base64.b64encode(figures.image(result, name, "svg", for_browser=True, width=width)).decode()

    sections = []
    for heading, guide, plot_names, table_names in _SECTIONS:
        images = {name: [encoded(name, width) for width in figures.WIDTHS] for name in plot_names if name in plots}
        sheets = [catalogue.abridged(result, name, _PAGE_MODELS, _PAGE_TERMS) for name in table_names if name in tables]
        if images or sheets:
            guide = _CALIBRATION if "residuals" in plot_names and "calibration_se" in result.held_arrays else guide
            sections.append(Section(heading, guide, images, sheets))
    return sections


def html(result: Record) -> str:
    return _render(
        "page.html",
        result,
        sections=_sections(result),
        command=repeat.command(result),
        call=repeat.call(result),
        unrecorded=repeat.unrecorded(result),
    )


def write(result: Record, path: str | os.PathLike[str]) -> None:
    files.write(path, ("html", "htm"), lambda _: html(result).encode())


def notebook(result: Record, reword: Callable[[str], str] = str) -> str:
    sheets = catalogue.summary(result, _NOTEBOOK_MODELS, _NOTEBOOK_TERMS)
    return _render(
        "notebook.html", result, reword, sheets=[replace(one, caption=reword(one.caption)) for one in sheets]
    )
