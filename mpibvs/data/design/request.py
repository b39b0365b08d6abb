"""What the user asks to be read from a table.

A command's plan makes a `Request` from the settings, before the table is open. `open_design` carries it out.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from mpibvs.data.design.groups import Groups
from mpibvs.data.design.response import ResponseReader
from mpibvs.data.tables.options import DEFAULT_OPTIONS, ReadOptions


def _any_width(n_candidates: int) -> None:
    """Allow any number of candidates."""


@dataclass(frozen=True, kw_only=True)
class Request:
    """The fields are the settings of those names. From Python, a column may be given by its values."""

    response_reader: ResponseReader  # the likelihood's rules for its response
    formula: Any = None  # or the response's values
    response: Any = None
    columns: Any = None
    quadratic: bool = False
    always: Any = ()
    groups: Groups = field(default_factory=dict)
    subset: str | None = None
    options: ReadOptions = DEFAULT_OPTIONS

    # Whichever are given of the "weights", the "frequency", the "trials" and the "offset", each a number for every row.
    quantities: dict[str, Any] = field(default_factory=dict)

    # Called with the number of candidates, if they are too many for their cross-products. It may raise a refusal.
    check_wide: Callable[[int], None] = _any_width
