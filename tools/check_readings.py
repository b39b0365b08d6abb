"""How often the note on category codes and the caution `event` speak.

    python tools/check_readings.py [--tables N]
    python tools/check_readings.py --folder FOLDER [--list]

The first simulates tables with five columns of the numbers 1 to 5, whose names say nothing. The second reads every CSV
file of a folder, such as the collection Rdatasets. There each numeric column is a candidate, the response is the first
numeric column of more than 12 values, and each column of two words is tried as a binomial response too. Whether an
alarm is false takes the table's documentation to tell, so --list prints each one.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
from benchmarking import new_parser, print_table
from scipy.special import expit

from mpibvs.data.checks.category_codes import CodeCheck
from mpibvs.data.formulas.variables import Variable
from mpibvs.data.tables.cells import CellReader
from mpibvs.data.tables.complete_rows import Block
from mpibvs.data.tables.opening import open_table
from mpibvs.data.tables.options import DEFAULT_OPTIONS
from mpibvs.data.tables.survey import FEW, Profile, survey
from mpibvs.errors import InputError
from mpibvs.likelihoods.counts.event import as_event


class Finding(NamedTuple):
    """The outcome of one check on one column."""

    check: str
    column: str
    alarm: str  # what was said of the column, or nothing


# The effect of each of the five codes of column a on the linear predictor.
EFFECTS = {"none": [0, 0, 0, 0, 0], "rising": [0, 0, 0.2, 1, 1], "unordered": [0, 1, -0.5, 1, 0]}
ROWS = (30, 100, 400)
CANDIDATES = ["a", "b", "c", "d", "e"]
LAWS = {  # each draws a response from its linear predictor
    "normal": lambda random, eta: random.normal(eta),
    "lognormal": lambda random, eta: random.lognormal(eta),
    "binary": lambda random, eta: random.binomial(1, expit(2 * eta - 1)),
    "counts": lambda random, eta: random.poisson(np.exp(eta)),
}


def _uneven_columns(check: CodeCheck, reader: CellReader, response: str) -> list[str]:
    """The columns with which the response goes up and down, in the rows that have them all."""
    for rows, columns in reader.typed(dict.fromkeys([response, *check.moments], "number")):
        complete = np.isfinite(list(columns.values())).all(axis=0)
        block = Block(reader.table, rows, columns).select(complete)
        check.add(block, block.columns[response])
    return check.uneven()


def is_noted(random: np.random.Generator, n_rows: int, law: str, effect: str) -> bool:
    """Whether some column of one simulated table is taken for codes."""
    columns = {name: random.integers(1, 6, n_rows) for name in CANDIDATES}
    columns["y"] = LAWS[law](random, np.array(EFFECTS[effect], float)[columns["a"] - 1])
    with open_table(columns, DEFAULT_OPTIONS) as table:
        reader = CellReader(table, DEFAULT_OPTIONS)
        check = CodeCheck(list(survey(reader, CANDIDATES, ()).values()))
        return bool(_uneven_columns(check, reader, "y"))


def simulate(n_tables: int) -> None:
    """Print how often the note speaks, for each effect, response and number of rows."""
    random = np.random.default_rng(0)
    rows = []
    for effect in EFFECTS:
        for law in LAWS:
            row = [effect, law]
            for n_rows in ROWS:
                rate = np.mean([is_noted(random, n_rows, law, effect) for _ in range(n_tables)])
                standard_error = np.sqrt(rate * (1 - rate) / n_tables)
                row.append(f"{rate:.1%} ± {standard_error:.1%}")
            rows.append(row)
    print_table("Tables with the note", ["Effect of a", "Response", *(f"{n} rows" for n in ROWS)], rows)


def _codes(reader: CellReader, profiles: Mapping[str, Profile]) -> Iterator[Finding]:
    """Both checks for category codes: by a column's name, and by how the response varies with it."""
    numbers = [one for one in profiles.values() if one.kind == "number" and not one.objection(unnamed=False)]
    check = CodeCheck(numbers)
    for profile in numbers:
        alarm = str(sorted(map(int, profile.values))) if profile.name in check.named else ""
        yield Finding("Codes, by name", profile.name, alarm)
    response = next((one.name for one in numbers if len(one.values) > FEW and not one.distinct_integers), None)
    if response is None or response in check.named or not check.moments:
        return
    uneven = _uneven_columns(check, reader, response)
    for name in check.moments:
        yield Finding("Codes, by the response", name, response if name in uneven else "")


def examine(path: Path) -> Iterator[Finding]:
    """Every check on every column of a file that it applies to."""
    with open_table(path, DEFAULT_OPTIONS) as table:
        reader = CellReader(table, DEFAULT_OPTIONS)
        profiles = survey(reader, table.names, ())
        yield from _codes(reader, profiles)
        for name, profile in profiles.items():
            if profile.kind == "text" and len(profile.words) == 2 and not (profile.values or profile.missing_words):
                _, event, cautions = as_event(Variable.of_column(name), None, profiles, table)
                (other,) = profile.words.keys() - {event}
                yield Finding("Event", name, f"{event}, against {other}" if cautions else "")


def _count(entries: list[tuple[str, str, str]]) -> str:
    """How many columns, in how many tables."""
    tables = {table for table, _, _ in entries}
    return f"{len(entries):,} in {len(tables):,}"


def read_folder(folder: Path, lists: bool) -> None:
    """Print how many columns of the folder's tables raise each alarm, and if `lists` also which."""
    tried = defaultdict(list)
    for path in sorted(folder.glob("*.csv")):
        try:
            for finding in examine(path):
                tried[finding.check].append((path.stem, finding.column, finding.alarm))
        except InputError as error:
            print(f"Skipped {path.name}: {error}")
    rows = []
    for check, entries in tried.items():
        alarms = [(table, column, alarm) for table, column, alarm in entries if alarm]
        rows.append([check, _count(entries), _count(alarms)])
        if lists:
            print_table(check, ["Table", "Column", "Finding"], alarms)
    print_table("Columns, and the tables that they are in", ["Check", "Tried", "Alarms"], rows)


if __name__ == "__main__":
    parser = new_parser(__doc__)
    parser.add_argument("--tables", type=int, default=500, metavar="N", help="for each cell")
    parser.add_argument("--folder", type=Path, help="of real tables")
    parser.add_argument("--list", action="store_true", help="print every alarm in them")
    arguments = parser.parse_args()
    if arguments.folder:
        read_folder(arguments.folder, arguments.list)
    else:
        simulate(arguments.tables)
