"""`mpibvs doctor`: what a job started in the same way would run on.

`examine` asks every rank about its host, and gives the findings as JSON. `render` makes them into text.
"""

import platform
from importlib.metadata import version
from typing import Any

from mpibvs.parallel import environment, launchers, session
from mpibvs.parallel.team import Team
from mpibvs.version import __version__

_LABEL_WIDTH = 16  # characters, enough for the longest label


def _hosts(team: Team) -> dict[str, dict[str, Any]]:
    """What the ranks report, gathered by the name of their host."""
    hosts: dict[str, dict[str, Any]] = {}
    for rank in session.survey(team):
        host = hosts.setdefault(rank["host"], {"ranks": 0, "vector_bits": rank["vector_bits"], "blas_threads": 0})
        host["ranks"] += 1
        host["blas_threads"] = max(host["blas_threads"], rank["threads"])
        host["cache"] = None if rank["cache"] is None else str(rank["cache"])
    return hosts


def examine(team: Team | None) -> dict[str, Any]:
    """The findings, as --json prints them. `team` is the ranks that a launcher has started, if one has."""
    started = launchers.launch()
    local_launcher = environment.local_launcher()
    hosts = _hosts(team or Team())
    return {
        "versions": {
            "mpibvs": __version__,
            "python": platform.python_version(),
            **{name: version(name) for name in ("numba", "mpi4py")},
        },
        "mpi_library": environment.library_name(),
        "started_by": started.launcher if started else None,
        "local_launcher": local_launcher[0] if local_launcher else None,
        "allowed_cores": environment.allowed_cores(),
        "hosts": hosts,
    }


def render(findings: dict[str, Any]) -> str:
    """The findings as text, one to a line."""
    rows = {
        "Versions": ", ".join(f"{name} {number}" for name, number in findings["versions"].items()),
        "MPI library": findings["mpi_library"] or "none, so jobs run in one process; the extra [mpich] installs one",
        "Started by": findings["started_by"] or f"no launcher; a job may start {findings['allowed_cores']} ranks here",
        "Local launcher": findings["local_launcher"] or "none that matches the library",
    }
    lines = [f"{name:<{_LABEL_WIDTH}}{value}" for name, value in rows.items()]
    for name, host in findings["hosts"].items():
        about = f"ranks {host['ranks']}, vector width {host['vector_bits']} bits, BLAS threads {host['blas_threads']}"
        lines.append(f"{'Host':<{_LABEL_WIDTH}}{name}: {about}")
        cache = host["cache"] or "none is writable, so every run compiles; set MPIBVS_CACHE_DIR"
        lines.append(f"{'  Cache folder':<{_LABEL_WIDTH}}{cache}")
    return "\n".join(lines)
