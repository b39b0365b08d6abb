"""A square root of the centred cross-products, grown a block of rows at a time."""

import numpy as np


class RootAccumulator:
    """The triangle R of the Householder QR of sqrt(w) [1, X - shift].

    Stacking R on the next block and factoring again gives the R of all rows so far. Its first row holds the means
    and the rest is the root about them. Householder QR is accurate column by column, so scales do not matter; the
    shift, the first block's mean, keeps an offset such as 1e9 from using up the digits.
    """

    def __init__(self, n_columns: int) -> None:
        self.n_rows = 0
        self.weight_sum = 0.0
        self.varies = np.zeros(n_columns, dtype=bool)
        self._first = self._shift = np.zeros(n_columns)
        self._triangle = np.empty((0, n_columns + 1))

    def add(
        self, columns: np.ndarray, weights: np.ndarray | None = None, frequencies: np.ndarray | None = None
    ) -> None:
        """Take in a block that has one column of the table in each of its rows.

        A frequency enters the cross-products as a weight does, and also counts towards `n_rows`.
        """
        if frequencies is not None:
            weights = frequencies if weights is None else weights * frequencies
        n_rows, kept = columns.shape[1], len(self._triangle)
        if not self.n_rows:
            self._first = columns[:, 0].copy()
            relative = None if weights is None else weights / weights.max()
            self._shift = self._first + np.average(columns - self._first[:, None], axis=1, weights=relative)
        still = ~self.varies
        self.varies[still] = (columns[still] != self._first[still, None]).any(axis=1)
        stacked = np.empty((len(columns) + 1, kept + n_rows))
        stacked[:, :kept] = self._triangle.T
        stacked[0, kept:] = 1
        np.subtract(columns, self._shift[:, None], out=stacked[1:, kept:])
        if weights is not None:
            stacked[:, kept:] *= np.sqrt(weights)
        self._triangle = np.asarray(np.linalg.qr(stacked.T, mode="r"))
        self.n_rows += n_rows if frequencies is None else int(frequencies.sum())
        self.weight_sum += n_rows if weights is None else float(weights.sum())

    @property
    def means(self) -> np.ndarray:
        return self._shift + self._triangle[0, 1:] / self._triangle[0, 0]

    @property
    def root(self) -> np.ndarray:
        """It has the shape that the repeated rows would give it. Their copies add only rows of zeros."""
        lacking = min(self.n_rows, self._triangle.shape[1]) - len(self._triangle)
        root = self._triangle[1:, 1:]
        return np.pad(root, ((0, lacking), (0, 0))) if lacking else root
