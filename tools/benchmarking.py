"""What the benchmarks and checks share: their command line, data, timing, R, and Markdown output."""

import argparse
import functools
import itertools
import os
import platform
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from importlib import metadata, resources
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

Key = TypeVar("Key")

SHARED = Path(__file__).resolve().parents[2] / "shared"
OZONE_NAMES = {
    "ozone": "y",
    "month": "x1",
    "day": "x2",
    "weekday": "x3",
    "pressure_height": "x4",
    "wind": "x5",
    "humidity": "x6",
    "temp_sandburg": "x7",
    "inversion_height": "x8",
    "pressure_gradient": "x9",
    "visibility": "x10",
}
_ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")
_R_PACKAGES = ("BAS", "BayesVarSel", "BMS", "lmSubsets", "susieR")

# A child inherits its parent's peak memory, so a small process stands between the benchmark and the command.
_WATCHER = """
import resource, subprocess, sys, time
began = time.perf_counter()
status = subprocess.call(sys.argv[1:])
print(f"\\n{time.perf_counter() - began} {resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss}")
sys.exit(status)
"""


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]], note: str = "") -> None:
    lines = ["| " + " | ".join(map(str, row)) + " |" for row in [header, ["---"] * len(header), *rows]]
    print(f"### {title}\n", *[f"{note}\n"] * bool(note), *lines, "", sep="\n", flush=True)


def figure(value: float) -> str:
    """About three significant digits."""
    return f"{value:,.0f}" if 100 <= value < 1e5 else f"{value:.3g}"


def bundled_ozone() -> pd.DataFrame:
    """The days of `la-ozone` that have all of the paper's variables, under the paper's names."""
    with resources.files("mpibvs.data.tables").joinpath("la_ozone_1976.csv").open() as file:
        return pd.read_csv(file)[list(OZONE_NAMES)].rename(columns=OZONE_NAMES).dropna().reset_index(drop=True)


def simulated(n_obs: int, n_terms: int, n_active: int, r_squared: float, correlation: float = 0.0) -> pd.DataFrame:
    """A response `y` on equally correlated normal columns, of which `n_active` have equal effects of either sign."""
    random = np.random.default_rng(1)
    columns = random.normal(size=(n_obs, n_terms)) * np.sqrt(1 - correlation)
    columns += random.normal(size=(n_obs, 1)) * np.sqrt(correlation)
    response = random.normal(size=n_obs)
    if n_active:
        signal = columns[:, random.choice(n_terms, n_active, replace=False)] @ (-1.0) ** np.arange(n_active)
        response += signal / signal.std() * np.sqrt(r_squared / (1 - r_squared))
    return pd.DataFrame(np.column_stack([response, columns]), columns=["y", *(f"x{j + 1}" for j in range(n_terms))])


@functools.cache
def r_versions() -> dict[str, str]:
    """Of the peers that R has."""
    if shutil.which("Rscript") is None:
        return {}
    wanted = ", ".join(f'"{name}"' for name in _R_PACKAGES)
    code = f"for (p in c({wanted})) if (nzchar(system.file(package = p))) cat(p, format(packageVersion(p)), '')"
    words = subprocess.run(["Rscript", "-e", code], capture_output=True, text=True, check=True).stdout.split()
    return dict(zip(words[::2], words[1::2], strict=True))


def has_peer(package: str) -> bool:
    if package not in r_versions():
        print(f"R with the package {package} was not found, so it is left out.\n")
    return package in r_versions()


def run_r(package: str, code: str, **frames: pd.DataFrame) -> dict[str, np.ndarray]:
    """Run R code on the named frames. It hands numbers back by `emit(name, values)`, and may use `timed(call)`."""
    with tempfile.TemporaryDirectory() as folder:
        for name, frame in frames.items():
            frame.to_csv(Path(folder, f"{name}.csv"), index=False)
        lines = [
            f"suppressMessages(library({package})); set.seed(1)",
            'emit <- function(name, values) cat(name, sprintf("%.17g", as.double(values)), "\\n", '
            'file = "emitted", append = TRUE)',
            'timed <- function(call) emit("seconds", system.time(call)[["elapsed"]])',
            # A peer that asks a question of a script would ask it for ever.
            'unlockBinding("readline", baseenv())',
            'assign("readline", function(prompt = "") stop("it asks: ", prompt), baseenv())',
            *(f'{name} <- read.csv("{name}.csv", stringsAsFactors = TRUE)' for name in frames),
            code,
        ]
        Path(folder, "script.R").write_text("\n".join(lines) + "\n")
        done = subprocess.run(
            ["Rscript", "script.R"], cwd=folder, env=os.environ | _ONE_THREAD, capture_output=True, text=True
        )
        if done.returncode:
            raise SystemExit(f"{package} failed:\n{done.stderr}")
        emitted = [line.split() for line in Path(folder, "emitted").read_text().replace(" NA", " nan").splitlines()]
    return {name: np.array(values, float) for name, *values in emitted}


def r_seconds(package: str, call: str, frame: pd.DataFrame) -> float:
    """Of one call on the frame `d`, R's start-up aside."""
    return float(run_r(package, f"timed({call})", d=frame)["seconds"][0])


class Process(NamedTuple):
    seconds: float
    megabytes: float  # the peak resident memory of its largest process
    output: str


def run_mpibvs(*arguments: object, environment: Mapping[str, str] | None = None) -> Process:
    """The command line, in a fresh process."""
    command = [sys.executable, "-S", "-c", _WATCHER, sys.executable, "-m", "mpibvs", *map(str, arguments)]
    done = subprocess.run(command, env={**os.environ, **(environment or {})}, capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(f"mpibvs {' '.join(map(str, arguments))} failed:\n{done.stderr}")
    output, _, last = done.stdout.rstrip().rpartition("\n")
    seconds, peak = map(float, last.split())
    return Process(seconds, peak / (1e6 if sys.platform == "darwin" else 1e6 / 1024), output)


def on_one_core(command: Callable[..., Any], frame: pd.DataFrame, **settings: Any) -> Any:
    return command(frame, **{"response": "y", "ranks": 1, "progress": False, **settings})


def engine_seconds(result: Any) -> float:
    """Without start-up, reading, compilation and the summary."""
    return result.facts["run"]["seconds"]


@dataclass(frozen=True)
class Bench:
    options: argparse.Namespace
    scratch: Path

    def size(self, full: Any, quick: Any) -> Any:
        return quick if self.options.quick else full

    def fastest(self, trials: Mapping[Key, Callable[[], float]], repeats: int | None = None) -> dict[Key, float]:
        """The least seconds of each trial. They take turns, so that a busy spell slows all alike."""
        count = self.options.repeats or self.size(repeats or 3, 1)
        rounds = [{name: trial() for name, trial in trials.items()} for _ in range(count)]
        return {name: min(seconds[name] for seconds in rounds) for name in trials}

    def ozone(self, n_terms: int, first_variable: int = 4) -> pd.DataFrame:
        """The first terms of Ozone35, or from variable 1 of Ozone65, under names that R keeps."""
        path = self.options.shared / "data" / "ozone178.csv"
        days = (pd.read_csv(path) if path.exists() else bundled_ozone()).astype(float)
        names = [f"x{number}" for number in range(first_variable, 11)]
        products = {f"{a}_{b}": days[a] * days[b] for a, b in itertools.combinations_with_replacement(names, 2)}
        return days[["y", *names]].assign(**products).iloc[:, : n_terms + 1]

    def saved(self, frame: pd.DataFrame) -> Path:
        path = self.scratch / f"{len(frame)}x{frame.shape[1]}.csv"
        frame.to_csv(path, index=False)
        return path


def print_machine() -> None:
    import llvmlite.binding

    from mpibvs.compiled.cache import vector_bits
    from mpibvs.parallel.environment import allowed_cores

    info = Path("/proc/cpuinfo").read_text().splitlines() if Path("/proc/cpuinfo").exists() else []
    cpu = next((line.partition(":")[2].strip() for line in info if line.startswith("model name")), platform.machine())
    versions = {name: metadata.version(name) for name in ("mpibvs", "numba", "numpy")} | r_versions()
    print(
        f"{cpu} ({llvmlite.binding.get_host_cpu_name()}), {allowed_cores()} cores, {vector_bits()}-bit vectors. "
        f"Python {platform.python_version()}, {', '.join(f'{name} {number}' for name, number in versions.items())}.\n"
    )


def new_parser(description: str | None) -> argparse.ArgumentParser:
    return argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)


def run_sections(parser: argparse.ArgumentParser, sections: Sequence[Callable[[Bench], None]]) -> None:
    by_name = {section.__name__: section for section in sections}
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=f"any of {', '.join(by_name)}; by default all")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, which show only that the benchmark runs")
    parser.add_argument("--repeats", type=int, metavar="N", help="take the best of this many runs")
    parser.add_argument(
        "--shared", type=Path, default=SHARED, metavar="DIR", help="holds yardstick/ and data/ (default: ../shared)"
    )
    options = parser.parse_args()
    if name := min(set(options.sections) - set(by_name), default=None):
        parser.error(f"there is no section '{name}'; choose from {', '.join(by_name)}")
    print_machine()
    if not (options.shared / "data" / "ozone178.csv").exists():
        print(f"The paper's 178 rows are not under {options.shared}, so the ozone terms come from `la-ozone`.\n")
    warnings.simplefilter("ignore")  # short chains and stopped searches warn, and are what is asked for here
    with tempfile.TemporaryDirectory() as scratch:
        for name in options.sections or by_name:
            began = time.perf_counter()
            by_name[name](Bench(options, Path(scratch)))
            print(f"[{name}: {time.perf_counter() - began:.0f} s]", file=sys.stderr)
