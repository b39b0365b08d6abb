"""`merge`: the shards of one enumeration to its result. The table is not read again."""

import os
from collections.abc import Iterable

from mpibvs.checks.model_prior import size_limit_caution
from mpibvs.commands.assumptions import as_cautions
from mpibvs.engines.enumeration.tally import Tally
from mpibvs.errors import InputError
from mpibvs.likelihoods.study import require_same
from mpibvs.notes import as_facts, from_facts
from mpibvs.results.estimators.from_tally import exact_estimates
from mpibvs.results.record import Record
from mpibvs.results.residuals import add_residuals
from mpibvs.results.stored.files import load
from mpibvs.storage import unflatten


def _spans(numbers: list[int]) -> str:
    """As SLURM's --array takes them: 1,4-6."""
    present = set(numbers)
    starts, ends = ([number for number in numbers if number + step not in present] for step in (-1, 1))
    return ",".join(str(start) if start == end else f"{start}-{end}" for start, end in zip(starts, ends, strict=True))


def merge_shards(shards: Iterable[Record | str | os.PathLike[str]]) -> Record:
    """Files are read one at a time, so memory does not grow with their number."""
    first: Record | None = None
    names: dict[int, str] = {}
    seconds, ranks = 0.0, 0
    for index, given in enumerate(shards):
        shard, name = (given, f"item {index}") if isinstance(given, Record) else (load(given), f"'{given}'")
        if shard.kind != "shard":
            raise InputError(
                f"{name} is a result of `{shard.kind}` and not a shard. Give only files made with --shard."
            )
        part = Tally.from_tree(unflatten(shard.facts["tally"], shard.held_arrays.__getitem__))
        if first is None:
            first, tally = shard, part
        else:
            ours, theirs = (one.study.identity() | one.facts["identity"] for one in (first, shard))
            require_same(
                ours,
                theirs,
                f"The shard {name}",
                f"Leave it out, or run it again as {names[first.facts['shard']]} was.",
            )
            tally = tally.merge(part)
        if (number := shard.facts["shard"]) in names:
            raise InputError(f"Shard {number} is repeated: {names[number]} and {name}. Give each part once.")
        names[number] = name
        seconds, ranks = seconds + shard.facts["run"]["seconds"], max(ranks, shard.facts["run"]["ranks"])
    if first is None:
        raise InputError("There is nothing to merge. Give the files made with --shard.")
    if missing := [number for number in range(first.facts["shards"]) if number not in names]:
        raise InputError(
            f"Shards are missing: {_spans(missing)} of 0 to {first.facts['shards'] - 1}. Run those, and merge again."
        )
    identity = first.facts["identity"]
    found = exact_estimates(first.study, tally, identity["order of terms"], identity["top"])
    found.add_unbounded()
    add_residuals(found, None)
    binding = size_limit_caution(first.study, first.settings.get("max_size"), found.arrays)
    notes = from_facts(first.facts) + found.notes + as_cautions({"model_prior": binding})
    run = {"ranks": ranks, "seconds": seconds, "work": tally.n_models, "unit": "models", "shards": len(names)}
    return found.record("exact", {"settings": first.settings, **as_facts(notes), "run": run})
