"""Columns that are copies of each other, up to scale and origin, found without comparing pairs."""

from collections.abc import Sequence

import numpy as np

from mpibvs.data.tables.table import listing

_SAME = 1e-11


def probes(n_rows: int) -> np.ndarray:
    """Two random directions. Unit vectors with the same products with both, or the opposite, are the same."""
    return np.random.default_rng(0).standard_normal((n_rows, 2))


def first_copies(products: np.ndarray) -> np.ndarray:
    """For each column the first of its copies, which may be itself. Columns of zeros are not copies."""
    signed = products * np.sign(products[:, :1])
    order = np.argsort(signed[:, 0], kind="stable")
    starts = np.append(
        True, (np.abs(np.diff(signed[order], axis=0)) > _SAME).any(axis=1) | ~signed[order[1:]].any(axis=1)
    )
    firsts = np.empty(len(order), np.int64)
    firsts[order] = np.minimum.reduceat(order, np.flatnonzero(starts))[np.cumsum(starts) - 1]
    return firsts


def copies_among(units: np.ndarray) -> np.ndarray:
    return first_copies(units @ probes(units.shape[1]))


def pooled(values: np.ndarray, firsts: np.ndarray) -> np.ndarray:
    """Along the last axis, each value becomes the mean over its column's copies."""
    counts = np.bincount(firsts, minlength=len(firsts))[firsts]
    if not (shared := np.flatnonzero(counts > 1)).size:
        return values
    sums, pooled = np.zeros_like(values.T), values.copy()
    np.add.at(sums, firsts[shared], values.T[shared])
    pooled[..., shared] = sums[firsts[shared]].T / counts[shared]
    return pooled


def copies_note(firsts: np.ndarray, names: Sequence[str]) -> str:
    later = np.flatnonzero(firsts != np.arange(len(firsts)))
    return (
        f"{len(later):,} {'columns repeat' if later[1:].size else 'column repeats'} an earlier one, as "
        f"{listing([names[later[0]]])} does {listing([names[firsts[later[0]]]])}. Copies share their probability, and "
        "no model has two of them."
    )
