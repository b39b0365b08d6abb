"""One rank of bench_scale.py: the ordinary command line, with meters on. It writes its readings to rank-N.json."""

import json
import os
import pickle
import socket
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

from mpibvs.parallel import environment, launchers


def peak_megabytes() -> float:
    fields = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    return int(fields["VmHWM"].split()[0]) * 1024 / 1e6


def attach_meters(readings: dict[str, Any], half_speed: bool, weigh: bool) -> None:
    from mpibvs.engines.enumeration.job import Enumerator
    from mpibvs.engines.enumeration.tally import Tally

    advance, merge = Enumerator.advance, Tally.merge

    def timed_advance(self: Enumerator) -> bool:
        began = time.perf_counter()
        busy = advance(self)
        until = time.perf_counter() + half_speed * (time.perf_counter() - began)
        while time.perf_counter() < until:  # a slow core stays busy, and would not leave its cache to the other
            pass
        readings["computing"] += time.perf_counter() - began
        readings["slices"] += 1
        readings["models"] = self.done
        return busy

    def counted_merge(self: Tally, other: Tally) -> Tally:
        began = time.perf_counter()
        merged = merge(self, other)
        readings["merging"] += time.perf_counter() - began
        readings["peak_merging"] = peak_megabytes()
        readings["messages"].append(len(pickle.dumps(other)) if weigh else 0)
        return merged

    Enumerator.advance, Tally.merge = timed_advance, counted_merge  # type: ignore[method-assign]


def main() -> int:
    os.environ.update(dict.fromkeys(environment.THREAD_VARIABLES, "1"))
    options, started = json.loads(sys.argv[1]), launchers.launch()
    rank = started.rank if started else 0
    if rank == options.get("cold"):  # as the first rank of another node, whose cache is empty
        os.environ["MPIBVS_CACHE_DIR"] = tempfile.mkdtemp(dir=".")
        socket.gethostname = lambda: "elsewhere"
    from mpibvs import cli

    readings: dict[str, Any] = {"computing": 0.0, "slices": 0, "merging": 0.0, "messages": []}
    if sys.argv[2] == "exact":
        attach_meters(readings, rank == options.get("slow"), options.get("weigh", False))
    status = cli.main(sys.argv[2:])
    Path(f"rank-{rank}.json").write_text(json.dumps(readings | {"peak": peak_megabytes()}))
    return status


if __name__ == "__main__":
    sys.exit(main())
