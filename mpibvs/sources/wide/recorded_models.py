"""The models that the chains of a wide table record, and how they are cut down to what a result can hold.

The *core* is the part of the candidates whose cross-products are kept. A chain records a model as a row of 64-bit
words: first a bit for each term of the core, and then a list of its terms outside the core, each plus one, padded with
zeros. A result instead gives a model a bit for each of its *held terms*, those that it describes in full. So it can
keep only as many draws and best models as use few enough terms between them.
"""

import numpy as np

from mpibvs import limits
from mpibvs.engine import Tree
from mpibvs.model.bitsets import n_words, pack, unpack

# These bound the size of a result, and are round guesses.
_USUAL_DRAWS = 2000  # that are stored, over all the chains, unless the user gives a number
_FEWEST_DRAWS = 10  # of each chain, roughly. The thinning stops there, even if the draws bring in too many terms
_MOST_IN_TOP = 500  # terms outside the core that the best models may bring in
_MOST_IN_DRAWS = 1000  # and that the draws may, unless the user gives their number


class RecordReader:
    """Reads recorded models, which are [model, word]. A term is its place among all the candidates."""

    def __init__(self, core: np.ndarray) -> None:
        self.core = core
        self.n_core_words = n_words(len(core))

    def outside(self, records: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each time that a model has a term outside the core: the model's row, and the term."""
        listed = records[:, self.n_core_words :]
        rows, places = np.nonzero(listed)
        return rows, listed[rows, places].astype(np.int64) - 1

    def used_outside(self, parts: list[np.ndarray]) -> np.ndarray:
        """The terms outside the core that any of these arrays of models has."""
        _, terms = self.outside(np.concatenate(parts))
        return np.unique(terms)

    def terms(self, record: np.ndarray) -> np.ndarray:
        """All those of one model, rising."""
        _, outside = self.outside(record[None])
        return np.union1d(self.core[unpack(record, len(self.core))], outside)

    def places(self, wanted: np.ndarray, records: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each time that a model has one of the `wanted` terms: its row, and the term's place among those.

        `wanted` must be rising, and include the core.
        """
        core_rows, in_core = np.nonzero(unpack(records, len(self.core)))
        outside_rows, outside = self.outside(records)
        is_wanted = np.isin(outside, wanted)
        rows = np.append(core_rows, outside_rows[is_wanted])
        terms = np.append(self.core[in_core], outside[is_wanted])
        return rows, np.searchsorted(wanted, terms)

    def packed(self, held: np.ndarray, records: np.ndarray) -> np.ndarray:
        """The models as a result has them, with a bit for each held term."""
        included = np.zeros((len(records), len(held)), bool)
        included[self.places(held, records)] = True
        return pack(included)


def _first_score_left_out(reader: RecordReader, chains: list[Tree]) -> float:
    """Going down the chains' best models, the score of the first that would bring in too many terms."""
    scores = np.concatenate([chain["top_scores"] for chain in chains])
    records = np.concatenate([chain["top_models"] for chain in chains])
    order = np.argsort(-scores, kind="stable")
    ranks, terms = reader.outside(records[order])
    _, firsts = np.unique(terms, return_index=True)
    arrivals = np.sort(ranks[firsts])  # the rank of the model that brings in each term
    if len(arrivals) <= _MOST_IN_TOP:
        return -np.inf
    return scores[order[arrivals[_MOST_IN_TOP]]]


def _thinning(reader: RecordReader, chains: list[Tree], n_draws: int | None) -> int:
    """The stride that leaves about `n_draws` draws, or a longer one if those would bring in too many terms."""
    if n_draws is None:
        wanted = _USUAL_DRAWS
        room = _MOST_IN_DRAWS
    else:
        wanted = max(n_draws, 1)
        room = limits.MAX_COLUMNS // 4
    length = len(chains[0]["draws"])
    longest = max(length // _FEWEST_DRAWS, 1)
    stride = min(max(len(chains) * length // wanted, 1), longest)
    while stride < longest and len(reader.used_outside([chain["draws"][::stride] for chain in chains])) > room:
        stride += 1 + stride // 8
    return stride


def shortened(reader: RecordReader, chains: list[Tree], n_draws: int | None) -> list[Tree]:
    """The chains with so few best models and draws that a result can hold all the terms in them.

    A chain is a dict of arrays. Its best models come best first, with their scores and their numbers of `visits`.
    `draw_values` has the score and g of each draw.
    """
    left_out = _first_score_left_out(reader, chains)
    stride = _thinning(reader, chains, n_draws)
    short = []
    for chain in chains:
        n_top = max(int((chain["top_scores"] > left_out).sum()), 1)
        top = {name: chain[name][:n_top] for name in ("top_scores", "top_models", "visits")}
        drawn = {name: chain[name][::stride] for name in ("draws", "draw_values")}
        short.append(chain | top | drawn | {"stride": chain["stride"] * stride})
    return short
