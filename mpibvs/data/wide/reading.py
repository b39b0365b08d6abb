"""Reading a table of more than 10,000 candidates. The few other columns go the usual way, and these as one matrix."""

import hashlib
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from mpibvs import limits
from mpibvs.data.design.build import Reading
from mpibvs.data.design.candidates import left_out_note
from mpibvs.data.tables.complete_rows import filled_note
from mpibvs.data.tables.matrix import read_matrix
from mpibvs.data.tables.selection import SelectingReader
from mpibvs.data.tables.survey import doubtful_columns, profile_columns, survey
from mpibvs.data.tables.table import listing
from mpibvs.data.wide.table import Tallies, WideTable, columns_of, joined, tally
from mpibvs.errors import InputError

_MOST_IRREGULAR = 1000
_SMALLEST, _LARGEST = 1e-100, 1e100  # the range of a column


def _unfit(reader: SelectingReader, names: list[str], must_fail: bool) -> dict[str, list[str]]:
    """Columns by the reason to leave them out, after a look at each as in a narrow table."""
    unfit = defaultdict(list)
    look = survey if reader.subset is None else profile_columns  # a subset has no row of totals of its own
    for name, profile in look(reader, names, ()).items() if names else ():
        if not (reason := profile.objection(name in reader.table.unnamed)):
            profile.check(reader)
            if must_fail and not (profile.words or profile.from_text):
                raise InputError(f"Column '{name}' of {reader.table.name} has an infinite value. Correct it.")
        if reason or must_fail or profile.words or profile.declared:
            unfit[reason or "text"].append(name)
    return unfit


def _codes_caution(tallies: Tallies, kept: np.ndarray, given: Iterable[str]) -> str:
    """Genotypes from 0 to 2, and one other whole number beyond them."""
    ends = np.append(tallies.lowest[kept], tallies.highest[kept])
    beyond = np.unique(ends[(ends < 0) | (ends > 2)])
    if len(beyond) != 1 or beyond[0] % 1 or not np.isin([0, 2], ends).any() or -3 < beyond[0] < -1:
        return ""
    return (
        f"The candidates lie from 0 to 2, but for the value {beyond[0]:g}. If it stands for a missing genotype, give "
        f"--missing '{','.join([*given, f'{beyond[0]:g}'])}'."
    )


def read_wide(reading: Reading) -> WideTable:
    """Read the candidates that were too many for the reading's design."""
    reader, table, head, recipe = reading.reader, reading.table, reading.design, reading.recipe
    doubtful = doubtful_columns(table)  # these may be identifiers or text
    rows = joined(reading.blocks())
    wanted = set(reading.wide)
    unfit = _unfit(reader, [name for name in doubtful if name in wanted], False)
    wanted.difference_update(*unfit.values())
    if len(wanted) > limits.MAX_WIDE:
        raise InputError(
            f"{table.name} has {len(wanted):,} candidates, and the limit is {limits.MAX_WIDE:,}. Take fewer at a time."
        )
    places = np.array([place for place, name in enumerate(table.names) if name in wanted])
    matrix, labels = read_matrix(reader, places, rows.rows), np.array(table.names, object)[places]
    if matrix.irregular.sum() > _MOST_IRREGULAR:
        raise InputError(
            f"The candidates of a table this wide must be numbers, and {listing(labels[matrix.irregular], 3)} are not. "
            "Write genotypes as 0, 1 and 2, and name what marks a gap with --missing."
        )
    for reason, found in _unfit(reader, labels[matrix.irregular].tolist(), True).items():
        unfit[reason] += found
    tallies, kept = tally(matrix, rows.frequencies), ~matrix.irregular
    spans, empty = tallies.highest - tallies.lowest, tallies.n_gaps / head.n_obs
    for reason, which in (("empty", empty == 1), ("mostly empty", empty > 0.5), ("constant", spans == 0)):
        unfit[reason] += labels[kept & which].tolist()
        kept &= ~which
    notes = [left_out_note(reason, found).split(" Name a column")[0] for reason, found in unfit.items() if found]
    if not kept.any():
        raise InputError(f"There are no candidate terms to select from. {' '.join(notes)}")
    if (extreme := kept & ((spans < _SMALLEST) | (spans > _LARGEST))).any():
        raise InputError(f"The values of {listing(labels[extreme])} are too large or too small. Change their units.")
    gaps = tallies.n_gaps[kept]
    notes += [filled_note(int(gaps.sum()), int((gaps > 0).sum()), len(gaps) * head.n_obs)] * bool(gaps.any())
    strays = " ".join(filter(None, [head.cautions.get("strays"), _codes_caution(tallies, kept, recipe.missing)]))
    head = replace(
        head,
        fingerprint=hashlib.sha256((head.fingerprint + tallies.digest).encode()).hexdigest(),
        notes=tuple(dict.fromkeys([*table.notes, *notes])),
        cautions=head.cautions | ({"strays": strays} if strays else {}),
    )
    (columns, copies), names = columns_of(matrix, tallies, kept), labels[kept].tolist()
    if not recipe.takes_array:
        used = {*names, *recipe.inputs}
        recipe = replace(recipe, positional=tuple(name for name in recipe.positional if name in used))
    return WideTable(head, rows, recipe, columns, names, copies, source=table)
