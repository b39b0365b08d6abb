"""`mpibvs doctor`: what a job started in the same way would run on."""

import platform
from importlib.metadata import version
from typing import Any

from mpibvs.parallel import environment, launchers, session
from mpibvs.parallel.team import Team
from mpibvs.version import __version__


def examine(team: Team | None) -> dict[str, Any]:
    started, local = launchers.launch(), environment.local_launcher()
    hosts: dict[str, dict[str, Any]] = {}
    for rank in session.survey(team or Team()):
        host = hosts.setdefault(rank["host"], {"ranks": 0, "vector_bits": rank["vector_bits"], "blas_threads": 0})
        host |= {"ranks": host["ranks"] + 1, "blas_threads": max(host["blas_threads"], rank["threads"])}
        host["cache"] = rank["cache"] and str(rank["cache"])
    return {
        "versions": {
            "mpibvs": __version__,
            "python": platform.python_version(),
            **{name: version(name) for name in ("numba", "mpi4py")},
        },
        "mpi_library": environment.library_name(),
        "started_by": started and started.launcher,
        "local_launcher": local and local[0],
        "allowed_cores": environment.allowed_cores(),
        "hosts": hosts,
    }


def render(findings: dict[str, Any]) -> str:
    rows = {
        "Versions": ", ".join(f"{name} {number}" for name, number in findings["versions"].items()),
        "MPI library": findings["mpi_library"] or "none, so jobs run in one process; the extra [mpich] installs one",
        "Started by": findings["started_by"] or f"no launcher; a job may start {findings['allowed_cores']} ranks here",
        "Local launcher": findings["local_launcher"] or "none that matches the library",
    }
    lines = [f"{name:<16}{value}" for name, value in rows.items()]
    for name, host in findings["hosts"].items():
        about = f"ranks {host['ranks']}, vector width {host['vector_bits']} bits, BLAS threads {host['blas_threads']}"
        lines.append(f"{'Host':<16}{name}: {about}")
        lines.append(
            f"{'  Cache folder':<16}{host['cache'] or 'none is writable, so every run compiles; set MPIBVS_CACHE_DIR'}"
        )
    return "\n".join(lines)
