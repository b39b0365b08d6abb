"""Reading a wide table, which has more than 10,000 candidates: too many for their cross-products.

The response and the terms in every model have been read in the usual way, into a `Reading`. The candidates are read
here, as one matrix of numbers in the same rows. Surveying each as in a narrow table would be slow. So only the doubtful
columns are surveyed: beforehand those whose place or name suggests an identifier, and afterwards the irregular ones,
which turned out to hold more than numbers and missing values. A missing value costs no row, and gets its column's mean.
"""

import hashlib
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from mpibvs import limits
from mpibvs.data.design.build import Reading
from mpibvs.data.design.design import Design
from mpibvs.data.design.specification.left_out import left_out_note
from mpibvs.data.tables.complete_rows import filled_note
from mpibvs.data.tables.matrix import read_matrix
from mpibvs.data.tables.selection import SelectingReader
from mpibvs.data.tables.survey import doubtful_columns, profile_columns, survey
from mpibvs.data.tables.table import listing
from mpibvs.data.wide.table import Tallies, WideTable, columns_of, joined, tally
from mpibvs.errors import ErrorCode, InputError
from mpibvs.notes import Note, NoteCode

_MOST_IRREGULAR = 1000  # columns. With more, the table is not one of numbers with a few exceptions; a round guess
_IRREGULAR_LISTED = 3  # in a message
_MOSTLY_EMPTY = 0.5  # a column that lacks a larger fraction of its values is left out, as in a narrow table

# The limits on a column's range. Within them its sum of squares stays far from underflow and overflow.
_SMALLEST_RANGE = 1e-100
_LARGEST_RANGE = 1e100

Unfit = dict[str, list[str]]  # columns by the reason to leave them out, which is a key of `left_out_note`


def read_wide(reading: Reading) -> WideTable:
    """Read the candidates that were too many for the reading's design."""
    reader = reading.reader
    table = reading.table
    rows = joined(reading.blocks())
    wanted = set(reading.wide)
    unfit = _surveyed(reader, [name for name in doubtful_columns(table) if name in wanted], are_irregular=False)
    wanted.difference_update(*unfit.values())
    if len(wanted) > limits.MAX_WIDE:
        raise InputError(
            f"{table.name} has {len(wanted):,} candidates, and the limit is {limits.MAX_WIDE:,}. Take fewer at a time.",
            code=ErrorCode.TOO_LARGE,
        )

    places = np.array([place for place, name in enumerate(table.names) if name in wanted])
    matrix = read_matrix(reader, places, rows.rows)
    labels = np.array(table.names, object)[places]
    for reason, names in _irregular(reader, labels[matrix.irregular].tolist()).items():
        unfit[reason] += names
    tallies = tally(matrix, rows.frequencies)
    kept = ~matrix.irregular
    for reason, which in _uninformative(tallies, reading.design.n_obs).items():
        unfit[reason] += labels[kept & which].tolist()
        kept &= ~which
    notes = [left_out_note(reason, names, is_wide=True) for reason, names in unfit.items() if names]
    if not kept.any():
        raise InputError(f"There are no candidate terms to select from. {' '.join(notes)}", code=ErrorCode.TOO_FEW)
    _check_ranges(tallies, kept, labels)

    head = _head(reading, tallies, kept, notes)
    columns, copies = columns_of(matrix, tallies, kept)
    names = labels[kept].tolist()
    recipe = reading.recipe
    if not recipe.takes_array:  # new rows need not have the columns that are left out
        used = {*names, *recipe.inputs}
        recipe = replace(recipe, positional=tuple(name for name in recipe.positional if name in used))
    return WideTable(head, rows, recipe, columns, names, copies, source=table)


def _surveyed(reader: SelectingReader, names: list[str], *, are_irregular: bool) -> Unfit:
    """The unfit ones among these columns, after a look at each as in a narrow table. All irregular ones are unfit."""
    unfit: Unfit = defaultdict(list)
    if not names:
        return unfit
    look = survey if reader.subset is None else profile_columns  # a subset has no row of totals of its own
    for name, profile in look(reader, names, ()).items():
        reason = profile.objection(name in reader.table.unnamed)
        if reason:
            unfit[reason].append(name)
            continue
        profile.check(reader)
        if are_irregular and not (profile.words or profile.from_text):  # with no text, only infinity is irregular
            raise InputError(
                f"Column '{name}' of {reader.table.name} has an infinite value. Correct it.", code=ErrorCode.VALUE
            )
        if are_irregular or profile.words or profile.declared:
            unfit["text"].append(name)
    return unfit


def _irregular(reader: SelectingReader, names: list[str]) -> Unfit:
    """Why each irregular column is left out. Refuses a table with many."""
    if len(names) > _MOST_IRREGULAR:
        raise InputError(
            f"The candidates of a table this wide must be numbers, and {listing(names, _IRREGULAR_LISTED)} are not. "
            "Write genotypes as 0, 1 and 2, and name what marks a missing value with --missing.",
            code=ErrorCode.VALUE,
        )
    return _surveyed(reader, names, are_irregular=True)


def _uninformative(tallies: Tallies, n_rows: int) -> dict[str, np.ndarray]:
    """Each reason to leave out a column of numbers, and the columns that have it. The first that applies is given."""
    fraction_missing = tallies.n_missing / n_rows
    return {
        "empty": fraction_missing == 1,
        "mostly empty": fraction_missing > _MOSTLY_EMPTY,
        "constant": tallies.ranges == 0,
    }


def _check_ranges(tallies: Tallies, kept: np.ndarray, labels: np.ndarray) -> None:
    extreme = kept & ((tallies.ranges < _SMALLEST_RANGE) | (tallies.ranges > _LARGEST_RANGE))
    if extreme.any():
        raise InputError(
            f"The values of {listing(labels[extreme])} are too large or too small. Change their units.",
            code=ErrorCode.VALUE,
        )


def _head(reading: Reading, tallies: Tallies, kept: np.ndarray, left_out: list[Note]) -> Design:
    """The reading's design, which has no candidates, with their fingerprint, notes and caution added."""
    design = reading.design
    notes = [*reading.table.notes, *left_out]
    n_missing = tallies.n_missing[kept]
    if n_missing.any():
        notes.append(filled_note(int(n_missing.sum()), int((n_missing > 0).sum()), len(n_missing) * design.n_obs))
    cautions = dict(design.cautions)
    on_code = _on_genotype_code(tallies, kept, reading.recipe.missing)
    if on_code:
        key = NoteCode.OUTLIERS.value
        cautions[key] = Note(NoteCode.OUTLIERS, f"{cautions[key]} {on_code}" if key in cautions else on_code)
    return replace(
        design,
        fingerprint=hashlib.sha256((design.fingerprint + tallies.digest).encode()).hexdigest(),
        notes=tuple(dict.fromkeys(notes)),
        cautions=cautions,
    )


def _on_genotype_code(tallies: Tallies, kept: np.ndarray, missing: Iterable[str]) -> str | None:
    """Advice, if the columns look like genotypes from 0 to 2 with one other whole number for a missing one."""
    ends = np.append(tallies.lowest[kept], tallies.highest[kept])
    beyond = np.unique(ends[(ends < 0) | (ends > 2)])
    if len(beyond) != 1 or not np.isin([0, 2], ends).any():
        return None
    code = beyond[0]
    if code % 1 or code == -2:  # -2 is more likely the low end of a scale from -2 to 2
        return None
    given = ",".join([*missing, f"{code:g}"])
    return (
        f"The candidates lie from 0 to 2, but for the value {code:g}. If it stands for a missing genotype, give "
        f"--missing '{given}'."
    )
