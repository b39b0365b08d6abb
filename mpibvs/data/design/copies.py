"""Columns that are copies of each other, up to scale and origin, found without comparing pairs.

Genotypes in complete linkage are the usual case. Once centred and scaled to unit length, copies are equal or opposite.
So each column is reduced to its products with two random directions, the probes, and the columns are sorted by those.
Copies then stand side by side, and other columns almost surely do not agree in both. This takes p log p steps for p
columns, where comparing pairs would take p^2.

The result, `firsts`, has for each column the place of the first of its copies, which may be itself.
"""

from collections.abc import Sequence

import numpy as np

from mpibvs.data.tables.table import listing
from mpibvs.notes import Note, NoteCode

N_PROBES = 2
_SAME = 1e-11  # products, which are of order 1, that differ by no more differ by rounding alone; a round choice


def probes(n_rows: int) -> np.ndarray:
    """The random directions, as [row, probe]. They are the same in every run."""
    return np.random.default_rng(0).standard_normal((n_rows, N_PROBES))


def first_copies(products: np.ndarray) -> np.ndarray:
    """`firsts`, from the products [column, probe]. Columns of zeros are not copies."""
    signed = products * np.sign(products[:, :1])  # this makes opposite columns equal
    order = np.argsort(signed[:, 0], kind="stable")
    ordered = signed[order]
    differs_from_previous = (np.abs(np.diff(ordered, axis=0)) > _SAME).any(axis=1)
    is_zero = ~ordered[1:].any(axis=1)
    starts_run = np.append(True, differs_from_previous | is_zero)
    first_of_run = np.minimum.reduceat(order, np.flatnonzero(starts_run))
    firsts = np.empty(len(order), np.int64)
    firsts[order] = first_of_run[np.cumsum(starts_run) - 1]
    return firsts


def copies_among(units: np.ndarray) -> np.ndarray:
    """`firsts`, from columns that are centred and of unit length, given as [column, row]."""
    return first_copies(units @ probes(units.shape[1]))


def pooled(values: np.ndarray, firsts: np.ndarray) -> np.ndarray:
    """Along the last axis, each value becomes the mean over its column's copies."""
    n_copies = np.bincount(firsts, minlength=len(firsts))[firsts]
    repeated = np.flatnonzero(n_copies > 1)
    if not repeated.size:
        return values
    sums = np.zeros_like(values.T)
    np.add.at(sums, firsts[repeated], values.T[repeated])
    means = values.copy()
    means[..., repeated] = sums[firsts[repeated]].T / n_copies[repeated]
    return means


def copies_note(firsts: np.ndarray, names: Sequence[str]) -> Note:
    """The note that there are copies, with one example."""
    later = np.flatnonzero(firsts != np.arange(len(firsts)))
    copy = names[later[0]]
    original = names[firsts[later[0]]]
    repeat = "columns repeat" if len(later) > 1 else "column repeats"
    return Note(
        NoteCode.COLLINEARITY,
        f"{len(later):,} {repeat} an earlier one, as {listing([copy])} does {listing([original])}. Copies share their "
        "probability, and no model has two of them.",
    )
