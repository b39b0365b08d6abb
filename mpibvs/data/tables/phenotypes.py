"""--phenotype: the columns of a second table beside the data, matched by sample, or else row by row."""

from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

import numpy as np

from mpibvs.data.tables.options import ReadOptions, as_words
from mpibvs.data.tables.spellings import number_label, parse_number
from mpibvs.data.tables.table import Cells, Loci, NumberText, Piece, RawTable, Words, listing
from mpibvs.errors import InputError, quoted

_NAMES_OF_ID = ("iid", "id", "sample", "sample_id", "sampleid", "eid")
_GAP = -9


def _labels(cells: Cells) -> list[str]:
    if isinstance(cells, Words):
        return [cells.labels[code] for code in cells.codes.tolist()]
    return ["" if np.isnan(value) else NumberText.of(value) for value in cells.tolist()]


def _whole(table: RawTable, wanted: Sequence[str]) -> dict[str, Cells]:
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
    """The place -1 gives a gap."""
    if not isinstance(cells, Words):
        return np.append(cells, np.nan)[order]
    numbers = None if cells.numbers is None else np.append(cells.numbers, np.nan)
    return Words(np.append(cells.codes, len(cells.labels))[order], [*cells.labels, ""], cells.declared, numbers)


def _without_code(cells: Cells) -> tuple[Cells, bool]:
    if not isinstance(cells, Words):
        return np.where(cells == _GAP, np.nan, cells), bool((cells == _GAP).any())
    labels = ["" if label[:2] == "-9" and parse_number(label, ".") == _GAP else label for label in cells.labels]
    return replace(cells, labels=labels), labels != list(cells.labels)


def _match(loci: Loci, genotypes: RawTable, other: RawTable) -> tuple[np.ndarray, list[str]]:
    """For each sample its row in the other table, or -1; and the columns that name the samples."""
    called = {name.lstrip("#").casefold(): name for name in other.names}
    tried = [called[word] for word in _NAMES_OF_ID if word in called][:1] or other.names[:2]
    family = called.get("fid", other.names[0])
    found = {name: _labels(cells) for name, cells in _whole(other, list(dict.fromkeys([*tried, family]))).items()}
    known = set(samples := loci.samples.tolist())
    column = max(reversed(tried), key=lambda name: len(known.intersection(found[name])))
    if column in known:
        raise InputError(f"{other.name} has no column names. Add a first line such as 'FID IID trait'.")
    if known.isdisjoint(found[column]):
        raise InputError(
            f"No sample of {genotypes.name}, such as {listing(samples[:2])}, is in column '{column}' of {other.name}, "
            f"which has {listing(found[column][:2])}. Call the column of samples IID, and spell them as the .fam does."
        )
    ours, theirs = samples, found[column]
    matched = [sample for sample in theirs if sample in known]
    needs_family = len(known) < len(samples) or ("fid" in called and len(set(matched)) < len(matched))
    if needs_family and family != column:
        ours = [f"{one} {two}" for one, two in zip(loci.families.tolist(), samples, strict=True)]
        theirs = [f"{one} {two}" for one, two in zip(found[family], theirs, strict=True)]
    shared = set(ours) & set(theirs)
    for table, keys in ((genotypes, ours), (other, theirs)):
        if twice := [key for key, count in Counter(keys).items() if count > 1 and key in shared]:
            cure = "Keep one row of each"
            if "fid" not in called:
                cure += f", or if they are of different families give {other.name} a column FID"
            raise InputError(f"{table.name} has the sample {listing(twice)} more than once. {cure}.")
    rows = {key: row for row, key in enumerate(theirs)}
    if len(shared) < max(len(ours), len(theirs)):
        genotypes.notes.append(
            f"{len(shared):,} samples are in both files, of {len(ours):,} in {genotypes.name} and {len(theirs):,} in "
            f"{other.name}."
        )
    return np.array([rows.get(key, -1) for key in ours]), [column, *[family] * ("fid" in called)]


def join(table: RawTable, other: RawTable, options: ReadOptions) -> RawTable:
    """The other's columns are candidates only where they are named."""
    if table.loci is not None:
        order, identifiers = _match(table.loci, table, other)
    elif table.typed:
        order, identifiers = np.arange(sum(len(piece.rows) for piece in other.pieces(other.names[:1], ()))), []
        if (count := sum(len(piece.rows) for piece in table.pieces(table.names[:1], ()))) != len(order):
            raise InputError(
                f"{table.name} names no samples, so --phenotype must have its {count:,} rows, in the same order. "
                f"{other.name} has {len(order):,}."
            )
    else:
        raise InputError(f"--phenotype is for a PLINK file or an array. Put its columns in {table.name} itself.")
    added = [name for name in other.names if name not in identifiers]
    own, side = [name for name in table.names if name not in table.side], frozenset(added)
    if clashes := [name for name in own if name in side]:
        raise InputError(f"{table.name} and {other.name} both have {listing(clashes)}. Rename them in the second.")
    coded = table.loci is not None and number_label(float(_GAP)) not in as_words(options.not_missing)

    def pieces(wanted: Sequence[str], verbatim: Collection[str]) -> Iterator[Piece]:
        columns = _whole(other, [name for name in wanted if name in side])
        for name in columns if coded else ():
            columns[name], changed = _without_code(columns[name])
            if changed:
                words = quoted(",".join([*as_words(options.not_missing), str(_GAP)]))
                table.notes.append(
                    f"As in PLINK, {_GAP} in '{name}' is a gap. If it is a value, write NA for the true gaps in every "
                    f"column of {other.name}, and give --not-missing {words}."
                )
        table.notes.extend(other.notes)
        for piece in table.pieces([name for name in wanted if name not in side] or table.names[:1], verbatim):
            beside = {name: _taken(cells, order[piece.rows - 1]) for name, cells in columns.items()}
            yield Piece(piece.rows, piece.columns | beside)

    names = list(dict.fromkeys([*table.names, *added]))
    changes = {"typed": other.typed, "separator": other.separator, "sample": other.sample}
    return replace(table, names=names, pieces=pieces, side=table.side | side, **changes)  # type: ignore[arg-type]
