"""Estimates from the chains of a wide table.

The chains give the core's terms. An outer term's inclusion is the mean of its conditional probability at some of the
draws: a few for every column, and many for the most probable. That is a poor estimate for a term that can replace one
in the model, so one with good odds before the run has its frequency instead. The two estimates check each other.

The result holds in full only the core and the outer terms that its stored models use.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.special import expit

from mpibvs import limits
from mpibvs.data.design.copies import pooled
from mpibvs.engine import Tree
from mpibvs.engines.mcmc.diagnostics import standard_error
from mpibvs.engines.mcmc.verdict import Verdict, batch_sums, falls_short, indicators, judge, pooled_modes
from mpibvs.engines.mcmc.wide.projection import Scans
from mpibvs.engines.samplers.job import Sampling
from mpibvs.engines.samplers.sampler import renormalised
from mpibvs.likelihoods.study import Study
from mpibvs.model.bitsets import n_words, pack, unpack
from mpibvs.results.estimators.estimates import Estimates
from mpibvs.results.estimators.from_replicates import Marginals, paper_error, sample_estimates, unseen_effects
from mpibvs.results.held import Embedding

_FEW_DRAWS, _MANY_DRAWS, _MOST_CHAINS, _LEADING = 32, 512, 64, 1000
_NOTABLE, _COUNTED = 5e-4, 2e-3  # an outer term this probable is held in any case; and estimated by its frequency
_STORED, _MOST_NOTABLE, _MOST_IN_TOP, _MOST_IN_DRAWS = 2000, 500, 500, 1000
_GUIDE_ERROR = 0.5  # allowed for in a conditional that is the guide's, relative to it
_BATCHES = 32


class _Models:
    """Reads models as the chains record them."""

    def __init__(self, core: np.ndarray) -> None:
        self.core, self.words = core, n_words(len(core))

    def outer(self, records: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The row and the term of each outer one."""
        rows, places = np.nonzero(records[:, self.words :])
        return rows, records[rows, self.words + places].astype(np.int64) - 1

    def outer_terms(self, parts: list[np.ndarray]) -> np.ndarray:
        return np.unique(self.outer(np.concatenate(parts))[1])

    def terms(self, record: np.ndarray) -> np.ndarray:
        return np.union1d(self.core[unpack(record, len(self.core))], self.outer(record[None])[1])

    def places(self, held: np.ndarray, records: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The row of each term that is among the held ones, and its place there."""
        (rows, terms), (inner_rows, inner) = self.outer(records), np.nonzero(unpack(records, len(self.core)))
        known = np.isin(terms, held)
        return np.append(inner_rows, rows[known]), np.searchsorted(held, np.append(self.core[inner], terms[known]))

    def packed(self, held: np.ndarray, records: np.ndarray) -> np.ndarray:
        included = np.zeros((len(records), len(held)), bool)
        included[self.places(held, records)] = True
        return pack(included)


def _conditionals(scans: Scans, reader: _Models, chains: list[Tree], seen: np.ndarray) -> np.ndarray:
    """Rows of means and standard errors for all terms. `seen` are their frequencies, as outer terms."""
    chains, everything = chains[:_MOST_CHAINS], np.arange(len(seen))
    length = len(chains[0]["draws"])
    count = min(_MANY_DRAWS // len(chains), length)
    models = [
        reader.terms(chain["draws"][(2 * j + 1) * length // (2 * count)]) for chain in chains for j in range(count)
    ]
    few, (sums, squares) = models[:: -(-len(models) // _FEW_DRAWS)], np.zeros((2, len(seen)))
    for _, part, odds in scans.log_odds(few, everything):
        sums[part] += (chances := expit(odds))
        squares[part] += chances**2
    means = sums / len(few)
    errors = np.sqrt(np.maximum(squares / len(few) - means**2, 0) / (len(few) - 1))
    ranking = np.maximum(means, np.where(seen > _NOTABLE, seen, 0))
    ranking[reader.core] = -1
    leading = np.sort(np.argsort(-ranking, kind="stable")[:_LEADING])
    series = np.zeros((len(models), len(leading)))
    for place, part, odds in scans.log_odds(models, leading):
        series[place, part] = expit(odds)
    means[leading], errors[leading] = series.mean(axis=0), standard_error(series.reshape(len(chains), count, -1))
    return np.array([means, errors])


def _shortened(reader: _Models, chains: list[Tree], n_draws: int | None) -> list[Tree]:
    """With so few top models and stored draws that the outer terms in them can be held."""
    scores, records = (np.concatenate([chain[name] for chain in chains]) for name in ("top_scores", "top_models"))
    order = np.argsort(-scores, kind="stable")
    rows, terms = reader.outer(records[order])
    arrivals = np.sort(rows[np.unique(terms, return_index=True)[1]])
    lowest = scores[order[arrivals[_MOST_IN_TOP]]] if len(arrivals) > _MOST_IN_TOP else -np.inf
    room, length = _MOST_IN_DRAWS if n_draws is None else limits.MAX_COLUMNS // 4, len(chains[0]["draws"])
    longest = max(length // 10, 1)
    stride = min(max(len(chains) * length // (_STORED if n_draws is None else max(n_draws, 1)), 1), longest)
    while stride < longest and len(reader.outer_terms([chain["draws"][::stride] for chain in chains])) > room:
        stride += 1 + stride // 8
    short = []
    for chain in chains:
        count = max(int((chain["top_scores"] > lowest).sum()), 1)
        top = {name: chain[name][:count] for name in ("top_scores", "top_models", "visits")}
        drawn = {name: chain[name][::stride] for name in ("draws", "draw_values")}
        short.append(chain | top | drawn | {"stride": chain["stride"] * stride})
    return short


def _batch_sums(reader: _Models, chains: list[Tree], terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of those terms in the chains' draws, and the batches' sizes."""
    length = len(chains[0]["draws"])
    batch = np.arange(length) * min(_BATCHES, length) // length
    sums = np.zeros((len(chains), batch[-1] + 1, len(terms)))
    for own, chain in zip(sums, chains, strict=True):
        rows, places = reader.places(terms, chain["draws"])
        np.add.at(own, (batch[rows], places), 1)
    return sums, np.tile(np.bincount(batch).astype(float), (len(chains), 1))


def _joint(reader: _Models, drawn: np.ndarray, held: np.ndarray) -> np.ndarray:
    rows, places = reader.places(held, drawn)
    included = coo_array((np.ones(len(rows)), (rows, places)), (len(drawn), len(held))).tocsr()
    return (included.T @ included).toarray() / len(drawn)


def _check_room(found: Estimates, chains: list[Tree], most: int | None) -> None:
    if most is not None and found.arrays["dimension"][most] > 1e-4:
        cure = "No flag allows larger ones."
        if most < limits.MAX_WIDE_SIZE:
            cure = f"Give --max-size {min(2 * most, limits.MAX_WIDE_SIZE)} to see."
        found.unsettle(
            f"Models reach the limit of {most} terms, and the data may want more. {cure} "
            "A sparser --model-prior helps only if most of those terms are noise."
        )
    elif any(chain["outer"]["refused"] for chain in chains):
        found.unsettle(
            "Models hold more weak terms than there was room for, so they may be too small. Give a sparser "
            "--model-prior, or a smaller --max-size."
        )


class Whole(NamedTuple):
    """What the analysis knows of all the columns."""

    study_of: Callable[[np.ndarray], Study]
    scans: Scans
    copies: np.ndarray
    chances: np.ndarray  # as they seemed before the run
    most: int | None  # the size at which models stop, unless the user set it


def wide_estimates(whole: Whole, chains: list[Tree], job: Sampling, top: int, n_draws: int | None) -> Estimates:
    assert job.outer is not None
    core, reader, sizes = job.outer.core, _Models(job.outer.core), batch_sums(chains, "sizes")
    modes = pooled_modes(chains) if job.recipes[0].tempering else job.context().modes
    inner, by_chain = judge(chains, modes), batch_sums(chains, "conditional").sum(axis=1) / sizes[0].sum()
    drawn, everything = np.concatenate([chain["draws"] for chain in chains]), np.arange(len(whole.copies))
    seen = np.bincount(reader.outer(drawn)[1], minlength=len(everything)) / len(drawn)
    means, errors = _conditionals(whole.scans, reader, chains, seen)
    missed = falls_short(seen * len(drawn), (means - 2 * errors) * len(drawn), len(drawn))
    # The choice of estimator must not follow the frequency, or the sum over many terms would be biased.
    counted = (whole.chances > _NOTABLE) | (means > _COUNTED)
    chances = np.where(counted, seen, means)
    chances[core] = by_chain.mean(axis=0)
    chances = pooled(chances, whole.copies)

    short, ranking = _shortened(reader, chains, n_draws), np.maximum.reduce([chances, seen, means * missed])
    ranking[core] = 0
    notable = np.argsort(-ranking, kind="stable")[: min((ranking > _NOTABLE).sum(), _MOST_NOTABLE)]
    used = reader.outer_terms([chain[name] for chain in short for name in ("draws", "top_models")])
    held, is_small = np.unique(np.concatenate([core, notable, used])), len(everything) <= limits.MAX_COLUMNS
    tracked = np.union1d(held, everything[(counted & (seen > 0)) | is_small])
    sums, counts = _batch_sums(reader, chains, tracked)
    parts = indicators(sums, counts)
    for ours, theirs in zip(parts, inner, strict=False):
        ours[np.searchsorted(tracked, core)] = theirs
    errors = np.where(counted, 0, np.hypot(errors, _GUIDE_ERROR * means * (job.problem.is_surrogate)))
    errors[tracked] = np.maximum(errors[tracked], parts[1] * counted[tracked])
    errors = np.maximum(
        errors, np.abs(seen - means) / 3 * (np.where(counted, means, seen) > np.maximum(chances, _NOTABLE))
    )
    errors[core], missed[core] = inner.inclusion_error, inner.missed
    errors = np.maximum(pooled(errors, whole.copies), 1 / sizes.sum())

    study, places = whole.study_of(held), np.searchsorted(tracked, held)
    own = sums.sum(axis=1)[:, places] / counts[0].sum()
    own[:, np.searchsorted(held, core)] = by_chain
    for chain in short:
        chain |= {name: reader.packed(held, chain[name]) for name in ("draws", "top_models")}
        chain["renormalised"] = renormalised(study.problem, chain["top_models"], chain["top_scores"], False, False)
    verdict = Verdict._make([*(part[places] for part in parts), errors[held], missed[held], inner.round_trips])
    modes = modes._replace(models=reader.packed(held, modes.models))
    found = sample_estimates(
        study, short, job, top, Marginals(chances[held], own, _joint(reader, drawn, held), verdict, modes)
    )
    found.candidate_arrays |= {"inclusion": chances.clip(0, 1), "inclusion_se": errors}
    if is_small:
        names = ("frequency", "frequency_mcse", "ess", "r_hat")
        found.candidate_arrays |= dict(zip(names, parts, strict=False))
        found.candidate_arrays["frequency_se"] = paper_error(parts[0], sizes.sum())
    if study.whole is not None and "coefficient_se" in found.arrays:
        known = Embedding.among_candidates(study.design).spread(found.arrays["coefficient_se"], ("coefficient",), -1)
        unseen = unseen_effects(found, study.whole.design) / found.arrays["draw_log10_score"].size
        found.candidate_arrays["coefficient_se"] = np.where(known < 0, unseen, known)
    _check_room(found, chains, whole.most)
    return found
