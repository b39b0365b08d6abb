"""What a result says of whether its Gibbs chains can be trusted.

`engines/mcmc/verdict.py` judges the chains. Here that verdict becomes facts, and notes that give the cure. A *round
trip* takes a model from the coldest temperature level to the hottest and back, and so shows that a chain can leave a
mode.
"""

import numpy as np

from mpibvs.engines.mcmc.verdict import Verdict
from mpibvs.engines.samplers.sampler import Recipe
from mpibvs.errors import listed
from mpibvs.limits import MAX_SWEEPS
from mpibvs.notes import Note, NoteCode
from mpibvs.results.estimators.estimates import Estimates

_LONGER = 10  # times the length, as a round guess for chains that have not mixed
_DECIDING_ERRORS = 3  # a term within so many standard errors of 0.5 may lie on either side of it
_MOST_NAMED = 20  # undecided terms in a note


def _doubts(verdict: Verdict, names: np.ndarray) -> list[str]:
    """A sentence for each test that the chains failed."""
    doubts = []
    if verdict.disagreeing.any():
        doubts.append(
            f"The chains have not mixed in {listed(names[verdict.disagreeing])} (largest R-hat "
            f"{verdict.r_hat.max():.2f}, smallest effective sample size {verdict.ess.min():.0f})."
        )
    if verdict.missed.any():
        doubts.append(
            "The chains have missed a probable model that a search found. It differs from their best in "
            f"{listed(names[verdict.missed])}."
        )
    trips = verdict.round_trips
    if verdict.lacks_trips and trips:
        doubts.append(
            f"The chains made too few round trips of the tempering ladder ({sum(trips)} in all, and none in "
            f"{trips.count(0)} of {len(trips)}) to show that they can pass between modes."
        )
    return doubts


def _cure(recipe: Recipe, iterations: int) -> str:
    """Longer chains seldom leave a mode that holds them, so the moves that do leave one come first."""
    longer = f"--iterations {min(_LONGER * iterations, MAX_SWEEPS)}"
    if recipe.tempering and recipe.swaps:
        return f"Give {longer} or more."
    moves = [flag for flag, is_on in (("--swaps", recipe.swaps), ("--tempering", recipe.tempering)) if not is_on]
    return f"Add {' and '.join(moves)}. If that is not enough, give {longer} or more."


def add_verdict(found: Estimates, verdict: Verdict, recipe: Recipe) -> None:
    """Say whether the chains mixed, and which terms they cannot place in or out of the median probability model."""
    names = np.array(found.study.design.term_names, object)
    undecided = np.abs(found.arrays["inclusion"] - 0.5) < _DECIDING_ERRORS * found.arrays["inclusion_se"]
    found.facts |= {
        "mixed": verdict.mixed,
        "unmixed": names[verdict.disagreeing | verdict.missed].tolist(),
        "unsettled": [],
        "undecided": names[undecided].tolist(),
    }
    if not verdict.mixed:
        cure = _cure(recipe, found.facts["iterations"])
        found.unsettle(" ".join([*_doubts(verdict, names), "Do not rely on these estimates.", cure]))
    if undecided.any():
        text = (
            "It is undecided on which side of 0.5 these lie, "
            f"and so whether the MPM has them: {listed(names[undecided], _MOST_NAMED)}. "
            "More --iterations may settle it, or with `sample` a --target-se."
        )
        found.notes.append(Note(NoteCode.MONTE_CARLO_ERROR, text))
