"""The life of every rank but 0: it waits for rank 0's broadcasts, and does what each asks.

A broadcast is a `Job` to work on, a `Survey` to answer, or a `Farewell` that ends the session. One command may run
several jobs. These ranks parse nothing, read no file and import no table library, so that many can start quickly.
"""

import socket
from typing import Any, NamedTuple

from mpibvs.engine import Job
from mpibvs.parallel import driver, signals
from mpibvs.parallel.team import Team


class Farewell(NamedTuple):
    """Rank 0's last word: an exit status, a result or an error."""

    value: Any


class Survey:
    """A request that every rank describe itself."""


def _describe() -> dict[str, Any]:
    """What `mpibvs doctor` shows of this rank."""
    from threadpoolctl import threadpool_info

    from mpibvs.compiled import cache

    threads = max((pool["num_threads"] for pool in threadpool_info()), default=1)
    return {
        "host": socket.gethostname(),
        "vector_bits": cache.vector_bits(),
        "cache": cache.folder(),
        "threads": threads,
    }


def survey(team: Team) -> list[dict[str, Any]]:
    """On rank 0: every rank's description of itself."""
    team.meet()
    team.broadcast(Survey())
    return team.gather(_describe())


def serve(team: Team) -> Any:
    """Work until rank 0 calls `dismiss`, and return what it passed."""
    # This loads while rank 0 reads the data, and brings in NumPy's BLAS, which the limit must find loaded.
    import numba  # noqa: F401
    from threadpoolctl import threadpool_limits

    with team.all_or_none(), signals.deferred(), threadpool_limits(1):
        while True:
            team.meet()
            message = team.broadcast(None)
            if isinstance(message, Farewell):
                return message.value
            if isinstance(message, Job):
                driver.follow(team, message)
            else:
                team.gather(_describe())


def dismiss(team: Team, value: Any) -> None:
    """On rank 0: end the session, so that `serve` returns this value on every other rank."""
    team.meet()
    team.broadcast(Farewell(value))
