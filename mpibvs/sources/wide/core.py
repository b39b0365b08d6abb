"""Choosing the *core* of a wide table: the candidates whose cross-products are kept, and which a Gibbs sweep visits.

The other candidates enter a chain by moves of their own, so the choice bears on its speed and not on its target. The
core is the terms with the best posterior odds of joining a good model, or of replacing one of its terms. Good models
are found within a core, so the two are improved in turn: first by forward selection, and then by a search for modes.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from mpibvs import limits
from mpibvs.engines.mcmc.wide.projection import Scans
from mpibvs.engines.samplers.context import Context
from mpibvs.model.bitsets import unpack
from mpibvs.model.collinearity import examine
from mpibvs.model.problem import Problem
from mpibvs.sources.wide.candidates import WideCandidates

_SMALLEST_CORE = limits.MAX_WIDE_SIZE + 12  # room for the largest model, in whole words of bits
LARGEST_CORE = 1500  # a sweep's time grows with the core, and its memory with the square
_WORTH_A_PLACE = math.log(3e-4)  # log odds. A rarer term is cheaper to leave to the moves outside the core
_SETTLED = math.log(0.1)  # log odds. With no term outside above this, none would change a mode

# Caps on the rounds, each of which passes over the whole matrix. Most tables need two or three.
_FORWARD_ROUNDS = 12
_MODE_ROUNDS = 4

_MOST_MODES = 8  # that one pass scans
_NEAR = 8.0  # nats below the best. A lower mode holds under 0.1% as much, and is not scanned


class Core(NamedTuple):
    terms: np.ndarray  # their places among the candidates, rising
    chances: np.ndarray  # [candidate] its odds as a probability: a first guess at its inclusion


class _GoodModels(NamedTuple):
    terms: list[np.ndarray]  # each one's places among the candidates, best model first
    deficits: np.ndarray  # nats by which each falls short of the best


def _checked(candidates: WideCandidates, core: np.ndarray) -> tuple[Scans, Problem]:
    study = candidates.study(core)
    examine(study.design, study.problem, study.units)
    problem, _ = study.likelihood.check_models(study, visits_all=False)
    return candidates.scans(study), problem


def _forward_model(problem: Problem, core: np.ndarray) -> _GoodModels:
    return _GoodModels([np.sort(core[list(problem.path[: problem.max_size])])], np.zeros(1))


def _modes(problem: Problem, core: np.ndarray) -> _GoodModels:
    modes = Context(problem).modes
    if not len(modes.keys):
        return _forward_model(problem, core)
    problem.check_fits()
    deficits = (modes.keys[0] - modes.keys)[:_MOST_MODES]
    near = unpack(modes.models[: (deficits < _NEAR).sum()], len(core))
    return _GoodModels([core[model] for model in near], deficits)


def _log_odds(scans: Scans, good: _GoodModels, least: np.ndarray) -> np.ndarray:
    """Each candidate's best over those models, each of which counts for less by its deficit."""
    odds = least.copy()
    for place, part, found in scans.log_odds(good.terms, np.arange(len(odds)), swaps=True):
        np.maximum(odds[part], found - good.deficits[place], out=odds[part])
    return odds


def _next_core(odds: np.ndarray, count: int, good: _GoodModels, forced: np.ndarray) -> np.ndarray:
    leading = np.argsort(-odds, kind="stable")[:count]
    return np.unique(np.concatenate([leading, *good.terms, forced]).astype(int))


def _best_outside(odds: np.ndarray, core: np.ndarray) -> float:
    return np.delete(odds, core).max(initial=-np.inf)


def _by_forward_selection(candidates: WideCandidates, forced: np.ndarray) -> np.ndarray:
    """Until no term outside the core would improve the model."""
    no_odds = np.full(len(candidates.table.names), -np.inf)
    core = np.arange(_SMALLEST_CORE)
    for _ in range(_FORWARD_ROUNDS):
        scans, problem = _checked(candidates, core)
        good = _forward_model(problem, core)
        odds = _log_odds(scans, good, no_odds)
        would_improve = _best_outside(odds, core) > 0
        core = _next_core(odds, _SMALLEST_CORE, good, forced)
        if not would_improve:
            break
    return core


def _by_modes(candidates: WideCandidates, core: np.ndarray, forced: np.ndarray) -> Core:
    """Pairs of correlated terms that matter only together are sought once, beside the first best mode."""
    of_pairs = None
    for _ in range(_MODE_ROUNDS):
        scans, problem = _checked(candidates, core)
        good = _modes(problem, core)
        if of_pairs is None:
            of_pairs = scans.pair_log_odds(good.terms[0])
        odds = _log_odds(scans, good, of_pairs)
        is_settled = _best_outside(odds, core) < _SETTLED
        count = int(np.clip((odds > _WORTH_A_PLACE).sum(), _SMALLEST_CORE, LARGEST_CORE))
        core = _next_core(odds, count, good, forced)
        if is_settled:
            break
    return Core(core, expit(odds))


def choose_core(candidates: WideCandidates, forced: np.ndarray) -> Core:
    """The `forced` terms are in it in any case."""
    return _by_modes(candidates, _by_forward_selection(candidates, forced), forced)
