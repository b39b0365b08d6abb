"""A digest of the numbers that a design uses."""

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
        inputs = {variable: self._inputs(variable) for variable in variables}
        self._hashes = {source: hashlib.sha256() for sources in inputs.values() for source in sources}
        self._frequencies = hashlib.sha256()
        self._has_frequencies = False

    @staticmethod
    def _inputs(variable: Variable) -> list[Variable]:
        if variable.factor:
            return [variable]
        return [Variable(node[1], node) for node in walk(variable.tree) if node[0] in INPUTS]

    def add(self, block: Block) -> None:
        for source, digest in self._hashes.items():
            values = (
                source.codes(block.columns, block.locate) if source.factor else evaluate(source.tree, block.columns)
            )
            values = np.where(np.isnan(values), np.nan, values)  # R's NA and other NaNs have different bits
            digest.update((values + 0.0).astype("<f8", copy=False).tobytes())  # adding zero turns -0 into 0
        if block.frequencies is not None:
            self._frequencies.update(block.frequencies.astype("<f8").tobytes())
            self._has_frequencies = True

    def _describe(self, variable: Variable) -> object:
        if variable.factor:
            return [self._hashes[variable].hexdigest(), variable.sum_coded, *["indicators"] * variable.indicators]
        digests = {source.tree: ("column", self._hashes[source].hexdigest()) for source in self._inputs(variable)}
        return [
            substitute(variable.tree, digests),
            variable.degree,
            *([astuple(variable.spline)] if variable.spline else []),
        ]

    def digest(self, *groups: Sequence[Product], layout: Sequence[object] = ()) -> str:
        """`layout` has the columns that are left out, and the terms that are joined."""
        described: list[object] = [
            [[self._describe(variable) for variable in term] for term in group] for group in groups
        ]
        if self._has_frequencies:
            described.append({"frequencies": self._frequencies.hexdigest()})
        return hashlib.sha256(json.dumps([*described, *layout]).encode()).hexdigest()
