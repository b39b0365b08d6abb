"""Estimates from the chains of a wide table.

The chains give the core's terms. An outer term's inclusion is the mean of its conditional probability at some of the
draws: a few for every column, and many for the most probable. Those draws may miss a rare state in which it matters, so
a term that is common enough to count has its frequency instead, and the two check each other.

The result holds in full only the core and the outer terms that its stored models use.
"""

from collections.abc import Callable

import numpy as np
from scipy.sparse import coo_array
from scipy.special import expit

from mpibvs import limits
from mpibvs.design.copies import pooled
from mpibvs.engine import Tree
from mpibvs.model.bitsets import n_words, pack, unpack
from mpibvs.model.projection import Scans
from mpibvs.results.estimates import Estimates
from mpibvs.results.from_replicates import Marginals, sample_estimates
from mpibvs.results.subject import Subject
from mpibvs.samplers.diagnostics import standard_error
from mpibvs.samplers.job import Sampling
from mpibvs.samplers.sampler import renormalised
from mpibvs.samplers.verdict import Verdict, batch_sums, falls_short, indicators, judge, pooled_modes

_FEW_DRAWS, _MANY_DRAWS, _MOST_CHAINS, _LEADING = 32, 512, 64, 1000
_NOTABLE = 5e-4  # an outer term this probable is held whatever models are stored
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

    def over(self, held: np.ndarray, records: np.ndarray) -> np.ndarray:
        """As rows of booleans, without the terms that are not held."""
        included, (rows, terms) = np.zeros((len(records), len(held)), bool), self.outer(records)
        included[:, np.searchsorted(held, self.core)] = unpack(records, len(self.core))
        known = np.isin(terms, held)
        included[rows[known], np.searchsorted(held, terms[known])] = True
        return included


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


def _frequencies(reader: _Models, chains: list[Tree], held: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Of the held terms in all the chains' draws: sums by batch, the batches' sizes, and the share of each pair."""
    length = len(chains[0]["draws"])
    batch = np.arange(length) * min(_BATCHES, length) // length
    sums, pairs = np.zeros((len(chains), batch[-1] + 1, len(held))), coo_array((len(held), len(held)))
    for own, chain in zip(sums, chains, strict=True):
        rows, terms = np.nonzero(reader.over(held, chain["draws"]))
        np.add.at(own, (batch[rows], terms), 1)
        included = coo_array((np.ones(len(rows)), (rows, terms)), (length, len(held))).tocsr()
        pairs = pairs + included.T @ included
    sizes = np.tile(np.bincount(batch).astype(float), (len(chains), 1))
    return sums, sizes, pairs.toarray() / sizes.sum()


def _check_room(found: Estimates, chains: list[Tree], most: int | None) -> None:
    if most is not None and found.arrays["dimension"][most] > 1e-4:
        more = f"Raise --max-size, up to {limits.MAX_WIDE_SIZE}, or give" if most < limits.MAX_WIDE_SIZE else "Give"
        found.unsettle(
            f"Models reach the limit of {most} terms, and the data may want more. {more} a sparser --model-prior."
        )
    elif any(chain["outer"]["refused"] for chain in chains):
        found.unsettle(
            "Models hold more weak terms than there was room for, so they may be too small. Give a sparser "
            "--model-prior, or set --max-size."
        )


def wide_estimates(
    subject_of: Callable[[np.ndarray], Subject],
    scans: Scans,
    copies: np.ndarray,
    chains: list[Tree],
    job: Sampling,
    top: int,
    n_draws: int | None,
    most: int | None,
) -> Estimates:
    """`most` is the size at which models stop, unless the user set it."""
    assert job.outer is not None
    core, reader, sizes = job.outer.core, _Models(job.outer.core), batch_sums(chains, "sizes")
    modes = pooled_modes(chains) if job.recipes[0].tempering else job.context().modes
    inner, by_chain = judge(chains, modes), batch_sums(chains, "conditional").sum(axis=1) / sizes[0].sum()
    drawn = np.concatenate([chain["draws"] for chain in chains])
    seen = np.bincount(reader.outer(drawn)[1], minlength=len(copies)) / len(drawn)
    chances, errors = estimates = _conditionals(scans, reader, chains, seen)
    missed = falls_short(seen * len(drawn), (chances - 2 * errors) * len(drawn), len(drawn))
    chances[core], errors[core], missed[core] = by_chain.mean(axis=0), inner.inclusion_error, False

    short, ranking = _shortened(reader, chains, n_draws), np.maximum(pooled(chances, copies), seen)
    ranking[core] = 0
    notable = np.argsort(-ranking, kind="stable")[: min((ranking > _NOTABLE).sum(), _MOST_NOTABLE)]
    used = reader.outer_terms([chain[name] for chain in short for name in ("draws", "top_models")])
    held = np.unique(np.concatenate([core, notable, used]))
    subject, inside = subject_of(held), np.searchsorted(held, core)
    sums, counts, joint = _frequencies(reader, chains, held)
    verdict = Verdict(*indicators(sums, counts), errors[held], missed[held], inner.round_trips)
    for ours, theirs in zip(verdict[:-1], inner[:-1], strict=True):
        ours[inside] = theirs
    if job.problem.likelihood is not None:
        outside = ~np.isin(np.arange(len(copies)), core)
        errors[outside] = np.hypot(errors, _GUIDE_ERROR * chances)[outside]
    frequency, error = (part[np.searchsorted(held, notable)] for part in (verdict.frequency, verdict.frequency_error))
    chances[notable], errors[notable] = frequency, np.maximum(error, np.abs(frequency - chances[notable]) / 3)
    chances, errors = pooled(estimates, copies)
    errors = np.maximum(errors, 1 / sizes.sum())
    own = sums.sum(axis=1) / counts[0].sum()
    own[:, inside] = by_chain
    for chain in short:
        chain |= {name: pack(reader.over(held, chain[name])) for name in ("draws", "top_models")}
        chain["renormalised"] = renormalised(subject.problem, chain["top_models"], chain["top_scores"], False, False)
    modes = modes._replace(models=pack(reader.over(held, modes.models)))
    marginals = Marginals(chances[held], own, joint, verdict._replace(inclusion_error=errors[held]), modes)
    found = sample_estimates(subject, short, job, top, marginals)
    found.arrays |= {"candidate_inclusion": chances.clip(0, 1), "candidate_inclusion_se": errors}
    _check_room(found, chains, most)
    return found
