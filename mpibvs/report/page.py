"""A result as HTML: one page that needs no network, and a shorter form for notebooks.

This module gathers the sentences, tables and figures, and the Jinja files in `templates/` lay them out. Figures are
embedded as SVG. Every text is escaped, since names come from the user's files.
"""

import base64
import os
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import jinja2

from mpibvs.notes import Note
from mpibvs.report import catalogue, files, repeat, wording
from mpibvs.report.findings import findings
from mpibvs.report.progress import printable
from mpibvs.report.tables.table import Table
from mpibvs.results.record import Record

# The rows to which long tables are cut, chosen by eye.
_PAGE_MODELS = 30
_PAGE_TERMS = 100
_NOTEBOOK_MODELS = 5
_NOTEBOOK_TERMS = 20
_MOST_UNFOLDED_ROWS = 12  # a longer table starts folded, unless it is the main answer


class _Topic(NamedTuple):
    """What a section of the page may have. It shows whichever of these figures and tables the result offers."""

    heading: str
    advice: str  # what to look for
    figures: tuple[str, ...]
    tables: tuple[str, ...]
    is_main_answer: bool = False


_TOPICS = (
    _Topic(
        "Comparison",
        "Each point is one term in one replicate. An unbiased method scatters evenly about the diagonal.",
        ("comparison", "top-sums"),
        ("methods", "comparison", "accuracy", "counts"),
        is_main_answer=True,
    ),
    _Topic(
        "Inclusion",
        "A bar that passes its prior marks a term that the data favour. Correlated terms share their support, so "
        "each may look weak although one of them is needed.",
        ("inclusion",),
        ("inclusion",),
    ),
    _Topic(
        "Credible sets",
        "Each set stands for one effect, and the data do not tell which of its terms has it. The true one may also be "
        "a correlated variable that is not in the table.",
        ("sets",),
        ("sets",),
    ),
    _Topic(
        "Models",
        "Each column is a model. A sign that changes along a row depends on which other terms are in.",
        ("top",),
        ("top",),
    ),
    _Topic("Size", "The intercept and the terms in every model are not counted.", ("dimension",), ("dimension",)),
    _Topic(
        "Pairs",
        "The diagonal is each term's own probability. A pale cell between two probable terms shows that they stand "
        "in for each other.",
        ("joint",),
        (),
    ),
    _Topic(
        "Coefficients",
        "The figure puts all columns on one scale, and the table has the data's units. An average over models has a "
        "spike at zero, so an interval may end there.",
        ("coefficients",),
        ("coefficients", "ratios", "model"),
    ),
    _Topic(
        "Residuals",
        "If the model fits, the residuals form an even band about zero, and their quantiles follow the line. A curve, "
        "a funnel or a far point puts every result above in doubt.",
        ("residuals",),
        ("residuals",),
    ),
    _Topic(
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
    advice: str
    images: dict[str, list[str]]  # a figure's name to its SVGs in base 64, for a wide and a narrow screen
    tables: list[tuple[Table, bool]]  # each with whether it starts unfolded


class Finding(NamedTuple):
    text: str
    is_note: bool  # it is then set off as one


def _plain(value: Any) -> Any:
    """Text loses its control characters. What a macro returns is markup already, and stays as it is."""
    is_text = isinstance(value, str) and not hasattr(value, "__html__")
    return printable(value) if is_text else value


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
    """Fill a template with these parts, and with those that both templates have."""
    shared = {
        "result": result,
        "headline": wording.headline(result),
        "findings": [Finding(reword(text), isinstance(text, Note)) for text in findings(result)],
        "notes": [reword(note) for note in wording.lesser_notes(result)],
        "outcome": wording.outcome(result),
        "study": wording.study(result),
        "run": wording.run(result),
        "no_coefficients": reword(wording.lacks_coefficients(result)),
    }
    return _templates().get_template(template).render(**shared, **parts)


def _sections(result: Record) -> list[Section]:
    from mpibvs.report import figures  # a notebook's display does without matplotlib

    figure_names = set(catalogue.offered(result, figures.FIGURES))
    table_names = set(catalogue.offered(result, catalogue.TABLES))
    if result.named_model is None and "coefficients" in table_names:
        table_names.discard("model")
    if not catalogue.shows_sets(result):
        figure_names.discard("sets")
        table_names.discard("sets")

    def encoded(name: str) -> list[str]:
        images = [figures.image(result, name, "svg", for_browser=True, width=width) for width in figures.WIDTHS]
        return [base64.b64encode(image).decode() for image in images]

    def folded(name: str, topic: _Topic) -> tuple[Table, bool]:
        table = catalogue.abridged(result, name, _PAGE_MODELS, _PAGE_TERMS)
        return table, len(table.rows) <= _MOST_UNFOLDED_ROWS or topic.is_main_answer or result.kind == "best"

    sections = []
    for topic in _TOPICS:
        images = {name: encoded(name) for name in topic.figures if name in figure_names}
        tables = [folded(name, topic) for name in topic.tables if name in table_names]
        shows_calibration = "residuals" in topic.figures and result.study.likelihood.has_calibration
        if images or tables:
            sections.append(Section(topic.heading, _CALIBRATION if shows_calibration else topic.advice, images, tables))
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
    """A fragment with no figures. Sentences go through `reword`, which may name keywords in place of flags."""
    tables = catalogue.summary(result, _NOTEBOOK_MODELS, _NOTEBOOK_TERMS)
    reworded = [replace(table, caption=reword(table.caption)) for table in tables]
    return _render("notebook.html", result, reword, tables=reworded)
