"""Every column of a wide table against a few models, by matrix products: one pass over the matrix serves them all.

A column's unit vector is never formed. Its products with vectors that are already orthogonal to the fixed columns are
those of the centred column, divided by its length.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mpibvs.compiled.jit import kernel
from mpibvs.data.tables.matrix import chunks
from mpibvs.data.wide.table import Columns, WideTable
from mpibvs.likelihoods.laplace.problem import SurrogateProblem
from mpibvs.model.fit import DOUBTFUL_PIVOT
from mpibvs.model.problem import Problem
from mpibvs.priors.bayes_factors import Bayes, log_bf

EXPLAINED = 1e-12  # a column of which the fixed ones leave a smaller share is in no model
_PART, _MOST_SHARED = 4096, 256  # columns that are scored at a time, and that the models of one pass may use
_BLOCK, _REACH = 64, 32  # pairs are sought among columns at most this far apart, in blocks
_ALL_PAIRS, _LARGE_BLOCK = 1.5e11, 2**23  # or among all, up to so many rows times squared columns; cells
_ALIKE, _ORDERS, _SIGNS = 0.5, 3, 24  # a pair that is less correlated shows in its terms' own odds


class Projection(NamedTuple):
    """What turns a centred column into a vector of the `Problem`. Each part has one entry a row."""

    roots: np.ndarray  # of the weights
    fixed: np.ndarray  # an orthonormal basis
    response: np.ndarray


def projection_of(table: WideTable, problem: Problem, response_unit: float) -> Projection:
    head, weights = table.rows.values, table.rows.total_weights
    response, n_rows = head[-1] - table.head.means[-1], head.shape[1]
    if isinstance(problem, SurrogateProblem):
        guide = problem.setup.surrogate.array[:, :n_rows]
        weights, response = guide[0] / problem.setup.observed.dispersion, guide[1] / guide[0].clip(1e-300)
    roots = np.ones(n_rows) if weights is None else np.sqrt(weights)
    fixed = np.linalg.qr((np.vstack([np.ones(n_rows), head[:-1] - table.head.means[:-1, None]]) * roots).T)[0].T.copy()
    response = response * roots
    for _ in range(2):
        response = response - fixed @ response @ fixed
    return Projection(roots, fixed, response / response_unit)


def unit_vectors(columns: Columns, projection: Projection, terms: slice | np.ndarray) -> np.ndarray:
    vectors = columns.centred(terms) * projection.roots
    whole = np.einsum("ij,ij->i", vectors, vectors)
    vectors -= vectors @ projection.fixed.T @ projection.fixed
    left = np.einsum("ij,ij->i", vectors, vectors)
    vectors /= np.sqrt(np.where(left > EXPLAINED * whole, left, np.inf))[:, None]
    return vectors


def _products(columns: Columns, projection: Projection, terms: np.ndarray, others: np.ndarray) -> np.ndarray:
    """[other, term] with the terms' unit vectors."""
    roots, fixed, _ = projection
    probes, found = np.vstack([fixed, others]) * roots, np.empty((len(terms), len(fixed) + len(others)))
    whole, weights = np.empty(len(terms)), roots * roots
    for part in chunks(len(terms), len(roots)):
        values = columns.centred(terms[part])
        np.matmul(values, probes.T, out=found[part])
        whole[part] = np.square(values, out=values) @ weights
    left = whole - np.square(found[:, : len(fixed)]).sum(axis=1)
    return np.ascontiguousarray(found[:, len(fixed) :].T) / np.sqrt(np.where(left > EXPLAINED * whole, left, np.inf))


@kernel
def _log_bfs(bayes: Bayes, k: int, shares: np.ndarray, out: np.ndarray) -> None:
    for place in range(len(shares)):
        out[place] = log_bf(bayes, k, shares[place]) if k else 0.0


class _Fit:
    """One model, from the vectors of its terms."""

    def __init__(self, problem: Problem, members: np.ndarray, vectors: np.ndarray, response: np.ndarray) -> None:
        self.problem, self.members = problem, members
        self.inverse = np.linalg.inv(np.linalg.qr(vectors.T, mode="r")) if len(members) else np.zeros((0, 0))
        self.along = vectors @ response @ self.inverse
        self.slopes, self.variances = self.inverse @ self.along, (self.inverse**2).sum(axis=1)
        self.share = max(1 - float(self.along @ self.along), 1e-14)
        self.without = self.share + self.slopes**2 / self.variances  # [member] Q
        self.score = self._scores(0, np.array([self.share]))[0]

    def _scores(self, change: int, shares: np.ndarray) -> np.ndarray:
        size, scores = len(self.members) + change, np.full(len(shares), -np.inf)
        if 0 <= size <= self.problem.max_size:
            _log_bfs(self.problem.bayes(), size, shares.clip(1e-14, 1), scores)
            scores += self.problem.models.size_weights[size]
        return scores

    def log_odds(self, terms: np.ndarray, products: np.ndarray, cross: np.ndarray, swaps: bool) -> np.ndarray:
        """That each term is in, given the others. With `swaps`, that it is in for a member, if that is more."""
        coordinates = self.inverse.T @ products
        pivots, cross = 1 - np.einsum("ij,ij->j", coordinates, coordinates), cross - self.along @ coordinates
        free = pivots > DOUBTFUL_PIVOT
        odds = np.where(free, self._scores(1, self.share - cross**2 / np.where(free, pivots, 1)), -np.inf) - self.score
        if swaps and len(self.members):
            slopes = self.inverse @ coordinates
            levers = slopes / self.variances[:, None]
            gains = (cross + levers * self.slopes[:, None]) ** 2 / np.maximum(pivots + levers * slopes, DOUBTFUL_PIVOT)
            odds = np.maximum(odds, self._scores(0, (self.without[:, None] - gains).min(axis=0)) - self.score)
        inside = np.isin(self.members, terms)
        odds[np.searchsorted(terms, self.members[inside])] = self.score - self._scores(-1, self.without[inside])
        return odds


def _sharing(models: Sequence[np.ndarray]) -> Iterator[tuple[range, np.ndarray]]:
    """Runs of models, and the terms that they use."""
    start, used = 0, models[0]
    for place, model in enumerate(models):
        if len(more := np.union1d(used, model)) > _MOST_SHARED + len(model):
            yield range(start, place), used
            start, more = place, model
        used = more
    yield range(start, len(models)), used


class Scans(NamedTuple):
    """A model is the rising places of its terms. `problem` gives the priors."""

    columns: Columns
    projection: Projection
    problem: Problem

    def log_odds(
        self, models: Sequence[np.ndarray], terms: np.ndarray, swaps: bool = False
    ) -> Iterator[tuple[int, slice, np.ndarray]]:
        """For each model and each part of the rising `terms`, what `_Fit.log_odds` gives."""
        response = self.projection.response
        for run, used in _sharing(models):
            vectors = unit_vectors(self.columns, self.projection, used)
            lines = [np.searchsorted(used, models[place]) for place in run]
            fits = [_Fit(self.problem, used[own], vectors[own], response) for own in lines]
            for part in chunks(len(terms), 1, _PART):
                products = _products(self.columns, self.projection, terms[part], np.vstack([vectors, response]))
                for place, fit, own in zip(run, fits, lines, strict=True):
                    yield place, part, fit.log_odds(terms[part], products[own], products[-1], swaps)

    def _blocks(self, residuals: Callable[[np.ndarray], np.ndarray]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Terms, each with further ones to pair them with. Sorting by the signs of random projections tends to bring
        highly correlated columns together, wherever they lie.
        """
        terms, n_rows = np.arange(len(self.columns)), len(self.projection.roots)
        if n_rows * len(terms) ** 2 <= _ALL_PAIRS:
            parts = [terms[part] for part in chunks(len(terms), max(n_rows, 4096), _LARGE_BLOCK)]
            yield from ((one, other) for place, one in enumerate(parts) for other in parts[place:])
            return
        directions = np.random.default_rng(0).standard_normal((n_rows, _ORDERS * _SIGNS), np.float32)
        signs = np.vstack([residuals(terms[part]) @ directions > 0 for part in chunks(len(terms), n_rows)])
        keys = [(own ^ own[:, :1]) @ 2 ** np.arange(_SIGNS)[::-1] for own in np.split(signs, _ORDERS, axis=1)]
        for order in (terms, *(np.argsort(key, kind="stable") for key in keys)):
            for start in range(0, len(terms), _BLOCK):
                yield (near := order[start : start + _BLOCK + _REACH]), near

    def pair_log_odds(self, model: np.ndarray) -> np.ndarray:
        """For each term, of adding it together with the best partner that is tried. Two may matter only together."""
        vectors, response = unit_vectors(self.columns, self.projection, model), self.projection.response
        fit, gains = _Fit(self.problem, model, vectors, response), np.zeros(len(self.columns))
        basis = np.vstack([self.projection.fixed, fit.inverse.T @ vectors]).astype(np.float32)
        response = (response - basis @ response @ basis).astype(np.float32)
        scales = np.zeros(len(gains))
        for part in chunks(len(gains), len(response)):
            scales[part] = 1 / np.abs(self.columns.centred(part)).max(axis=1).clip(1e-300)
        roots = (self.projection.roots / self.projection.roots.max()).astype(np.float32)

        def residuals(terms: np.ndarray) -> np.ndarray:
            values = (self.columns.centred(terms) * scales[terms, None]).astype(np.float32) * roots
            whole = np.einsum("ij,ij->i", values, values)
            values -= values @ basis.T @ basis
            left = np.einsum("ij,ij->i", values, values)
            values /= np.sqrt(np.where(left > 1e-3 * whole, left, np.inf))[:, None]
            return values

        for ones, others in self._blocks(residuals):
            left = residuals(ones)
            right = left if others is ones else residuals(others)
            i, j = np.nonzero(np.abs(likeness := left @ right.T) > _ALIKE)
            alike, first, second = likeness[i, j], (left @ response)[i], (right @ response)[j]
            apart = np.where(1 - alike**2 > 1e-4, 1 - alike**2, np.inf)
            both = second**2 + (first - alike * second) ** 2 / apart
            together = both > first**2 + second**2  # and so more than the sum of the two alone
            for terms in (ones[i[together]], others[j[together]]):
                np.maximum.at(gains, terms, both[together])
        return fit._scores(2, fit.share - gains) - fit.score
