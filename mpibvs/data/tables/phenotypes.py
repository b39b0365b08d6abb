"""--phenotype: the columns of a second table beside the data.

A PLINK file or a bare array holds only candidates, so the response and the covariates come from another table. `join`
gives the two as one. A PLINK file's samples are matched by their identifiers, IID, and by their families, FID, where
that is needed. An array names no samples, so it is matched row by row.
"""

from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

import numpy as np

from mpibvs.data.tables.options import ReadOptions, as_words
from mpibvs.data.tables.spellings import number_label, parse_number
from mpibvs.data.tables.table import Cells, Loci, NumberText, Piece, RawTable, Words, listing
from mpibvs.errors import ErrorCode, InputError, quoted
from mpibvs.notes import Note, NoteCode

_NAMES_OF_ID = ("iid", "id", "sample", "sample_id", "sampleid", "eid")
_PLINK_MISSING = -9  # PLINK's code for a missing phenotype


def _labels(cells: Cells) -> list[str]:
    """Each row's cell as text."""
    if isinstance(cells, Words):
        return [cells.labels[code] for code in cells.codes.tolist()]
    return ["" if np.isnan(value) else NumberText.of(value) for value in cells.tolist()]


def _whole_columns(table: RawTable, wanted: Sequence[str]) -> dict[str, Cells]:
    """The wanted columns with all their rows. A table of phenotypes is small enough for that."""
    pieces = [piece.columns for piece in table.pieces(wanted, wanted)] if wanted else []
    columns: dict[str, Cells] = {}
    for name in wanted:
        parts = [piece[name] for piece in pieces]
        if len(parts) == 1:
            columns[name] = parts[0]
        elif any(isinstance(part, Words) for part in parts):
            columns[name] = Words.of(label for part in parts for label in _labels(part))
        else:
            columns[name] = np.concatenate([np.zeros(0), *parts])
    return columns


def _taken(cells: Cells, order: np.ndarray) -> Cells:
    """The cells in this order, in which the place -1 gives a missing value."""
    if not isinstance(cells, Words):
        return np.append(cells, np.nan)[order]
    numbers = None if cells.numbers is None else np.append(cells.numbers, np.nan)
    return Words(np.append(cells.codes, len(cells.labels))[order], [*cells.labels, ""], cells.declared, numbers)


def _without_plink_code(cells: Cells) -> tuple[Cells, bool]:
    """The cells with -9 as a missing value, and whether there was any."""
    if not isinstance(cells, Words):
        return np.where(cells == _PLINK_MISSING, np.nan, cells), bool((cells == _PLINK_MISSING).any())
    labels = [
        "" if label[:2] == "-9" and parse_number(label, ".") == _PLINK_MISSING else label for label in cells.labels
    ]
    return replace(cells, labels=labels), labels != list(cells.labels)


def _match(loci: Loci, genotypes: RawTable, other: RawTable) -> tuple[np.ndarray, list[str]]:
    """For each sample its row in the other table, or -1; and the columns that name the samples."""
    called = {name.lstrip("#").casefold(): name for name in other.names}
    tried = [called[word] for word in _NAMES_OF_ID if word in called][:1] or other.names[:2]
    family = called.get("fid", other.names[0])
    found = {
        name: _labels(cells) for name, cells in _whole_columns(other, list(dict.fromkeys([*tried, family]))).items()
    }
    samples = loci.samples.tolist()
    known = set(samples)
    column = max(reversed(tried), key=lambda name: len(known.intersection(found[name])))
    if column in known:
        raise InputError(
            f"{other.name} has no column names. Add a first line such as 'FID IID trait'.", code=ErrorCode.TABLE
        )
    if known.isdisjoint(found[column]):
        raise InputError(
            f"No sample of {genotypes.name}, such as {listing(samples[:2])}, is in column '{column}' of {other.name}, "
            f"which has {listing(found[column][:2])}. Call the column of samples IID, and spell them as the .fam does.",
            code=ErrorCode.TABLE,
        )
    ours = samples
    theirs = found[column]
    matched = [sample for sample in theirs if sample in known]
    needs_family = len(known) < len(samples) or ("fid" in called and len(set(matched)) < len(matched))
    if needs_family and family != column:
        ours = [f"{one} {two}" for one, two in zip(loci.families.tolist(), samples, strict=True)]
        theirs = [f"{one} {two}" for one, two in zip(found[family], theirs, strict=True)]
    shared = set(ours) & set(theirs)
    _require_once(genotypes, ours, shared, other)
    _require_once(other, theirs, shared, other)
    rows = {key: row for row, key in enumerate(theirs)}
    if len(shared) < max(len(ours), len(theirs)):
        genotypes.notes.append(
            Note(
                NoteCode.ROWS_LEFT_OUT,
                f"{len(shared):,} samples are in both files, of {len(ours):,} in {genotypes.name} and "
                f"{len(theirs):,} in {other.name}.",
            )
        )
    identifiers = [column, family] if "fid" in called else [column]
    return np.array([rows.get(key, -1) for key in ours]), identifiers


def _require_once(table: RawTable, keys: Sequence[str], shared: Collection[str], phenotypes: RawTable) -> None:
    """Refuse a sample that is in both files, and twice in this one."""
    twice = [key for key, count in Counter(keys).items() if count > 1 and key in shared]
    if not twice:
        return
    cure = "Keep one row of each"
    if not any(name.lstrip("#").casefold() == "fid" for name in phenotypes.names):
        cure += f", or if they are of different families give {phenotypes.name} a column FID"
    raise InputError(f"{table.name} has the sample {listing(twice)} more than once. {cure}.", code=ErrorCode.TABLE)


def _count_rows(table: RawTable) -> int:
    return sum(len(piece.rows) for piece in table.pieces(table.names[:1], ()))


def _plink_code_note(column: str, phenotypes: RawTable, options: ReadOptions) -> Note:
    words = quoted(",".join([*as_words(options.not_missing), str(_PLINK_MISSING)]))
    return Note(
        NoteCode.CODING,
        f"As in PLINK, {_PLINK_MISSING} in '{column}' is a missing value. If it is a real one, write NA for those that "
        f"are missing in every column of {phenotypes.name}, and give --not-missing {words}.",
    )


def join(table: RawTable, other: RawTable, options: ReadOptions) -> RawTable:
    """The table with the other's columns beside its own. Those are candidates only where they are named."""
    if table.loci is not None:
        order, identifiers = _match(table.loci, table, other)
    elif table.typed:
        order = np.arange(_count_rows(other))
        identifiers = []
        count = _count_rows(table)
        if count != len(order):
            raise InputError(
                f"{table.name} names no samples, so --phenotype must have its {count:,} rows, in the same order. "
                f"{other.name} has {len(order):,}.",
                code=ErrorCode.TABLE,
            )
    else:
        raise InputError(
            f"--phenotype is for a PLINK file or an array. Put its columns in {table.name} itself.",
            code=ErrorCode.UNSUPPORTED,
        )
    added = [name for name in other.names if name not in identifiers]
    side = frozenset(added)
    clashes = [name for name in table.names if name in side and name not in table.side]
    if clashes:
        raise InputError(
            f"{table.name} and {other.name} both have {listing(clashes)}. Rename them in the second.",
            code=ErrorCode.COLUMN,
        )
    has_plink_code = table.loci is not None and number_label(float(_PLINK_MISSING)) not in as_words(options.not_missing)

    def pieces(wanted: Sequence[str], verbatim: Collection[str]) -> Iterator[Piece]:
        columns = _whole_columns(other, [name for name in wanted if name in side])
        if has_plink_code:
            for name in columns:
                columns[name], changed = _without_plink_code(columns[name])
                if changed:
                    table.notes.append(_plink_code_note(name, other, options))
        table.notes.extend(other.notes)
        for piece in table.pieces([name for name in wanted if name not in side] or table.names[:1], verbatim):
            beside = {name: _taken(cells, order[piece.rows - 1]) for name, cells in columns.items()}
            yield Piece(piece.rows, piece.columns | beside)

    names = list(dict.fromkeys([*table.names, *added]))
    return replace(
        table,
        names=names,
        pieces=pieces,
        side=table.side | side,
        typed=other.typed,
        separator=other.separator,
        sample=other.sample,
    )
