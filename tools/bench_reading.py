"""Time and peak memory of reading long tables, beside pandas.read_csv on the same files.

    python tools/bench_reading.py                      a million and ten million rows of 40 columns
    python tools/bench_reading.py --rows 1e6 --forms csv,gzip,parquet,stdin

Each measurement is a fresh process on one thread. mpibvs also builds the design and makes the pass for residuals.
Ten million rows take 3.4 GB of disk as CSV, and pandas needs about 1 GB of memory a million rows.
"""

import argparse
import gzip
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

FORMS = ("csv", "gzip", "parquet", "stdin")
ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")

# A child starts with its parent's peak memory, so even the tables are written by a child.
WRITE = """
import sys
import numpy as np, pyarrow as pa
from pyarrow import csv, parquet
path, n_rows, n_columns = sys.argv[1], int(sys.argv[2]), int(sys.argv[3])
schema = pa.schema((name, pa.float64()) for name in ["y", *(f"x{j}" for j in range(1, n_columns))])
random = np.random.default_rng(0)
with (parquet.ParquetWriter if path.endswith("parquet") else csv.CSVWriter)(path, schema) as writer:
    for start in range(0, n_rows, 500_000):
        columns = random.normal(size=(n_columns, min(500_000, n_rows - start))).round(5)
        writer.write_table(pa.table(list(columns), schema=schema))
"""
MPIBVS = """
import sys
from mpibvs.data.design.build import open_design
from mpibvs.data.design.request import Request
from mpibvs.data.design.response import ResponseReader
with open_design(sys.argv[1], Request(response_reader=ResponseReader(), response="y")) as reading:
    assert sum(len(block.rows) for block in reading.blocks()) == int(sys.argv[2])
"""
PANDAS = """
import sys
import pandas
assert len(pandas.read_csv(sys.argv[1])) == int(sys.argv[2])
"""


def measure(code: str, *arguments: object, piped: Path | None = None) -> tuple[float, float]:
    """The seconds and the peak megabytes of one process."""
    command = [sys.executable, "-c", code, *map(str, arguments)]
    start = time.perf_counter()
    with open(piped or os.devnull, "rb") as stdin:
        process = subprocess.Popen(command, stdin=stdin, env=os.environ | ONE_THREAD)
        _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        sys.exit(f"A measurement ended with status {process.returncode}.")
    seconds = time.perf_counter() - start
    units_per_megabyte = 2**20 if sys.platform == "darwin" else 2**10  # macOS counts bytes, and Linux kilobytes
    return seconds, usage.ru_maxrss / units_per_megabyte


def measure_form(form: str, table: Path, n_rows: int, n_columns: int) -> tuple[float, float]:
    """Measure mpibvs on the CSV file `table` in one of `FORMS`, which is written first if need be."""
    if form == "stdin":
        return measure(MPIBVS, "-", n_rows, piped=table)
    path = table.with_suffix({"csv": ".csv", "gzip": ".csv.gz", "parquet": ".parquet"}[form])
    if form == "gzip":
        with table.open("rb") as plain, gzip.open(path, "wb", compresslevel=1) as packed:
            shutil.copyfileobj(plain, packed)
    elif form == "parquet":
        measure(WRITE, path, n_rows, n_columns)
    return measure(MPIBVS, path, n_rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--rows", type=float, nargs="+", default=[1e6, 1e7])
    parser.add_argument("--columns", type=int, default=40)
    parser.add_argument("--forms", default="csv", help=f"any of {','.join(FORMS)}")
    parser.add_argument("--folder", help="where to write the tables (default: the temporary folder)")
    arguments = parser.parse_args()
    forms = arguments.forms.split(",")
    if not set(forms) <= set(FORMS):
        parser.error(f"--forms takes {','.join(FORMS)}")

    print("| Rows | Reader | Seconds | Peak MB | Time / pandas | Memory / pandas |")
    print("| --- | --- | --- | --- | --- | --- |")
    for n_rows in map(int, arguments.rows):
        with tempfile.TemporaryDirectory(dir=arguments.folder) as folder:
            table = Path(folder) / "table.csv"
            measure(WRITE, table, n_rows, arguments.columns)
            baseline = measure(PANDAS, table, n_rows)
            results = {"pandas.read_csv": baseline}
            results |= {f"mpibvs, {form}": measure_form(form, table, n_rows, arguments.columns) for form in forms}
        for reader, (seconds, megabytes) in results.items():
            ratios = f"{seconds / baseline[0]:.2f} | {megabytes / baseline[1]:.2f}"
            print(f"| {n_rows:,} | {reader} | {seconds:.1f} | {megabytes:.0f} | {ratios} |", flush=True)


if __name__ == "__main__":
    main()
