"""The one entry to the four analyses, for Python and the command line alike.

Keywords become a plan, which is checked before any data are read, and the command's own file makes the result.
"""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

from threadpoolctl import threadpool_limits

from mpibvs.commands.analysis import Place
from mpibvs.commands.best import run_best
from mpibvs.commands.compare import run_compare
from mpibvs.commands.exact import run_exact
from mpibvs.commands.plan import Plan, make_plan
from mpibvs.commands.sample import run_sample
from mpibvs.errors import Stopped
from mpibvs.parallel.team import Team
from mpibvs.report.progress import Voice
from mpibvs.results.record import Record

_RUNNERS: dict[str, Callable[[Plan[Any], Place], Record]] = {
    "exact": run_exact,
    "sample": run_sample,
    "compare": run_compare,
    "best": run_best,
}


def run(command: str, keywords: dict[str, Any], voice: Voice, team: Team | None) -> tuple[Record, Stopped | None]:
    """The result, and a stop to raise once the result is shown.

    There is such a stop if a search with a checkpoint was cut short, yet has an answer. `team` is the ranks that a
    launcher or a communicator has given, if any.
    """
    plan = make_plan(command, keywords, None if team is None else team.size)
    try:
        # Threads would change the order of sums, and with it a seed's chain.
        with threadpool_limits(1), ExitStack() as opened:
            return _RUNNERS[command](plan, Place(voice, opened, team)), None
    except Stopped as stop:
        if not isinstance(stop.result, Record):
            raise
        return stop.result, stop
