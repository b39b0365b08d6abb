"""Contiguous ranges of model indices, cut into parts with about equally many allowed models."""

import math
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

from mpibvs.model.nodes import Node


@lru_cache(maxsize=2**16)
def subsets(terms: int, most: int) -> int:
    return 1 << terms if most >= terms else sum(math.comb(terms, size) for size in range(most + 1))


class Indexing(NamedTuple):
    """An index has one binary digit a term, the first term's being the highest.

    Cuts fall on multiples of 2^block_bits. No cube spans one, so the draws are the same however work is cut.
    """

    n_terms: int
    max_size: int
    block_bits: int

    def before(self, index: int) -> int:
        """How many models below `index` have at most `max_size` terms."""
        count, most = 0, self.max_size
        while index and most >= 0:
            place = index.bit_length() - 1
            count += subsets(place, most)
            index, most = index ^ 1 << place, most - 1
        return count

    def _index_of(self, rank: int) -> int:
        index, most = 0, self.max_size
        for place in reversed(range(self.n_terms)):
            if rank >= (skipped := subsets(place, most)):
                index, rank, most = index | 1 << place, rank - skipped, most - 1
        return index

    def cut(self, start: int, stop: int, part: int, parts: int) -> int:
        """Where part number `part` of the range begins."""
        if part in (0, parts):
            return stop if part else start
        low, high = self.before(start), self.before(stop)
        index = self._index_of(low + (high - low) * part // parts)
        return min(max(start, (index + (1 << self.block_bits >> 1)) >> self.block_bits << self.block_bits), stop)

    def split(self, start: int, stop: int, parts: int) -> list[tuple[int, int]]:
        """Some parts are empty where there are too few blocks."""
        return list(pairwise(self.cut(start, stop, part, parts) for part in range(parts + 1)))

    def nodes(self, start: int, stop: int) -> list[Node]:
        """The subtrees that make up a range, but for those with too many terms."""
        nodes, n_terms = [], self.n_terms
        while start < stop:
            bits = min((start & -start).bit_length() - 1 if start else n_terms, (stop - start).bit_length() - 1)
            if start.bit_count() <= self.max_size:
                fixed = int(format(start, f"0{n_terms}b")[::-1], 2)
                nodes.append(Node(fixed, (1 << bits) - 1 << n_terms - bits, self.max_size - start.bit_count()))
            start += 1 << bits
        return nodes
