"""A bounded sample of the rows, for the checks that need more than cross-products.

It is the whole table unless that is long. It is then some runs of neighbouring rows, spread from the first to the last.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from mpibvs.data.design.design import Rows
from mpibvs.likelihoods.glm.observations import COUNT, NUMBER, OFFSET, TRIALS
from mpibvs.likelihoods.laplace.fitting import DIVERGED
from mpibvs.likelihoods.laplace.surrogate import fit_of, linear_predictor
from mpibvs.likelihoods.study import Study

MOST_ROWS = 20_000  # they show an autocorrelation of 0.03, far less than can change an answer
_MOST_CELLS = 2_000_000  # of the reference model's columns, which bounds the time of their least squares
_RUNS = 100
_MOST_CANDIDATES = 64  # columns that are kept beside the reference model's
_LEAST_VARIANCE = 1e-8  # of a count. A row with less is fitted perfectly, and has no residual to speak of


@dataclass(frozen=True)
class RowSample:
    """A weighted linear regression. For a response that is not normal, it is the last step of the reference's fit."""

    rows: np.ndarray  # the numbers by which the user finds them. One with a frequency comes once for each copy
    response: np.ndarray  # as observed; for counts, per trial or unit of exposure
    working_response: np.ndarray
    weights: np.ndarray
    model_columns: np.ndarray  # [column, row] of --always and of the reference model
    n_always: int  # of those columns, which come first
    columns: dict[str, np.ndarray]  # some of the design's, by name
    log_times: np.ndarray | None = None  # the offsets, if each row has one event at most: the end of its time at risk


def _spread_runs(n_rows: int, most: int) -> np.ndarray:
    """The places of the sampled rows, among those that are used."""
    if n_rows <= most:
        return np.arange(n_rows)
    length = most // _RUNS
    starts = np.linspace(0, n_rows - length, _RUNS).astype(int)
    return np.unique(starts[:, None] + np.arange(length))


def _copies(frequencies: np.ndarray, most: int) -> np.ndarray:
    """The place of each row, as many times as it stands for; or of a random `most` of all those."""
    counts = frequencies.astype(np.int64)
    if counts.sum() > most:
        counts = np.random.default_rng(0).binomial(counts, most / counts.sum())
    return np.repeat(np.arange(len(counts)), counts)


class _Choice:
    """Which rows and columns are kept. The columns are places in `Design.means`."""

    def __init__(self, study: Study, reference: np.ndarray) -> None:
        design, problem = study.design, study.problem
        self.n_always = n_always = len(design.always_columns)
        self.of_model = np.append(np.arange(n_always), n_always + np.flatnonzero(reference[problem.owner]))

        correlations = np.abs(problem.vectors[:-1] @ problem.vectors[-1])
        leading = n_always + np.argsort(-correlations, kind="stable")[:_MOST_CANDIDATES]
        self.named = np.union1d(leading, np.arange(min(n_always, _MOST_CANDIDATES)))
        names = [*design.always_columns, *design.columns]
        self.names = [names[column] for column in self.named]

        self.most_rows = max(min(MOST_ROWS, _MOST_CELLS // (len(self.of_model) + 1)), _RUNS)
        self.places = _spread_runs(design.n_table_rows, self.most_rows)


class NormalRowSampler:
    """Takes its rows from a pass over the table, which may be one that is made for another purpose."""

    def __init__(self, study: Study, reference: np.ndarray) -> None:
        self._choice = _Choice(study, reference)
        self._parts: list[np.ndarray] = []

    def watching(self, blocks: Iterable[Rows]) -> Iterator[Rows]:
        """The same blocks."""
        choice = self._choice
        lines = [*choice.of_model, *choice.named, -1]
        start = 0
        for block in blocks:
            stop = start + len(block.rows)
            kept = choice.places[slice(*np.searchsorted(choice.places, [start, stop]))] - start
            ones = np.ones(len(kept))
            weights = ones if block.weights is None else block.weights[kept]
            frequencies = ones if block.frequencies is None else block.frequencies[kept]
            self._parts.append(np.vstack([block.values[np.ix_(lines, kept)], weights, block.rows[kept], frequencies]))
            start = stop
            yield block

    def sample(self) -> RowSample:
        """Once the pass is over."""
        choice = self._choice
        values = np.hstack(self._parts)
        values = values[:-1, _copies(values[-1], choice.most_rows)]
        n_model = len(choice.of_model)
        *named, response, weights, rows = values[n_model:]
        columns = dict(zip(choice.names, named, strict=True))
        return RowSample(rows.astype(np.int64), response, response, weights, values[:n_model], choice.n_always, columns)


def sample_of_counts(study: Study, reference: np.ndarray) -> RowSample | None:
    """For a binomial or Poisson response, whose rows are in memory. None if the reference model cannot be fitted."""
    design, likelihood = study.design, study.problem.likelihood
    assert likelihood is not None
    fit = fit_of(study.problem, reference)
    if fit.status == DIVERGED:
        return None
    observed = likelihood.observed
    eta = linear_predictor(likelihood, fit.lines, fit.shape.estimate)
    variances = observed.variances(eta)

    choice = _Choice(study, reference)
    kept = choice.places[variances[choice.places] > _LEAST_VARIANCE]
    kept = kept[_copies(observed.frequencies[kept], choice.most_rows)]
    offsets = observed.line(OFFSET)[kept]
    is_time_to_event = observed.offset is not None and observed.line(COUNT).max() <= 1

    def in_own_units(columns: np.ndarray) -> np.ndarray:
        standardised = observed.values.array[np.ix_(1 + columns, kept)]
        return design.means[columns, None] + design.spreads[columns, None] * standardised

    return RowSample(
        rows=observed.line(NUMBER)[kept].astype(np.int64),
        response=observed.line(COUNT)[kept] / observed.line(TRIALS)[kept] * np.exp(-offsets),
        working_response=eta[kept] - offsets + observed.residuals(eta)[kept] / variances[kept],
        weights=variances[kept] / observed.frequencies[kept],
        model_columns=in_own_units(choice.of_model),
        n_always=choice.n_always,
        columns=dict(zip(choice.names, in_own_units(choice.named), strict=True)),
        log_times=offsets if is_time_to_event else None,
    )
