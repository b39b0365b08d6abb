"""The one entry to the four analyses."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

from threadpoolctl import threadpool_limits

from mpibvs.commands.analysis import Place
from mpibvs.commands.best import run_best
from mpibvs.commands.exact import run_exact
from mpibvs.commands.sample import run_compare, run_sample
from mpibvs.errors import Stopped
from mpibvs.parallel.team import Team
from mpibvs.report.progress import Voice
from mpibvs.results.record import Record
from mpibvs.settings import COMMANDS

_RUNNERS: dict[str, Callable[[Any, Place], Record]] = {
    "exact": run_exact,
    "sample": run_sample,
    "compare": run_compare,
    "best": run_best,
}


def run(command: str, keywords: dict[str, Any], voice: Voice, team: Team | None) -> tuple[Record, Stopped | None]:
    """The result, and the stop to report once it is shown if a search was cut short with a checkpoint."""
    try:
        # Threads would change the order of sums, and with it a seed's chain.
        with threadpool_limits(1), ExitStack() as opened:
            return _RUNNERS[command](COMMANDS[command].from_keywords(keywords), Place(voice, opened, team)), None
    except Stopped as stop:
        if not isinstance(stop.result, Record):
            raise
        return stop.result, stop
