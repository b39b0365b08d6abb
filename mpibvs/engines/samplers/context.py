"""What the replicates on one rank share: the problem in compiled form, its modes, and starting models."""

from functools import cached_property

import numpy as np

from mpibvs.data.design.copies import copies_among
from mpibvs.engines.mcmc.modes import ModeSearch
from mpibvs.engines.mcmc.partners import twins_of
from mpibvs.engines.mcmc.size_profile import SizeProfile
from mpibvs.engines.mcmc.swept_matrix import MOST_FULL
from mpibvs.engines.mcmc.wide.outside_core import Outer
from mpibvs.errors import InputError
from mpibvs.model.bitsets import pack
from mpibvs.model.fit import new_fitter
from mpibvs.model.heap import Ranking
from mpibvs.model.problem import DEPENDENT, Problem, parents_first
from mpibvs.model.refit import refit
from mpibvs.priors.bayes_factors import evaluate

_WIDE_START = 12  # terms. Many columns that were picked from a wide table for their fit would hold each other in


class Context:
    """One rank's view of the problem, which its replicates use in turn."""

    def __init__(self, problem: Problem, seed: int = 0, outer: Outer | None = None) -> None:
        self.outer = outer  # for a wide table, of which the problem is the core
        self.problem, self.space, self.seed = problem, problem.space(), seed
        self.fitter = new_fitter(self.space)
        self.profile: SizeProfile | None = None  # the first tempered chain makes it
        self.order = np.array(parents_first(list(range(problem.n_terms)), problem.models.parents), np.int64)

    @cached_property
    def twins(self) -> np.ndarray:
        return twins_of(self.problem, self.fitter.gram)

    @cached_property
    def copies(self) -> np.ndarray:
        """For each term, the first that has the same posterior because it has the same column and prior."""
        problem, terms = self.problem, np.arange(self.problem.n_terms)
        if not problem.is_plain:
            return terms
        firsts, odds = copies_among(problem.vectors[:-1]), problem.models.log_odds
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
        return self.search.from_scratch(np.random.default_rng(self.seed))

    def starting_model(self, start: str, generator: np.random.Generator) -> np.ndarray:
        """The wanted terms as far as they make a valid model, and more or fewer if the prior demands it."""
        problem = self.problem
        if start == "mode" and len(self.modes.keys):
            return self.modes.models[0].copy()
        chances = {"null": 0.0, "full": 1.0, "large": MOST_FULL / problem.n_columns}
        chance = chances.get(start, min(0.5, min(problem.freedom / 4, 50) / problem.n_columns))
        chance = chance if self.outer is None or start == "full" else min(chance, _WIDE_START / problem.n_columns)
        wanted = generator.random(problem.n_terms) < chance
        shuffled = np.arange(problem.n_terms) if start in ("null", "full") else generator.permutation(problem.n_terms)
        order = parents_first(shuffled.tolist(), problem.models.parents)
        allowed = np.flatnonzero(np.isfinite(problem.models.size_weights))
        model, span = np.zeros(problem.n_terms, bool), np.zeros((0, problem.vectors.shape[1]))
        added: list[int] = []
        for candidates, most in (([term for term in order if wanted[term]], problem.max_size), (order, allowed[0])):
            for term in candidates:
                if len(added) < most and not model[term] and model[list(problem.models.parents[term])].all():
                    block = problem.vectors[problem.first[term] : problem.first[term + 1]]
                    if len(span) + len(block) <= problem.max_columns:
                        basis, root = np.linalg.qr((block - block @ span.T @ span).T)
                        if (np.diag(root) ** 2 > 1e4 * DEPENDENT).all():
                            model[term], span = True, np.vstack([span, basis.T])
                            added.append(term)
        if len(added) < allowed[0]:
            raise InputError(
                f"Found no model of {allowed[0]} independent terms to start from. Give smaller sizes weight."
            )
        model[added[allowed[allowed <= len(added)][-1] :]] = False
        if start != "null" and problem.is_surrogate and refit(problem, model[None]).log_bf[0] == -np.inf:
            return self.starting_model("null", generator)
        return pack(model)
