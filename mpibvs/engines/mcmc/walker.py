"""The walker, which is a chain's current model, and the ways to change it.

A model is a set of terms, held as bits in words of 64. To flip a term is to add it if it is out, or drop it if it is
in. The walker keeps the model's least-squares fit up to date in a swept matrix (`swept_matrix.py`). Every move, and the
search for modes, changes the model through the functions here, and weighs a change with those of `target.py`.
"""

from typing import NamedTuple

import numpy as np

from mpibvs.compiled.jit import inline, routine
from mpibvs.compiled.records import Fields, floats, integers
from mpibvs.compiled.scalars import U, lowest_bit
from mpibvs.engines.mcmc.swept_matrix import Scratch, Swept, flip_term, is_worn, new_scratch, new_swept, rebuild
from mpibvs.model.bit_operations import copy, flip, has
from mpibvs.model.bitsets import n_words, unpack
from mpibvs.model.fit import Fitter
from mpibvs.model.problem import Space, has_parents

# The swept matrix is rebuilt after so many flips even if it shows no rounding error. A rebuild takes longer with more
# rows, and so comes less often. Both are round guesses.
_FLIPS_BETWEEN_REBUILDS = 1000
_MORE_FLIPS_A_ROW = 20


class Walker(NamedTuple):
    """Checkpoints hold these arrays under these names."""

    model: np.ndarray  # [word]
    members: np.ndarray  # [term] a permutation of the terms, with the included ones first
    place: np.ndarray  # [term] its inverse
    needed: np.ndarray  # [term] how many included terms have this one as a parent, under heredity
    counts: Fields  # sweeps, n_terms in the model, accepted proposals of g, and flips since the last rebuild
    g: Fields  # value: zero while g is integrated out
    random: np.ndarray  # [4] the state of the random generator
    swept: Swept


class Workspace(NamedTuple):
    """What a walker needs and a checkpoint does not."""

    space: Space
    fitter: Fitter
    scratch: Scratch
    target: np.ndarray  # [word] a proposed model
    origin: np.ndarray  # [word] a model to return to
    gains: np.ndarray  # [term] scratch
    unfit: np.ndarray  # [k] the log Bayes factor of k columns that explain nothing; filled in only for tempering


def new_walker(space: Space, model: np.ndarray, random: np.ndarray) -> Walker:
    """A walker at that model. Its first `refresh` computes the fit."""
    included = unpack(model, len(space.log_odds))
    members = np.argsort(~included, kind="stable")
    needed_parents = space.parents[included.repeat(np.diff(space.parent_start))]
    return Walker(
        model=model,
        members=members,
        place=np.argsort(members),
        needed=np.bincount(needed_parents, minlength=len(included)),
        counts=integers(sweeps=0, n_terms=included.sum(), accepted=0, flips=0),
        g=floats(value=0),
        random=random,
        swept=new_swept(space),
    )


def new_workspace(space: Space, fitter: Fitter) -> Workspace:
    n_terms = len(space.log_odds)
    return Workspace(
        space=space,
        fitter=fitter,
        scratch=new_scratch(space),
        target=np.zeros(n_words(n_terms), U),
        origin=np.zeros(n_words(n_terms), U),
        gains=np.zeros(n_terms),
        unfit=np.zeros(space.max_columns + 1),
    )


@inline
def n_columns(walker: Walker) -> int:
    return walker.swept.used.columns


@inline
def current_rss_ratio(walker: Walker) -> float:
    """The model's residual sum of squares over the null model's."""
    return walker.swept.diagonal[len(walker.swept.row_of) - 1]


def fit_of(walker: Walker) -> tuple[int, float]:
    """The model's number of columns and its RSS ratio, for callers in Python."""
    return n_columns.py_func(walker), current_rss_ratio.py_func(walker)  # type: ignore[attr-defined]


@inline
def may_flip(space: Space, walker: Walker, term: int) -> bool:
    """Whether heredity allows it: no included term needs this one, and its own parents are in."""
    return not walker.needed[term] and has_parents(space, walker.model, term)


@inline
def apply_flip(work: Workspace, walker: Walker, term: int) -> None:
    """Flip one term. Call `refresh` before the fit is next used."""
    space = work.space
    change = -1 if has(walker.model, term) else 1
    flip(walker.model, term)
    flip_term(space.first, walker.swept, work.fitter.gram, work.scratch, term)
    for index in range(space.parent_start[term], space.parent_start[term + 1]):
        walker.needed[space.parents[index]] += change

    # In `members` it changes places with the term at the border between the included and the excluded.
    border = walker.counts.n_terms - 1 if change < 0 else walker.counts.n_terms
    place = walker.place[term]
    other = walker.members[border]
    walker.members[place] = other
    walker.members[border] = term
    walker.place[other] = place
    walker.place[term] = border

    walker.counts.n_terms += change
    walker.counts.flips += 1


@inline
def refresh(work: Workspace, walker: Walker) -> None:
    """Fit the model from scratch if rounding errors may have built up."""
    most_flips = _FLIPS_BETWEEN_REBUILDS + _MORE_FLIPS_A_ROW * work.space.vectors.shape[1]
    if is_worn(walker.swept) or walker.counts.flips > most_flips:
        rebuild(work.space, walker.swept, work.scratch, walker.model, work.fitter.columns)
        walker.counts.flips = 0


@routine
def move_to(work: Workspace, walker: Walker, target: np.ndarray) -> None:
    """Make `target` [word] the current model. Its columns must not be collinear.

    Terms leave before any enter, so no model on the way is collinear either.
    """
    for side in (walker.model, target):
        for word in range(len(target)):
            bits = (walker.model[word] ^ target[word]) & side[word]
            while bits:
                apply_flip(work, walker, 64 * word + lowest_bit(bits))
                bits &= bits - U(1)
    refresh(work, walker)


@inline
def step(work: Workspace, walker: Walker, term: int) -> None:
    """Flip one term and refresh, where speed matters less than the size of the compiled code."""
    copy(walker.model, work.target)
    flip(work.target, term)
    move_to(work, walker, work.target)
