"""PLINK's .bed, with its .bim and .fam, through bed-reader. A genotype is the count of the .bim's first allele."""

import logging
from collections.abc import Collection, Iterator, Sequence

import numpy as np

from mpibvs.data.tables.formats import Source
from mpibvs.data.tables.matrix import chunks
from mpibvs.data.tables.table import Cells, Loci, Piece, RawTable, Tile, check_width, name_columns, piece_rows
from mpibvs.errors import InputError

_TILE_CELLS = 2**22


def _from_fam(texts: np.ndarray, may_be_zero: bool) -> np.ndarray:
    """PLINK writes -9 for a missing phenotype, and 0 too where the others are 1 and 2."""
    values = np.array([np.nan if text.upper() in ("NA", "NAN") else float(text) for text in texts.astype(str)])
    values[values == -9] = np.nan
    coded = not may_be_zero or {2} <= set(values[~np.isnan(values)].tolist()) <= {0, 1, 2}
    return np.where(coded & (values == 0), np.nan, values)


def read(source: Source) -> RawTable:
    try:
        from bed_reader import open_bed
    except ImportError:
        raise InputError(
            "PLINK files need the package bed-reader. Install it, or the extra [plink] of mpibvs."
        ) from None
    logging.getLogger("bed_reader").setLevel(logging.ERROR)
    bim, fam = (source.given.with_suffix(ending) for ending in (".bim", ".fam"))
    if absent := [path.name for path in (bim, fam) if not path.is_file()]:
        raise InputError(f"{source.name} is a PLINK file, and needs {' and '.join(absent)} in the same folder.")
    unused = dict.fromkeys(["father", "mother", "cm_position"])
    bed = open_bed(source.path, properties=unused, num_threads=1, fam_location=fam, bim_location=bim)
    check_width(bed.sid_count)
    if source.path.stat().st_size != 3 + bed.sid_count * -(-bed.iid_count // 4):
        raise InputError(
            f"{source.name} has not the size of the {bed.sid_count:,} variants in {bim.name} and the "
            f"{bed.iid_count:,} samples in {fam.name}. It is cut short, or the three files do not belong together."
        )
    header, notes = bed.sid.tolist(), list[str]()
    for place in np.flatnonzero(bed.sid == "."):
        header[place] = f"chr{bed.chromosome[place]}_{bed.bp_position[place]}"
    own = {"sex": bed.sex, "phenotype": bed.pheno}
    names, unnamed = name_columns([*header, *own], notes)
    side = dict(zip(names[len(header) :], own, strict=True))
    numbered = np.arange(1, bed.iid_count + 1)

    def pieces(wanted: Sequence[str], verbatim: Collection[str]) -> Iterator[Piece]:
        known = {name: _from_fam(own[side[name]], side[name] != "sex") for name in wanted if name in side}
        chosen = set(wanted) - side.keys()
        places = {name: place for place, name in enumerate(names) if name in chosen}
        for part in chunks(len(numbered), 1, piece_rows(len(wanted))):
            values = bed.read(np.s_[part, np.array(list(places.values()), np.intp)], "float64").T
            columns: dict[str, Cells] = dict(zip(places, values, strict=True))
            yield Piece(numbered[part], columns | {name: cells[part] for name, cells in known.items()})

    def tiles(places: np.ndarray) -> Iterator[Tile]:
        for part in chunks(len(places), len(numbered), _TILE_CELLS):
            yield Tile(part.start, numbered, bed.read(np.s_[:, places[part]], "float32").T)

    loci = Loci(bed.chromosome, bed.bp_position, bed.allele_1, bed.allele_2, bed.fid, bed.iid)
    table = RawTable(source.name, names, pieces, "sample", unnamed=unnamed, notes=notes)
    table.tiles, table.loci, table.side = tiles, loci, frozenset(side)
    return table
