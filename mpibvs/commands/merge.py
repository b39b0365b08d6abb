"""`merge`: from the shards of one enumeration to its result. The table is not read again.

A *shard* is the result of `exact --shard I/N`. It holds the *tally* of its part of the models: their raw sums and the
best of them. Tallies add up, and the whole one becomes a result just as it does in `exact`.
"""

import os
from collections.abc import Iterable

from mpibvs.checks.model_prior import size_limit_caution
from mpibvs.commands.assumptions import as_cautions
from mpibvs.engines.enumeration.tally import Tally
from mpibvs.errors import ErrorCode, InputError
from mpibvs.likelihoods.study import require_same
from mpibvs.notes import as_facts, from_facts
from mpibvs.results.estimators.from_tally import exact_estimates
from mpibvs.results.record import Record
from mpibvs.results.residuals import add_residuals
from mpibvs.results.stored.files import load
from mpibvs.storage import unflatten

Given = Record | str | os.PathLike[str]


def _spans(numbers: list[int]) -> str:
    """Ascending numbers as SLURM's --array takes them: 1,4-6."""
    present = set(numbers)
    starts = [number for number in numbers if number - 1 not in present]
    ends = [number for number in numbers if number + 1 not in present]
    return ",".join(str(start) if start == end else f"{start}-{end}" for start, end in zip(starts, ends, strict=True))


def _opened(given: Given, index: int) -> tuple[Record, str]:
    """The shard, and what a message calls it."""
    shard = given if isinstance(given, Record) else load(given)
    name = f"item {index}" if isinstance(given, Record) else f"'{given}'"
    if shard.kind != "shard":
        raise InputError(
            f"{name} is a result of `{shard.kind}` and not a shard. Give only files made with --shard.",
            code=ErrorCode.MISMATCH,
        )
    return shard, name


def _tally_of(shard: Record) -> Tally:
    return Tally.from_tree(unflatten(shard.facts["tally"], shard.held_arrays.__getitem__))


def _identity_of(shard: Record) -> dict[str, object]:
    return shard.study.identity() | shard.facts["identity"]


class _Joined:
    """The shards so far. Only the first is kept whole."""

    def __init__(self, first: Record, name: str) -> None:
        self.first = first
        self.names = {first.facts["shard"]: name}  # by the shards' numbers
        self.tally = _tally_of(first)
        self.seconds = float(first.facts["run"]["seconds"])  # of all together
        self.ranks = first.facts["run"]["ranks"]  # the most that any had

    def add(self, shard: Record, name: str) -> None:
        cure = f"Leave it out, or run it again as {self.names[self.first.facts['shard']]} was."
        require_same(_identity_of(self.first), _identity_of(shard), f"The shard {name}", cure)
        number = shard.facts["shard"]
        if number in self.names:
            raise InputError(
                f"Shard {number} is repeated: {self.names[number]} and {name}. Give each part once.",
                code=ErrorCode.MISMATCH,
            )
        self.names[number] = name
        self.tally = self.tally.merge(_tally_of(shard))
        self.seconds += shard.facts["run"]["seconds"]
        self.ranks = max(self.ranks, shard.facts["run"]["ranks"])

    def check_complete(self) -> None:
        n_shards = self.first.facts["shards"]
        missing = [number for number in range(n_shards) if number not in self.names]
        if missing:
            raise InputError(
                f"Shards are missing: {_spans(missing)} of 0 to {n_shards - 1}. Run those, and merge again.",
                code=ErrorCode.TOO_FEW,
            )

    def result(self) -> Record:
        first = self.first
        identity = first.facts["identity"]
        found = exact_estimates(first.study, self.tally, identity["order of terms"], identity["top"])
        found.add_unbounded()
        add_residuals(found, None)
        size_limit = size_limit_caution(first.study, first.settings.get("max_size"), found.arrays)
        notes = from_facts(first.facts) + found.notes + as_cautions({"model_prior": size_limit})
        run = {
            "ranks": self.ranks,
            "seconds": self.seconds,
            "work": self.tally.n_models,
            "unit": "models",
            "shards": len(self.names),
        }
        return found.record("exact", {"settings": first.settings, **as_facts(notes), "run": run})


def merge_shards(shards: Iterable[Given]) -> Record:
    """Join results or files. Files are read one at a time, so memory does not grow with their number."""
    opened = (_opened(given, index) for index, given in enumerate(shards))
    first = next(opened, None)
    if first is None:
        raise InputError("There is nothing to merge. Give the files made with --shard.", code=ErrorCode.TOO_FEW)
    joined = _Joined(*first)
    for shard, name in opened:
        joined.add(shard, name)
    joined.check_complete()
    return joined.result()
