"""Contiguous ranges of model indices, cut into parts with about equally many allowed models.

This is how an enumeration is divided into shards. A model's index is its inclusion vector read as a binary number.
Under a limit on size most indices are not allowed, so a range is cut by counting those that are, and is then turned
into nodes of the model tree for the walk.
"""

import math
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

from mpibvs.model.nodes import Node


@lru_cache(maxsize=2**16)
def subsets(terms: int, most: int) -> int:
    """How many subsets of so many terms have at most `most` of them."""
    return 1 << terms if most >= terms else sum(math.comb(terms, size) for size in range(most + 1))


class Indexing(NamedTuple):
    """An index has one binary digit a term, the first term's being the highest.

    Cuts fall on multiples of 2^block_bits. No subtree that the cube kernel takes whole spans one, so the posterior
    draws are the same however the work is cut.
    """

    n_terms: int
    max_size: int
    block_bits: int

    def before(self, index: int) -> int:
        """How many models below `index` have at most `max_size` terms."""
        count = 0
        most = self.max_size
        while index and most >= 0:
            place = index.bit_length() - 1
            count += subsets(place, most)
            index = index ^ 1 << place
            most -= 1
        return count

    def _index_of(self, count: int) -> int:
        """The allowed index that has `count` allowed ones below it."""
        index = 0
        most = self.max_size
        for place in reversed(range(self.n_terms)):
            without = subsets(place, most)
            if count >= without:
                index |= 1 << place
                count -= without
                most -= 1
        return index

    def cut(self, start: int, stop: int, part: int, parts: int) -> int:
        """Where part number `part` of the range begins."""
        if part == 0:
            return start
        if part == parts:
            return stop
        low = self.before(start)
        high = self.before(stop)
        index = self._index_of(low + (high - low) * part // parts)
        block = 1 << self.block_bits
        rounded = (index + block // 2) // block * block
        return min(max(start, rounded), stop)

    def split(self, start: int, stop: int, parts: int) -> list[tuple[int, int]]:
        """Some parts are empty where there are too few blocks."""
        return list(pairwise(self.cut(start, stop, part, parts) for part in range(parts + 1)))

    def nodes(self, start: int, stop: int) -> list[Node]:
        """The subtrees that make up a range, but for those with too many terms."""
        nodes = []
        n_terms = self.n_terms
        while start < stop:
            # The largest subtree that begins here is limited by the trailing zeros of `start`, and by the range.
            trailing_zeros = (start & -start).bit_length() - 1 if start else n_terms
            bits = min(trailing_zeros, (stop - start).bit_length() - 1)
            if start.bit_count() <= self.max_size:
                fixed = int(format(start, f"0{n_terms}b")[::-1], 2)  # in a node, the first term is the lowest bit
                free = ((1 << bits) - 1) << (n_terms - bits)
                nodes.append(Node(fixed, free, self.max_size - start.bit_count()))
            start += 1 << bits
        return nodes
