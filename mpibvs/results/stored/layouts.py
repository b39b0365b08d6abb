"""A record's arrays as result files have them, and back. Only this module knows that files have three layouts.

In memory every record has `held_arrays`, and `candidate_arrays` for the few numbers that it has of terms that it does
not hold. The released layouts of a file are:

- An ordinary table: the held arrays, which are over all the terms.
- A wide table of up to 10,000 candidates: every array is over all of them, as for an ordinary table. Only the two
  square matrices stay over the held terms, with the prefix held_.
- A wider table: the held arrays, and the others with the prefix candidate_.
"""

from mpibvs.likelihoods.study import Study
from mpibvs.results.held import Arrays, Embedding
from mpibvs.results.record import Record
from mpibvs.results.stored.schema import OF_EVERY_CANDIDATE, SQUARE, VARIABLES


def to_stored(record: Record) -> Arrays:
    held = record.held_arrays
    if record.study.whole is None:
        if record.study.design.holds_all:
            return held
        return held | {f"candidate_{name}": array for name, array in record.candidate_arrays.items()}
    square = {f"held_{name}": held[name] for name in SQUARE if name in held}
    return square | {name: Record.array(record, name) for name in held if name not in SQUARE}


def from_stored(study: Study, stored: Arrays) -> tuple[Arrays, Arrays]:
    """The held arrays, and the candidate arrays."""
    held = {}
    of_candidates = {}
    embedding = Embedding.among_candidates(study.design)
    for name, array in stored.items():
        if name.startswith("candidate_"):
            of_candidates[name.removeprefix("candidate_")] = array
        elif study.whole is None or name.startswith("held_"):
            held[name.removeprefix("held_")] = array
        else:
            held[name] = embedding.pick(array, VARIABLES[name][0])
            if name in OF_EVERY_CANDIDATE:
                of_candidates[name] = array
    return held, of_candidates
