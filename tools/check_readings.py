"""Where the note on category codes and the caution `event` speak, in a folder of real tables.

    python tools/check_readings.py FOLDER [--list]

Every numeric column of every CSV file is taken as a candidate, and every column of two words as a binomial response.
Whether an alarm is false takes the table's documentation to tell, so --list prints each one.
"""

from collections.abc import Iterable
from pathlib import Path

from benchmarking import new_parser, print_table

from mpibvs.design.category_codes import looks_like_codes
from mpibvs.design.response import as_event
from mpibvs.errors import InputError
from mpibvs.formulas.variables import Variable
from mpibvs.tables.cells import CellReader
from mpibvs.tables.options import DEFAULT_OPTIONS
from mpibvs.tables.sources import open_table
from mpibvs.tables.survey import Profile, survey

Findings = dict[tuple[str, str], str]  # by table and column: what was said of it, or nothing


def examine(path: Path, codes: Findings, events: Findings) -> None:
    with open_table(path, DEFAULT_OPTIONS) as table:
        profiles = survey(CellReader(table, DEFAULT_OPTIONS), table.names, ())
        for name, profile in profiles.items():
            if profile.kind == "number" and not profile.objection(name in table.unnamed):
                codes[path.stem, name] = values_of(profile) if looks_like_codes(profile) else ""
            elif profile.kind == "text" and len(profile.words) == 2 and not (profile.values or profile.gap_words):
                _, event = as_event(Variable.of_column(name), None, profiles, table)
                (other,) = profile.words.keys() - {event.label}
                events[path.stem, name] = f"{event.label}, against {other}" if event.caution else ""


def values_of(profile: Profile) -> str:
    return " ".join(f"{value:g}" for value in sorted(profile.values))


def counts(findings: Findings) -> Iterable[int]:
    alarms = [key for key, said in findings.items() if said]
    for keys in (list(findings), alarms):
        yield len(keys)
        yield len({table for table, _ in keys})


if __name__ == "__main__":
    parser = new_parser(__doc__)
    parser.add_argument("folder", type=Path, metavar="FOLDER")
    parser.add_argument("--list", action="store_true", help="print every alarm")
    arguments = parser.parse_args()
    checks: dict[str, Findings] = {"Category codes": {}, "Event": {}}
    for path in sorted(arguments.folder.glob("*.csv")):
        try:
            examine(path, *checks.values())
        except InputError as error:
            print(f"Skipped {path.name}: {error}")
    header = ["Check", "Columns", "In tables", "Alarms", "In tables"]
    print_table("Alarms", header, [[name, *counts(findings)] for name, findings in checks.items()])
    for name, findings in checks.items() if arguments.list else ():
        print_table(name, ["Table", "Column", "Values"], [[*key, said] for key, said in findings.items() if said])
