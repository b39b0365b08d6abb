"""Shows that the bounds checks work: each kind of compiled function reads past an array, and must be in the log."""

import contextlib
import os
from pathlib import Path

import numpy as np

from mpibvs.compiled.closures import enclose, invoke, new_closure
from mpibvs.compiled.jit import inline, kernel, routine


@kernel
def in_kernel(values, index):
    return values[index]  # bad


@inline
def inlined(values, index):
    return values[index]  # bad


@routine
def called(values, index):
    values[index] = 1.0  # bad


@routine
def enclosed(values, index):
    return values[index]  # bad


@kernel
def in_inline(values, index):
    return inlined(values, index)


@kernel
def in_routine(values, index):
    called(values, index)


@kernel
def in_closure(closure, values, index):
    enclose(closure, enclosed, values, index)
    return invoke(closure, index)


def run_all(index):
    values = np.zeros(4)[:3]  # so that even an unchecked index 3 is in our own memory
    calls = [(in_kernel, values), (in_inline, values), (in_routine, values), (in_closure, new_closure(values), values)]
    for function, *arguments in calls:
        with contextlib.suppress(IndexError):
            function(*arguments, index)


def main():
    log = Path(os.environ["BOUNDS_FOLDER"], "violations")
    run_all(index=2)
    if log.exists():
        raise SystemExit(f"An index within bounds was logged:\n{log.read_text()}")
    run_all(index=3)
    logged = log.read_text() if log.exists() else ""
    lines = Path(__file__).read_text().splitlines()
    bad = [number for number, line in enumerate(lines, 1) if line.endswith("# bad")]
    if missed := [number for number in bad if f"bad_kernels.py:{number}:" not in logged]:
        raise SystemExit(f"The bounds checks missed lines {missed} of {__file__}.")
    log.unlink()
    print(f"The bounds checks caught all {len(bad)} deliberate violations.")


if __name__ == "__main__":
    main()
