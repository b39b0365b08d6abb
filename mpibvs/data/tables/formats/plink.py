"""PLINK's .bed, with its .bim and .fam, through bed-reader.

The rows are the samples. The columns are the variants, and then the .fam's sex and phenotype, which are used only if
asked for. A genotype is the count of the .bim's first allele: 0, 1, 2 or missing.
"""

import logging
import math
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import numpy as np

from mpibvs.data.tables.formats import Source
from mpibvs.data.tables.matrix import chunks
from mpibvs.data.tables.table import Cells, Loci, Piece, RawTable, Tile, check_width, name_columns, piece_rows
from mpibvs.errors import ErrorCode, InputError
from mpibvs.notes import Note

_TILE_CELLS = 2**22  # a round bound on memory
_SIGNATURE_BYTES = 3
_GENOTYPES_A_BYTE = 4


def _from_fam(texts: np.ndarray, may_be_zero: bool) -> np.ndarray:
    """PLINK writes -9 for a missing phenotype, and 0 too where the others are 1 and 2. A sex of 0 is missing."""
    values = np.array([np.nan if text.upper() in ("NA", "NAN") else float(text) for text in texts.astype(str)])
    values[values == -9] = np.nan
    found = set(values[~np.isnan(values)].tolist())
    is_case_control = 2 in found and found <= {0, 1, 2}
    if is_case_control or not may_be_zero:
        values[values == 0] = np.nan
    return values


def _open(source: Source) -> Any:
    """bed-reader's handle, once the three files are seen to belong together."""
    try:
        from bed_reader import open_bed
    except ImportError:
        raise InputError(
            "PLINK files need the package bed-reader. Install it, or the extra [plink] of mpibvs.",
            code=ErrorCode.DEPENDENCY,
        ) from None
    logging.getLogger("bed_reader").setLevel(logging.ERROR)
    bim, fam = (source.given.with_suffix(ending) for ending in (".bim", ".fam"))
    if absent := [path.name for path in (bim, fam) if not path.is_file()]:
        raise InputError(
            f"{source.name} is a PLINK file, and needs {' and '.join(absent)} in the same folder.", code=ErrorCode.FILE
        )
    unused = dict.fromkeys(["father", "mother", "cm_position"])  # bed-reader skips a property that is None
    bed = open_bed(source.path, properties=unused, num_threads=1, fam_location=fam, bim_location=bim)
    check_width(bed.sid_count)
    bytes_a_variant = math.ceil(bed.iid_count / _GENOTYPES_A_BYTE)
    if source.path.stat().st_size != _SIGNATURE_BYTES + bed.sid_count * bytes_a_variant:
        raise InputError(
            f"{source.name} has not the size of the {bed.sid_count:,} variants in {bim.name} and the "
            f"{bed.iid_count:,} samples in {fam.name}. It is cut short, or the three files do not belong together.",
            code=ErrorCode.DAMAGED,
        )
    return bed


def read(source: Source) -> RawTable:
    """The table, whose genotypes are read only when they are asked for, in either of two ways.

    `pieces` gives the wanted columns for some samples at a time. It ignores `verbatim`, since no column is text.
    `tiles` gives some variants at a time for all the samples, which is quicker where many are wanted.
    """
    bed = _open(source)
    notes: list[Note] = []
    header = bed.sid.tolist()
    for place in np.flatnonzero(bed.sid == "."):  # a variant without a name
        header[place] = f"chr{bed.chromosome[place]}_{bed.bp_position[place]}"
    fam_columns = {"sex": bed.sex, "phenotype": bed.pheno}
    names, unnamed = name_columns([*header, *fam_columns], notes)
    side = dict(zip(names[len(header) :], fam_columns, strict=True))
    samples = np.arange(1, bed.iid_count + 1)

    def pieces(wanted: Sequence[str], verbatim: Collection[str]) -> Iterator[Piece]:
        from_fam = {
            name: _from_fam(fam_columns[side[name]], may_be_zero=side[name] != "sex") for name in wanted if name in side
        }
        chosen = set(wanted) - side.keys()
        places = {name: place for place, name in enumerate(names) if name in chosen}
        for part in chunks(len(samples), 1, piece_rows(len(wanted))):
            values = bed.read(np.s_[part, np.array(list(places.values()), np.intp)], "float64").T
            columns: dict[str, Cells] = dict(zip(places, values, strict=True))
            yield Piece(samples[part], columns | {name: cells[part] for name, cells in from_fam.items()})

    def tiles(places: np.ndarray) -> Iterator[Tile]:
        for part in chunks(len(places), len(samples), _TILE_CELLS):
            yield Tile(part.start, samples, bed.read(np.s_[:, places[part]], "float32").T)

    loci = Loci(bed.chromosome, bed.bp_position, bed.allele_1, bed.allele_2, bed.fid, bed.iid)
    return RawTable(
        source.name,
        names,
        pieces,
        unit="sample",
        unnamed=unnamed,
        notes=notes,
        tiles=tiles,
        side=frozenset(side),
        loci=loci,
    )
