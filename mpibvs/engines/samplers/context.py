"""What the replicates on one rank share: the problem in compiled form, its modes, and starting models.

The dearer parts are computed when a sampler first asks for them. They depend only on the problem and the run's seed, so
every rank finds the same.

A replicate is one independent run of a sampler, such as a chain. A model of shape [word] is a bit set, with 64 terms in
each word.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from mpibvs.data.design.copies import copies_among
from mpibvs.engines.mcmc.modes import ModeSearch
from mpibvs.engines.mcmc.partners import twins_of
from mpibvs.engines.mcmc.size_profile import SizeProfile
from mpibvs.engines.mcmc.swept_matrix import MOST_FULL
from mpibvs.engines.mcmc.wide.outside_core import OutsideTerms
from mpibvs.errors import ErrorCode, InputError
from mpibvs.model.bitsets import pack
from mpibvs.model.fit import new_fitter
from mpibvs.model.heap import Ranking
from mpibvs.model.problem import COLLINEAR_RESIDUAL, Problem, parents_first
from mpibvs.model.refit import refit
from mpibvs.priors.bayes_factors import evaluate

_RANDOM_START = 50  # columns at most, on average, so that the first sweeps are quick. A round guess
_WIDE_START = 12  # terms. Many columns that were picked from a wide table for their fit would hold each other in
# A margin, so that a sampler's own arithmetic does not find the start collinear.
_CLEARLY_INDEPENDENT = 1e4 * COLLINEAR_RESIDUAL


class Start(NamedTuple):
    """Where a replicate begins, and its random streams."""

    model: np.ndarray  # [word]
    random: np.ndarray  # [4] the state of the generator that compiled code uses
    spare: np.random.SeedSequence  # an independent stream, for whatever else the method draws

    def spare_random(self) -> np.ndarray:
        return self.spare.generate_state(4, np.uint64)


class _GrowingModel:
    """A model that takes only the terms that leave it valid."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.terms: list[int] = []
        self.included = np.zeros(problem.n_terms, bool)
        self.basis = np.zeros((0, problem.vectors.shape[1]))  # [column, row] orthonormal

    def grow(self, candidates: list[int], most_terms: int) -> None:
        for term in candidates:
            if len(self.terms) < most_terms and not self.included[term]:
                self._add_if_valid(term)

    def _add_if_valid(self, term: int) -> None:
        problem = self.problem
        block = problem.vectors[problem.first[term] : problem.first[term + 1]]
        has_parents = self.included[list(problem.models.parents[term])].all()
        if not has_parents or len(self.basis) + len(block) > problem.max_columns:
            return
        directions, triangle = np.linalg.qr((block - block @ self.basis.T @ self.basis).T)
        if (np.diag(triangle) ** 2 > _CLEARLY_INDEPENDENT).all():
            self.terms.append(term)
            self.included[term] = True
            self.basis = np.vstack([self.basis, directions.T])


class Context:
    """One rank's view of the problem, which its replicates use in turn."""

    def __init__(self, problem: Problem, seed: int = 0, outside: OutsideTerms | None = None) -> None:
        self.problem = problem
        self.seed = seed
        self.outside = outside  # of a wide table, the candidates that are not among the problem's few
        self.space = problem.space()
        self.fitter = new_fitter(self.space)
        self.profile: SizeProfile | None = None  # the first tempered chain makes it
        self.order = np.array(parents_first(list(range(problem.n_terms)), problem.models.parents), np.int64)

    @cached_property
    def twins(self) -> np.ndarray:
        """Pairs [pair, 2] of highly correlated terms."""
        return twins_of(self.problem, self.fitter.gram)

    @cached_property
    def copies(self) -> np.ndarray:
        """For each term, the first that has the same posterior because it has the same column and prior."""
        problem = self.problem
        terms = np.arange(problem.n_terms)
        if not problem.is_plain:
            return terms
        firsts = copies_among(problem.vectors[:-1])
        odds = problem.models.log_odds
        return np.where(odds[firsts] == odds, firsts, terms)

    @cached_property
    def unfit(self) -> np.ndarray:
        """The log Bayes factor of each number of columns, if they explain nothing."""
        counts = np.arange(self.problem.max_columns + 1)
        return evaluate(self.space.bayes, counts, np.ones(len(counts)))[0]

    @cached_property
    def search(self) -> ModeSearch:
        return ModeSearch(self.problem, self.fitter, self.order)

    @cached_property
    def modes(self) -> Ranking:
        """The best modes that a short search finds, best first."""
        return self.search.from_scratch(np.random.default_rng(self.seed))

    def start(self, kind: str, stream: np.random.SeedSequence) -> Start:
        """The beginning of the replicate that has this stream."""
        for_steps, for_model, spare = stream.spawn(3)
        model = self.starting_model(kind, np.random.default_rng(for_model))
        return Start(model, for_steps.generate_state(4, np.uint64), spare)

    def _chance_of_term(self, kind: str) -> float:
        """The chance that a start of this kind wants each term."""
        n_columns = self.problem.n_columns
        if kind == "null":
            return 0.0
        if kind == "full":
            return 1.0
        if kind == "large":  # about MOST_FULL columns, or all if there are fewer
            chance = MOST_FULL / n_columns
        else:  # half of the columns, but far too few to fill the rows
            chance = min(0.5, min(self.problem.freedom / 4, _RANDOM_START) / n_columns)
        return chance if self.outside is None else min(chance, _WIDE_START / n_columns)

    def starting_model(self, kind: str, generator: np.random.Generator) -> np.ndarray:
        """A valid model [word] of the kind "null", "full", "large", "random" or "mode".

        It has the wanted terms as far as they make a valid model, and more or fewer if the prior demands it. "mode" is
        the best mode, or a random start if none was found. A start that a GLM cannot fit gives way to "null".
        """
        problem = self.problem
        if kind == "mode" and len(self.modes.keys):
            return self.modes.models[0].copy()
        wanted = generator.random(problem.n_terms) < self._chance_of_term(kind)
        terms = np.arange(problem.n_terms) if kind in ("null", "full") else generator.permutation(problem.n_terms)
        order = parents_first(terms.tolist(), problem.models.parents)
        allowed_sizes = np.flatnonzero(np.isfinite(problem.models.size_weights))
        smallest = allowed_sizes[0]

        growing = _GrowingModel(problem)
        growing.grow([term for term in order if wanted[term]], problem.max_size)
        growing.grow(order, smallest)
        if len(growing.terms) < smallest:
            raise InputError(
                f"Found no model of {smallest} independent terms to start from. Give smaller sizes weight.",
                code=ErrorCode.COLLINEAR,
            )
        size = allowed_sizes[allowed_sizes <= len(growing.terms)][-1]
        model = growing.included
        model[growing.terms[size:]] = False
        if kind != "null" and problem.is_surrogate and refit(problem, model[None]).log_bf[0] == -np.inf:
            return self.starting_model("null", generator)
        return pack(model)
