"""The arrays of a wide table's result, over the terms that it holds or over all its candidates.

Everything is computed over the held terms. Up to 10,000 candidates, a result then keeps its arrays over all of them, as
that of a narrow table does. Only the two of size p^2 stay over the held terms, under names of their own.
"""

from typing import Any

import numpy as np

from mpibvs.data.design.design import Design
from mpibvs.results.stored.schema import SQUARE, VARIABLES

Arrays = dict[str, np.ndarray]
_ONLY_OF_HELD = ("frequency", "ess", "r_hat", "chain_", "conditional_", "coefficient_se")


def _places(design: Design, array: np.ndarray, axes: tuple[str, ...]) -> tuple[list[np.ndarray], list[int]]:
    """Where the held terms are along each axis, and its length over all the candidates."""
    assert design.candidates is not None
    held, count, fixed = design.candidates.held, design.n_candidates, 1 + len(design.always_columns)
    known = {
        "term": (held, count),
        "coefficient": (np.append(np.arange(fixed), fixed + held), fixed + count),
        "size": (np.arange(len(held) + 1), count + 1),
    }
    sides = zip(axes, array.shape, strict=True)
    parts = [known.get(axis.removeprefix("other_"), (np.arange(length), length)) for axis, length in sides]
    return [places for places, _ in parts], [length for _, length in parts]


def spread(design: Design, array: np.ndarray, axes: tuple[str, ...], fill: Any = 0) -> np.ndarray:
    places, shape = _places(design, array, axes)
    whole = np.full(shape, fill, array.dtype)
    whole[np.ix_(*places)] = array
    return whole


def filler(name: str, array: np.ndarray) -> Any:
    """What a variable is for the terms that are not held."""
    return array[0] if name == "prior_inclusion" else np.nan if name.startswith(_ONLY_OF_HELD) else 0


def over_all(design: Design, held: Arrays) -> Arrays:
    whole = {f"held_{name}": held[name] for name in SQUARE if name in held}
    for name, array in held.items():
        if f"candidate_{name}" in held:
            whole[name] = held[f"candidate_{name}"]
        elif name not in SQUARE and not name.startswith("candidate_"):
            whole[name] = spread(design, array, VARIABLES[name][0], filler(name, array))
    return whole


def over_held(design: Design, whole: Arrays) -> Arrays:
    return {
        name.removeprefix("held_"): array[np.ix_(*_places(design, array, VARIABLES[name][0])[0])]
        for name, array in whole.items()
    }


def holding_more(old: Design, new: Design, whole: Arrays) -> Arrays:
    """The same arrays, for a design that holds further terms."""
    whole = dict(whole)
    for name in SQUARE:
        if (array := whole.get(f"held_{name}")) is not None:
            before, after = (_places(design, array, VARIABLES[name][0])[0][0] for design in (old, new))
            whole[f"held_{name}"] = larger = np.zeros((len(after), len(after)))
            larger[np.ix_(*[np.searchsorted(after, before)] * 2)] = array
    return whole
