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

import numpy as np
from benchmarking import new_parser, print_table
from scipy.special import expit

from mpibvs.data.checks.category_codes import CodeCheck
from mpibvs.data.design.build import open_design
from mpibvs.data.formulas.variables import Variable
from mpibvs.data.tables.cells import CellReader
from mpibvs.data.tables.complete_rows import Block
from mpibvs.data.tables.options import DEFAULT_OPTIONS
from mpibvs.data.tables.sources import open_table
from mpibvs.data.tables.survey import FEW, Profile, survey
from mpibvs.errors import InputError
from mpibvs.likelihoods.counts.response import Distribution, as_event

Finding = tuple[str, str, str]  # the check, the column, and what was said of it or nothing

EFFECTS = {"none": [0, 0, 0, 0, 0], "rising": [0, 0, 0.2, 1, 1], "unordered": [0, 1, -0.5, 1, 0]}
ROWS = (30, 100, 400)
LAWS = {
    "normal": ("gaussian", lambda random, eta: random.normal(eta)),
    "lognormal": ("gaussian", lambda random, eta: random.lognormal(eta)),
    "binary": ("binomial", lambda random, eta: random.binomial(1, expit(2 * eta - 1))),
    "counts": ("poisson", lambda random, eta: random.poisson(np.exp(eta))),
}


def is_noted(random: np.random.Generator, n_rows: int, law: str, effect: str) -> bool:
    family, draw = LAWS[law]
    table = {name: random.integers(1, 6, n_rows) for name in "abcde"}
    table["y"] = draw(random, np.array(EFFECTS[effect], float)[table["a"] - 1])
    with open_design(table, response="y", distribution=Distribution(family)) as reading:
        return any("codes of categories" in note for note in reading.design.notes)


def simulate(n_tables: int) -> None:
    random, rows = np.random.default_rng(0), []
    for effect in EFFECTS:
        for law in LAWS:
            shares = [np.mean([is_noted(random, n_rows, law, effect) for _ in range(n_tables)]) for n_rows in ROWS]
            rows.append([effect, law, *(f"{p:.1%} ± {np.sqrt(p * (1 - p) / n_tables):.1%}" for p in shares)])
    print_table("Tables with the note", ["Effect of a", "Response", *(f"{n} rows" for n in ROWS)], rows)


def _codes(reader: CellReader, profiles: Mapping[str, Profile]) -> Iterator[Finding]:
    numbers = [one for one in profiles.values() if one.kind == "number" and not one.objection(False)]
    check = CodeCheck(numbers)
    for profile in numbers:
        yield (
            "Codes, by name",
            profile.name,
            str(sorted(map(int, profile.values))) if profile.name in check.named else "",
        )
    response = next((one.name for one in numbers if len(one.values) > FEW and not one.distinct_integers), None)
    if response is None or response in check.named or not check.moments:
        return
    for rows, columns in reader.typed(dict.fromkeys([response, *check.moments], "number")):
        block = Block(reader.table, rows, columns).select(np.isfinite(list(columns.values())).all(axis=0))
        check.add(block, block.columns[response])
    uneven = check.uneven()
    for name in check.moments:
        yield "Codes, by the response", name, response if name in uneven else ""


def examine(path: Path) -> Iterator[Finding]:
    with open_table(path, DEFAULT_OPTIONS) as table:
        reader = CellReader(table, DEFAULT_OPTIONS)
        profiles = survey(reader, table.names, ())
        yield from _codes(reader, profiles)
        for name, profile in profiles.items():
            if profile.kind == "text" and len(profile.words) == 2 and not (profile.values or profile.gap_words):
                _, event = as_event(Variable.of_column(name), None, profiles, table)
                (other,) = profile.words.keys() - {event.label}
                yield "Event", name, f"{event.label}, against {other}" if event.caution else ""


def read_folder(folder: Path, lists: bool) -> None:
    checks = defaultdict(list)
    for path in sorted(folder.glob("*.csv")):
        try:
            for check, column, said in examine(path):
                checks[check].append((path.stem, column, said))
        except InputError as error:
            print(f"Skipped {path.name}: {error}")
    rows = []
    for check, findings in checks.items():
        alarms = [finding for finding in findings if finding[2]]
        rows.append([check, *(f"{len(some):,} in {len({one[0] for one in some}):,}" for some in (findings, alarms))])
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
