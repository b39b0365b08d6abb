"""A fingerprint: a SHA-256 digest of the numbers that a design uses.

It shows whether a checkpoint, a shard or another result is about the same data, and whether a file changed between two
passes. The same numbers give the same digest in every file format. Released files hold digests, so nothing that is
hashed here may change.
"""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import astuple

import numpy as np

from mpibvs.data.formulas.transforms import INPUTS, evaluate, substitute, walk
from mpibvs.data.formulas.variables import Product, Variable
from mpibvs.data.tables.complete_rows import Block


class Fingerprint:
    """Hashes each input column, then the way the terms are made from them.

    Transformed values are left out, since the last bit of a logarithm may differ between the nodes of a cluster.
    So are names and the spelling of levels.
    """

    def __init__(self, variables: Sequence[Variable]) -> None:
        self._hashes = {source: hashlib.sha256() for variable in variables for source in self._inputs(variable)}
        self._frequencies = hashlib.sha256()
        self._has_frequencies = False

    @staticmethod
    def _inputs(variable: Variable) -> list[Variable]:
        """What is hashed for a variable: a factor itself, or else the columns that its expression reads."""
        if variable.factor:
            return [variable]
        return [Variable(node[1], node) for node in walk(variable.tree) if node[0] in INPUTS]

    def add(self, block: Block) -> None:
        for source, digest in self._hashes.items():
            if source.factor:
                values = source.codes(block.columns, block.locate)
            else:
                values = evaluate(source.tree, block.columns)
            values = np.where(np.isnan(values), np.nan, values)  # R's NA and other NaNs have different bits
            digest.update((values + 0.0).astype("<f8", copy=False).tobytes())  # adding zero turns -0 into 0
        if block.frequencies is not None:
            self._frequencies.update(block.frequencies.astype("<f8").tobytes())
            self._has_frequencies = True

    def _describe(self, variable: Variable) -> object:
        """Its expression and its coding, with the digest of each input in place of a name."""
        described: list[object]
        if variable.factor:
            described = [self._hashes[variable].hexdigest(), variable.sum_coded]
            if variable.indicators:
                described.append("indicators")
            return described
        digests = {source.tree: ("column", self._hashes[source].hexdigest()) for source in self._inputs(variable)}
        described = [substitute(variable.tree, digests), variable.degree]
        if variable.spline:
            described.append(astuple(variable.spline))
        return described

    def digest(self, *term_lists: Sequence[Product], layout: Sequence[object] = ()) -> str:
        """The digest of some lists of terms. `layout` has the columns that are left out, and the groups."""
        described: list[object] = [
            [[self._describe(variable) for variable in term] for term in terms] for terms in term_lists
        ]
        if self._has_frequencies:
            described.append({"frequencies": self._frequencies.hexdigest()})
        return hashlib.sha256(json.dumps([*described, *layout]).encode()).hexdigest()
