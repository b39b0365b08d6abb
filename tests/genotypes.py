"""Genotypes in blocks of linkage, and what brute force says of them."""

import numpy as np
from scipy.special import logsumexp


def linked(rows, columns, seed, block=25):
    """Each haplotype copies the allele to its left, but for a few that draw a new one."""
    generator = np.random.default_rng(seed)
    shape = (-(-columns // block), block, 2 * rows)
    drawn = generator.random(shape, np.float32) < generator.uniform(0.15, 0.5, (shape[0], 1, 1))
    sources = np.maximum.accumulate((generator.random(shape, np.float32) < 0.04) * np.arange(block)[:, None], axis=1)
    alleles = np.take_along_axis(drawn, sources, axis=1).reshape(-1, 2, rows)[:columns]
    return alleles.sum(axis=1, dtype=np.int8).T


def trait(x, effects, seed):
    chosen = x[:, list(effects)].astype(float)
    signal = (chosen - chosen.mean(axis=0)) / chosen.std(axis=0) @ list(effects.values())
    return signal + np.random.default_rng(seed).normal(size=len(x))


def inclusion_up_to_two(x, y, chance):
    """Under g = N and independent terms, over every model of at most two. It takes a few rows of pairs at a time."""
    n, units = len(y), np.column_stack([x, y]).astype(float)
    units -= units.mean(axis=0)
    units /= np.linalg.norm(units, axis=0)
    along, units = units[:, :-1].T @ units[:, -1], units[:, :-1]

    def score(k, explained):
        return (
            (n - 1 - k) / 2 * np.log1p(n)
            - (n - 1) / 2 * np.log1p(n * (1 - explained))
            + k * np.log(chance / (1 - chance))
        )

    single, pairs = score(1, along**2), np.zeros(len(along))
    for rows in np.array_split(np.arange(len(along)), 1 + len(along) // 200):
        alike = units[:, rows].T @ units
        free = 1 - alike**2 > 1e-10
        explained = along[rows, None] ** 2 + (along - alike * along[rows, None]) ** 2 / np.where(
            free, 1 - alike**2, np.inf
        )
        pairs[rows] = logsumexp(np.where(free, score(2, explained), -np.inf), axis=1)
    return np.exp(np.logaddexp(single, pairs) - logsumexp([0, logsumexp(single), logsumexp(pairs) - np.log(2)]))
