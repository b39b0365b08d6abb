"""A bounded sample of the rows, for the checks on the assumptions that need more than cross-products.

It is the whole table unless that is long. It is then some runs of neighbouring rows, spread from the first to the last,
so that a correlation between neighbours still shows. Each likelihood turns those rows into a weighted linear
regression, which is all that the checks know. The *reference* model is a good one, whose residuals they look at.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from mpibvs.data.design.design import Rows
from mpibvs.likelihoods.study import Study

MOST_ROWS = 20_000  # they show an autocorrelation of 0.03, far less than can change an answer
_MOST_CELLS = 2_000_000  # of the reference model's columns, which bounds the time of their least squares
_RUNS = 100  # enough to cover the table, while each still has 200 neighbours
_MOST_CANDIDATES = 64  # columns that are kept beside the reference model's, since the checks try each in turn


@dataclass(frozen=True)
class RowSample:
    """A weighted linear regression. For a GLM it is the last step of the reference model's fit."""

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


class RowSampler(ABC):
    """Chooses the rows and columns. A likelihood's subclass fetches their values.

    Whoever else needs a pass over the table takes it from `blocks`, so that one pass serves both.
    """

    def __init__(self, study: Study, reference: np.ndarray, blocks: Iterable[Rows]) -> None:
        design, problem = study.design, study.problem
        self.blocks = blocks
        self.n_always = n_always = len(design.always_columns)

        # Columns are given as places in `Design.means`.
        self.model_columns = np.append(np.arange(n_always), n_always + np.flatnonzero(reference[problem.owner]))
        correlations = np.abs(problem.vectors[:-1] @ problem.vectors[-1])
        leading = n_always + np.argsort(-correlations, kind="stable")[:_MOST_CANDIDATES]
        self.named_columns = np.union1d(leading, np.arange(min(n_always, _MOST_CANDIDATES)))
        names = [*design.always_columns, *design.columns]
        self.names = [names[column] for column in self.named_columns]

        self.most_rows = max(min(MOST_ROWS, _MOST_CELLS // (len(self.model_columns) + 1)), _RUNS)
        self.places = _spread_runs(design.n_table_rows, self.most_rows)

    def copies(self, frequencies: np.ndarray) -> np.ndarray:
        """The place of each row, as many times as it stands for; or of a random part of all those, if they are many."""
        counts = frequencies.astype(np.int64)
        if counts.sum() > self.most_rows:
            counts = np.random.default_rng(0).binomial(counts, self.most_rows / counts.sum())
        return np.repeat(np.arange(len(counts)), counts)

    @abstractmethod
    def sample(self) -> RowSample | None:
        """None if the reference model cannot be fitted."""
