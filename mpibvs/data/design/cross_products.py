"""A square root of the centred cross-products, grown a block of rows at a time.

A normal regression needs only the means and X'WX about them, with the response as the last column of X. Forming X'WX
would square the condition number. So a triangle R with R'R = X'WX is n_old instead, and is called the root.
"""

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
        self.varies = np.zeros(n_columns, dtype=bool)  # whether a column has had two different values
        self._first = np.zeros(n_columns)  # the first row
        self._shift = np.zeros(n_columns)
        self._triangle = np.empty((0, n_columns + 1))

    def add(
        self, columns: np.ndarray, weights: np.ndarray | None = None, frequencies: np.ndarray | None = None
    ) -> None:
        """Take in a block, given as [column, row].

        A frequency enters the cross-products as a weight does, and also counts towards `n_rows`.
        """
        if frequencies is not None:
            weights = frequencies if weights is None else weights * frequencies
        n_rows = columns.shape[1]
        if not self.n_rows:
            self._first = columns[:, 0].copy()
            relative = None if weights is None else weights / weights.max()
            self._shift = self._first + np.average(columns - self._first[:, None], axis=1, weights=relative)
        constant = ~self.varies
        self.varies[constant] = (columns[constant] != self._first[constant, None]).any(axis=1)

        # The old triangle and the new rows, transposed, since LAPACK wants each column contiguous.
        n_old = len(self._triangle)
        stacked = np.empty((len(columns) + 1, n_old + n_rows))
        stacked[:, :n_old] = self._triangle.T
        stacked[0, n_old:] = 1
        np.subtract(columns, self._shift[:, None], out=stacked[1:, n_old:])
        if weights is not None:
            stacked[:, n_old:] *= np.sqrt(weights)
        self._triangle = np.asarray(np.linalg.qr(stacked.T, mode="r"))
        self.n_rows += n_rows if frequencies is None else int(frequencies.sum())
        self.weight_sum += n_rows if weights is None else float(weights.sum())

    @property
    def means(self) -> np.ndarray:
        return self._shift + self._triangle[0, 1:] / self._triangle[0, 0]

    @property
    def root(self) -> np.ndarray:
        """R about the means. With frequencies, rows of zeros give it the shape that the repeated rows would."""
        lacking = min(self.n_rows, self._triangle.shape[1]) - len(self._triangle)
        root = self._triangle[1:, 1:]
        return np.pad(root, ((0, lacking), (0, 0))) if lacking else root
