"""What a normal response takes from one more pass over the table: its residuals, and a sample of its rows."""

from collections import deque
from collections.abc import Iterable, Iterator

import numpy as np

from mpibvs.data.design.design import Design, Rows
from mpibvs.likelihoods.posterior import ResidualBlock
from mpibvs.likelihoods.row_sample import RowSample, RowSampler
from mpibvs.likelihoods.study import Study


def residual_blocks(design: Design, slopes: np.ndarray, blocks: Iterable[Rows]) -> Iterator[ResidualBlock]:
    """A residual is multiplied by the square root of its row's weight, so that all have one variance."""
    for block in blocks:
        centred = block.values - design.means[:, None]
        fitted = slopes @ centred[:-1]
        residuals = centred[-1] - fitted
        if block.weights is not None:
            residuals = residuals * np.sqrt(block.weights)
        frequencies = np.ones(len(fitted)) if block.frequencies is None else block.frequencies
        yield ResidualBlock(residuals, fitted + design.means[-1], block.values[-1], block.rows, frequencies)


class NormalRowSampler(RowSampler):
    """Keeps its rows as the blocks go by."""

    def __init__(self, study: Study, reference: np.ndarray, blocks: Iterable[Rows]) -> None:
        super().__init__(study, reference, self._watching(blocks))
        self._parts: list[np.ndarray] = []  # each [value, row]: columns, response, weight, row number, frequency

    def _watching(self, blocks: Iterable[Rows]) -> Iterator[Rows]:
        columns = [*self.model_columns, *self.named_columns, -1]
        start = 0
        for block in blocks:
            stop = start + len(block.rows)
            first, last = np.searchsorted(self.places, [start, stop])
            kept = self.places[first:last] - start
            ones = np.ones(len(kept))
            weights = ones if block.weights is None else block.weights[kept]
            frequencies = ones if block.frequencies is None else block.frequencies[kept]
            self._parts.append(np.vstack([block.values[np.ix_(columns, kept)], weights, block.rows[kept], frequencies]))
            start = stop
            yield block

    def sample(self) -> RowSample:
        deque(self.blocks, maxlen=0)  # finish the pass, if no one else has made it
        values = np.hstack(self._parts)
        values = values[:-1, self.copies(values[-1])]
        n_model = len(self.model_columns)
        *named, response, weights, rows = values[n_model:]
        columns = dict(zip(self.names, named, strict=True))
        return RowSample(rows.astype(np.int64), response, response, weights, values[:n_model], self.n_always, columns)
